use std::path::PathBuf;

use serde_json::json;

use super::Context;
use crate::exit::{Exit, Result};
use crate::input;
use crate::render::counted;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// TOML profiles and 802.1Qcc JSON files, which are merged
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let profile = input::read(&arguments.files)?;
    let (nodes, streams) = (profile.node_count(), profile.stream_count());
    let text = || format!("valid: {} and {}\n", counted(nodes, "node"), counted(streams, "stream"));
    context.output.show(&json!({"valid": true, "nodes": nodes, "streams": streams}), text)?;
    Ok(Exit::Done)
}
