use super::Context;
use crate::exit::{Exit, Result};
use crate::render;

pub(crate) fn run(context: &Context) -> Result {
    let status = context.daemon.status()?;
    context.output.show(&status, || render::status::status(&status))?;
    Ok(Exit::Done)
}
