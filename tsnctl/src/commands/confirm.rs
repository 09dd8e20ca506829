use super::Context;
use crate::exit::{Exit, Result};

pub(crate) fn run(context: &Context) -> Result {
    context.output.show(&context.daemon.confirm()?, || "confirmed\n".into())?;
    Ok(Exit::Done)
}
