use std::path::PathBuf;

use super::Context;
use crate::exit::{Exit, Result};
use crate::{input, render};

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// TOML profiles and 802.1Qcc JSON files, which are merged
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let plan = input::read(&arguments.files)?.plan();
    context.output.show(&plan, || render::plan::plan(&plan))?;
    Ok(if render::plan::complain_of_refusals(&plan) { Exit::Refused } else { Exit::Done })
}
