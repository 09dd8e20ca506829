//! A station's declarations.

use std::time::{Duration, Instant};

use serde_json::json;
use tsn_profiles::{MacAddress, Nanos};
use tsnd::api::{SrClass, SrpDeclaration, SrpState, SrpStreamStatus, SrpTraffic, StreamId};

use crate::commands::Context;
use crate::exit::{Exit, Failure, Result};
use crate::render::complain;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub(crate) struct Declaration {
    /// Eight octets: by custom the talker's address and a number, as in 02-00-00-00-00-01:00-01
    stream_id: StreamId,
    /// The interface [default: the station's only one]
    #[arg(long, value_name = "PORT")]
    port: Option<String>,
    /// Wait this long for the reservation. The declaration stands, whatever comes of it
    #[arg(long, value_name = "TIME")]
    wait: Option<Nanos>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Talker {
    #[command(flatten)]
    declaration: Declaration,
    /// The group address that the frames are sent to
    #[arg(long, value_name = "MAC")]
    destination_mac: MacAddress,
    /// The Ethernet payload of one frame
    #[arg(long, value_name = "BYTES")]
    max_frame_size: u16,
    /// Frames in one interval of the class
    #[arg(long, value_name = "N", default_value = "1")]
    max_frames_per_interval: u16,
    /// a has an interval of 125us, and b of 250us
    #[arg(long, value_name = "a|b", default_value = "a", value_parser = class)]
    class: SrClass,
    /// The VLAN id [default: that of the domain, usually 2]
    #[arg(long, value_name = "ID")]
    vlan: Option<u16>,
    /// A stream of rank 0 may displace those of rank 1
    #[arg(long, value_name = "0|1", default_value = "1", value_parser = clap::value_parser!(u8).range(..=1))]
    rank: u8,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Withdrawal {
    /// As it was declared
    stream_id: StreamId,
}

fn class(text: &str) -> std::result::Result<SrClass, &'static str> {
    match text {
        "a" | "A" => Ok(SrClass::A),
        "b" | "B" => Ok(SrClass::B),
        _ => Err("the classes are a and b"),
    }
}

pub(super) fn talk(talker: &Talker, context: &Context) -> Result {
    let mut traffic = SrpTraffic::new(talker.destination_mac, talker.max_frame_size);
    (traffic.max_frames_per_interval, traffic.class) = (talker.max_frames_per_interval, talker.class);
    (traffic.vlan, traffic.emergency) = (talker.vlan, talker.rank == 0);
    declare(&talker.declaration, Some(traffic), context)
}

fn own_stream(id: StreamId, context: &Context) -> Result<SrpStreamStatus> {
    let mut streams = context.daemon.status()?.srp.into_iter().flat_map(|srp| srp.streams);
    streams
        .find(|it| it.stream_id == id && (it.ingress.is_none() || it.egress.is_none()))
        .ok_or_else(|| Failure::at_run_time(format!("{id} has been withdrawn meanwhile"), "declare it again"))
}

fn outcome(stream: &SrpStreamStatus) -> String {
    let detail = match (&stream.reason, stream.accumulated_latency) {
        (Some(reason), _) if stream.failure_code != 0 => {
            format!(" with code {}: {reason}", stream.failure_code)
        }
        (Some(reason), _) => format!(": {reason}"),
        (None, Some(latency)) if stream.egress.is_none() => {
            format!(", with an accumulated latency of {latency}")
        }
        _ => String::new(),
    };
    format!("{}: {}{detail}\n", stream.stream_id, stream.state)
}

pub(super) fn declare(arguments: &Declaration, traffic: Option<SrpTraffic>, context: &Context) -> Result {
    let (id, started) = (arguments.stream_id, Instant::now());
    let mut declaration = SrpDeclaration::new(id, traffic);
    declaration.port.clone_from(&arguments.port);
    context.daemon.srp_declare(declaration)?;
    let (stream, verdict) = loop {
        let stream = own_stream(id, context)?;
        let verdict = match (stream.state, arguments.wait) {
            (SrpState::Failed, _) => Exit::Refused,
            (SrpState::Ready | SrpState::ReadyFailed, _) | (_, None) => Exit::Done,
            (_, Some(limit)) if started.elapsed() >= limit.into() => Exit::Failed,
            _ => {
                std::thread::sleep(POLL_INTERVAL);
                continue;
            }
        };
        break (stream, verdict);
    };
    context.output.show(&stream, || outcome(&stream))?;
    if verdict != Exit::Done {
        complain(&format!("{id} is not reserved; it stays declared until `tsnctl srp withdraw {id}`"));
    }
    Ok(verdict)
}

pub(super) fn withdraw(&Withdrawal { stream_id }: &Withdrawal, context: &Context) -> Result {
    context.daemon.srp_withdraw(stream_id)?;
    context.output.show(&json!({"withdrawn": stream_id}), || format!("{stream_id}: withdrawn\n"))?;
    Ok(Exit::Done)
}
