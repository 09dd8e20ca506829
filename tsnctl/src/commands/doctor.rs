use serde_json::json;
use tsnd::doctor::{Finding, Level};

use super::Context;
use crate::exit::{Exit, Result};
use crate::render::table::table;

#[derive(Debug, clap::Args)]
#[command(after_help = "It exits with 1 if it finds something that would make tsnd fail.")]
pub(crate) struct Arguments {
    /// Check this port only
    port: Option<String>,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let findings = tsnd::doctor::examine(arguments.port.as_deref())?;
    let rows = |finding: &Finding| {
        let level = match finding.level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Error => "error",
        };
        let place = finding.port.clone().unwrap_or("host".into());
        let cure = finding
            .cure
            .as_ref()
            .map(|cure| [String::new(), String::new(), String::new(), format!("help: {cure}")]);
        [[place, finding.check.into(), level.into(), finding.found.clone()]].into_iter().chain(cure)
    };
    context.output.show(&json!({"findings": findings}), || {
        table(["WHERE", "CHECK", "RESULT", "FOUND"], findings.iter().flat_map(rows))
    })?;
    Ok(Exit::done_if(findings.iter().all(|finding| finding.level != Level::Error)))
}
