use crate::exit::{Exit, Result};
use crate::render::Output;

/// It is JSON with or without `--json`.
pub(crate) fn run() -> Result {
    Output { json: false }.show(&(), || include_str!("../../profile.schema.json").into())?;
    Ok(Exit::Done)
}
