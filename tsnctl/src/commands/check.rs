use serde_json::json;

use super::Context;
use crate::exit::{Exit, Result};
use crate::input;
use crate::render::counted;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    files: input::Files,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let profile = arguments.files.read()?;
    let (nodes, streams) = (profile.node_count(), profile.stream_count());
    let text = || format!("valid: {} and {}\n", counted(nodes, "node"), counted(streams, "stream"));
    context.output.show(
        &json!({"valid": true, "nodes": nodes, "streams": streams, "warnings": profile.warnings()}),
        text,
    )?;
    Ok(Exit::Done)
}
