//! The `tsnctl` program.

mod commands;
mod exit;
mod input;
mod netconf;
mod network;
mod remote;
mod render;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tsnd::api::{Client, DEFAULT_SOCKET};

use commands::{
    Context, apply, check, clear, confirm, convert, deploy, diff, discover, doctor, init, join, leave,
    listen, manuals, plan, rollback, schema, status, talk, verify, wait_sync,
};
use exit::{Failure, Result};
use remote::{Ssh, Target};
use render::Output;

/// Plans time-sensitive streams, and applies the plan through tsnd.
#[derive(Debug, Parser)]
#[command(
    version,
    after_help = "Exit status: 0 done; 1 failed at run time; 2 bad usage or input; 3 a stream was refused."
)]
struct Arguments {
    /// The daemon's control socket
    #[arg(long, global = true, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Run the command on this host, through OpenSSH. Its files are read here
    #[arg(long, global = true, value_name = "SSH-TARGET")]
    host: Option<Target>,
    /// The configuration file for ssh, in place of ~/.ssh/config
    #[arg(long, global = true, value_name = "PATH")]
    ssh_config: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Print a commented profile to start from, with this host's ports
    Init(init::Arguments),
    /// Print the JSON Schema of a TOML profile, for editors
    Schema,
    /// Read and validate a profile
    Check(check::Arguments),
    /// Write any input as one TOML profile
    Convert(convert::Arguments),
    /// Route, schedule, bound and admit a profile's streams
    Plan(plan::Arguments),
    /// Replay a plan frame by frame, and check every bound
    Verify(verify::Arguments),
    /// Make this host match its part of the plan
    Apply(apply::Arguments),
    /// Make every node match the plan, or none
    Deploy(deploy::Arguments),
    /// Write the nodes and links that the hosts see as a TOML profile
    Discover(discover::Arguments),
    /// Admit further streams, and leave the others as they are
    Join(join::Arguments),
    /// Free what one stream has, and leave the others as they are
    Leave(leave::Arguments),
    /// Keep an apply that was made with --confirm-within
    Confirm,
    /// Show how the kernel differs from what was applied, or from a profile
    Diff(diff::Arguments),
    /// Go back to the configuration before the last apply or clear
    Rollback,
    /// Say what this host and its NICs can do, and what to fix
    Doctor(doctor::Arguments),
    /// Remove all that tsnd has installed
    Clear,
    /// Show the time, the ports, the streams and their counters; or a whole network
    Status(status::Arguments),
    /// Wait until this host shares the network's time
    WaitSync(wait_sync::Arguments),
    /// Send test frames on a stream
    Talk(talk::Arguments),
    /// Measure a stream's test frames against its bound
    Listen(listen::Arguments),
    #[command(flatten)]
    Srp(commands::srp::Command),
    /// Serve another tsnctl on standard input and output
    #[command(hide = true)]
    Remote,
    /// Write the manual pages and the shell completions of tsnctl and tsnd
    #[command(hide = true)]
    Manuals(manuals::Arguments),
}

impl Command {
    /// The others go by their files alone, and so give the same result on every host.
    fn depends_on_the_host(&self) -> bool {
        use Command::{Check, Convert, Manuals, Plan, Remote, Schema, Verify};
        !matches!(self, Check(_) | Convert(_) | Plan(_) | Verify(_) | Schema | Manuals(_) | Remote)
    }
}

fn main() -> ExitCode {
    let matches = Arguments::command().get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let Arguments { socket, host, ssh_config, json, command } = arguments;
    let context = context(socket, ssh_config, json);
    let result = match host.filter(|_| command.depends_on_the_host()) {
        Some(host) => remote::forward(&host, &remote::files_named(&Arguments::command(), &matches), &context),
        None => run(command, &context),
    };
    ExitCode::from(result.unwrap_or_else(|failure| failure.report(context.output)) as u8)
}

fn context(socket: PathBuf, ssh_config: Option<PathBuf>, json: bool) -> Context {
    let own_socket = Some(socket.clone()).filter(|socket| socket.as_os_str() != DEFAULT_SOCKET);
    Context {
        daemon: Client::new(socket),
        output: Output { json },
        ssh: Ssh { config: ssh_config, socket: own_socket },
    }
}

/// Runs a command line that has come through `--host`. That flag and `--ssh-config` were for the way here.
fn run_forwarded(words: Vec<OsString>, here: &Context) -> Result {
    let arguments = Arguments::try_parse_from(words).map_err(|error| {
        let cause = error.to_string();
        let cause = cause.lines().next().unwrap_or_default().trim_start_matches("error: ");
        let version = env!("CARGO_PKG_VERSION");
        Failure::usage(format!("the tsnctl {version} on that host says: {cause}"), "upgrade it")
    })?;
    let context = context(here.ssh.socket.clone().unwrap_or(arguments.socket), None, arguments.json);
    Ok(run(arguments.command, &context).unwrap_or_else(|failure| failure.report(context.output)))
}

fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Init(arguments) => init::run(&arguments, context),
        Command::Schema => schema::run(),
        Command::Manuals(arguments) => manuals::run(&arguments, Arguments::command()),
        Command::Check(arguments) => check::run(&arguments, context),
        Command::Convert(arguments) => convert::run(&arguments, context),
        Command::Plan(arguments) => plan::run(&arguments, context),
        Command::Apply(arguments) => apply::run(&arguments, context),
        Command::Verify(arguments) => verify::run(&arguments, context),
        Command::Join(arguments) => join::run(&arguments, context),
        Command::Leave(arguments) => leave::run(&arguments, context),
        Command::Confirm => confirm::run(context),
        Command::Diff(arguments) => diff::run(&arguments, context),
        Command::Rollback => rollback::run(context),
        Command::Doctor(arguments) => doctor::run(&arguments, context),
        Command::Clear => clear::run(context),
        Command::Status(arguments) => status::run(&arguments, context),
        Command::Deploy(arguments) => deploy::run(&arguments, context),
        Command::Discover(arguments) => discover::run(&arguments, context),
        Command::WaitSync(arguments) => wait_sync::run(&arguments, context),
        Command::Talk(arguments) => talk::run(&arguments, context),
        Command::Listen(arguments) => listen::run(&arguments, context),
        Command::Srp(command) => commands::srp::run(&command, context),
        Command::Remote => remote::serve(context, run_forwarded),
    }
}
