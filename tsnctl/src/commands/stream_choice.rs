//! What `talk` and `listen` share: which stream, and how much of it.

use std::path::PathBuf;

use tsn_profiles::Nanos;
use tsn_profiles::config::NodeStream;

use super::Context;
use crate::exit::{Failure, Result};
use crate::input;

#[derive(Debug, clap::Args)]
pub(crate) struct StreamChoice {
    /// The stream's name, or its 802.1Qcc stream id
    stream: String,
    /// This many frames
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
    /// The frames of this much time
    #[arg(long, value_name = "TIME", conflicts_with = "count")]
    duration: Option<Nanos>,
    /// Take the stream from this file and not from tsnd, to measure a network that has no plan
    #[arg(long = "profile", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// This host's node in that profile
    #[arg(long, value_name = "NAME", requires = "files")]
    node: Option<String>,
    #[command(flatten)]
    choices: input::Choices,
}

pub(super) struct Chosen {
    pub(super) stream: NodeStream,
    pub(super) frames: Option<u32>,
    pub(super) is_applied: bool,
    pub(super) sync_error: Nanos,
}

impl StreamChoice {
    pub(super) fn find(&self, context: &Context) -> Result<Chosen> {
        let (streams, sync_error) = if self.files.is_empty() {
            let config = context.daemon.status()?.config;
            let config = config.ok_or_else(|| {
                Failure::at_run_time("nothing is applied on this host", "run `tsnctl apply FILE` first")
            })?;
            (config.streams.into_iter().map(|stream| stream.config).collect(), config.sync_error)
        } else {
            let config = input::node_config(&self.choices.read(&self.files)?.plan(), self.node.as_deref())?;
            (config.streams, config.sync_error)
        };
        let named = |same: fn(&str, &str) -> bool| {
            streams.iter().find(|stream| same(&stream.spec.name, &self.stream))
        };
        let Some(stream) = named(|a, b| a == b).or_else(|| named(str::eq_ignore_ascii_case)).cloned() else {
            let known = input::some_of(streams.iter().map(|stream| stream.spec.name.as_str()));
            let help = if known.is_empty() { "it has none".into() } else { format!("it has {known}") };
            return Err(Failure::usage(format!("this host has no stream {:?}", self.stream), help));
        };
        let traffic = stream.spec.traffic;
        let in_duration = |duration: Nanos| {
            (duration.0 / traffic.interval.0.max(1))
                .max(1)
                .saturating_mul(traffic.max_frames_per_interval.into())
        };
        let frames = self
            .count
            .or(self.duration.map(|duration| u32::try_from(in_duration(duration)).unwrap_or(u32::MAX)));
        Ok(Chosen { stream, frames, is_applied: self.files.is_empty(), sync_error })
    }
}
