//! The command line, and the start and end of the daemon's threads.

mod log;
mod systemd;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use nix::unistd::Group;
use tracing::info;

use crate::api::server::{Server, Services};
use crate::api::{DEFAULT_SOCKET, Error, ErrorKind};
use crate::kernel::process::Termination;
use crate::metrics::{self, MetricsServer};
use crate::reconcile::{Engine, EngineHandle, Store};
use crate::settings::Settings;
use crate::srp::{self, SrpService};
use crate::sync::TimeService;
use crate::synce::{self, SynceService};

/// Keeps gPTP time, and keeps the ports configured as `tsnctl apply` asked.
#[derive(Debug, Parser)]
#[command(name = "tsnd", version)]
pub struct Options {
    /// Run gPTP on this port; several make a relay
    #[arg(short = 'i', long = "interface", value_name = "PORT")]
    interfaces: Vec<String>,
    /// Read settings from a tsnd or ptp4l configuration file
    #[arg(short = 'f', long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The control socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Where the applied configuration is kept
    #[arg(long, value_name = "DIR", default_value = "/var/lib/tsnd")]
    state_dir: PathBuf,
    /// Lower wins the grandmaster election; 255 never does [default: 248]
    #[arg(long, value_name = "N")]
    priority1: Option<u8>,
    /// Leave the system clock alone: something else keeps it
    #[arg(long)]
    no_system_clock: bool,
    /// Run no gPTP: something else keeps all the clocks
    #[arg(long)]
    no_gptp: bool,
    /// Let this group change the configuration, besides root
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// The socket for pmc [default: /var/run/ptp4l if it is free, else ptp4l in the state directory]
    #[arg(long, value_name = "PATH")]
    management_socket: Option<PathBuf>,
    /// Serve Prometheus metrics over HTTP, at 127.0.0.1:9802 unless another port or address is given
    #[arg(long, value_name = "[IP:]PORT", num_args = 0..=1, default_missing_value = "9802", value_parser = metrics::address)]
    metrics: Option<SocketAddr>,
    #[command(flatten)]
    srp: srp::Options,
    #[command(flatten)]
    synce: synce::Options,
}

/// What the optional protocols may use of the daemon.
pub(crate) struct Surroundings<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) state_dir: &'a Path,
    pub(crate) engine: &'a EngineHandle,
    pub(crate) time: Option<&'a TimeService>,
}

/// Runs the daemon until it is told to stop.
pub fn main() -> ExitCode {
    let options = Options::parse();
    log::start();
    // A daemon with one dead thread would go on claiming that all is well.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    match run(options) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::fatal(&error);
            ExitCode::from(if error.kind == ErrorKind::Invalid { 2 } else { 1 })
        }
    }
}

fn settings(options: &Options) -> Result<Settings, Error> {
    let mut settings = Settings::load(options.config.as_deref(), &options.interfaces)?;
    settings.gptp.priority1 = options.priority1.unwrap_or(settings.gptp.priority1);
    settings.steer_system_clock &= !options.no_system_clock;
    settings.management_socket = options.management_socket.clone().or(settings.management_socket);
    if settings.interfaces.is_empty() && !options.no_gptp {
        return Err(Error::invalid(
            "no port is named for gPTP",
            "pass -i eth0, or --no-gptp if something else keeps the time",
        ));
    }
    Ok(settings)
}

fn run(options: Options) -> Result<(), Error> {
    let termination = Termination::catch().map_err(|error| Error::kernel("cannot catch signals", &error))?;
    let settings = settings(&options)?;
    let find_group = |name: &String| {
        let group = Group::from_name(name).ok().flatten();
        group
            .map(|group| group.gid)
            .ok_or_else(|| Error::invalid(format!("there is no group {name:?}"), "create it with groupadd"))
    };
    let group = options.group.as_ref().map(find_group).transpose()?;

    let store = Store::open(&options.state_dir)?;
    let server = Server::bind(&options.socket, group)?;
    let metrics = options.metrics.map(MetricsServer::bind).transpose()?;
    let (engine, inbox) = EngineHandle::new();
    let expected_ports = store.port_names();
    let start_time =
        || TimeService::start(settings.clone(), &options.state_dir, &expected_ports, engine.clone());
    let time = (!options.no_gptp).then(start_time).transpose()?;
    Engine::new(store, time.clone())?.start(inbox, engine.clone())?;
    let surroundings = Surroundings {
        settings: &settings,
        state_dir: &options.state_dir,
        engine: &engine,
        time: time.as_ref(),
    };
    let srp = SrpService::start(&options.srp, &surroundings)?;
    let synce = SynceService::start(&options.synce, &surroundings)?;
    let services =
        Services { engine: engine.clone(), time: time.clone(), srp: srp.clone(), synce: synce.clone() };
    let socket = server.serve(services.clone());
    metrics.into_iter().for_each(|metrics| metrics.serve(services.clone()));
    systemd::report_ready(services);
    info!("tsnd {} is ready on {}", env!("CARGO_PKG_VERSION"), options.socket.display());

    termination.wait();
    systemd::report_stopping();
    drop(socket);
    srp.iter().for_each(SrpService::finish);
    synce.iter().for_each(SynceService::finish);
    // The configuration stays: the kernel carries the traffic without us.
    engine.finish();
    if let Some(time) = time {
        time.finish();
    }
    info!("stopped");
    Ok(())
}
