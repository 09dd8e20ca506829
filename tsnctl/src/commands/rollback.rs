use super::Context;
use crate::exit::{Exit, Result};
use crate::render::{changes, counted};

pub(crate) fn run(context: &Context) -> Result {
    let outcome = context.daemon.rollback()?;
    context.output.show(&outcome, || {
        format!("{}went back with {}\n", changes(&outcome, false), counted(outcome.changes.len(), "change"))
    })?;
    Ok(Exit::Done)
}
