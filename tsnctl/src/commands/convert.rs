use std::path::PathBuf;

use serde_json::json;

use super::Context;
use crate::exit::{Exit, Result};
use crate::input::Files;
use crate::render::write_file;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    files: Files,
    /// Write it into this file, and not to standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let text = arguments.files.read()?.to_toml()?;
    arguments.out.iter().try_for_each(|path| write_file(path, &text))?;
    context.output.show(&json!({"profile": text}), || {
        if arguments.out.is_some() { String::new() } else { text.clone() }
    })?;
    Ok(Exit::Done)
}
