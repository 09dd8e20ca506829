//! Which of a design's deployments are meant.

use std::collections::HashSet;

use super::element::{Index, all, name};
use crate::format::document::Cursor;

/// Those of the library or scenario that is `wanted`, which need not be named if there is only one.
pub(super) fn deployments<'a>(roots: &[Cursor<'a>], wanted: Option<&str>) -> Option<Vec<Cursor<'a>>> {
    let scenarios = Index::new(roots, "deployment_library", &["deployment_scenario"]);
    let mut choices: Vec<(String, Cursor<'a>)> = Vec::new();
    for library in roots.iter().flat_map(|root| all(*root, "deployment_library")) {
        choices.extend((!all(library, "deployment").is_empty()).then(|| (name(library).to_owned(), library)));
        choices.extend(
            all(library, "deployment_scenario")
                .into_iter()
                .map(|it| (format!("{}::{}", name(library), name(it)), it)),
        );
    }
    let Some(&(_, first)) = choices.first() else {
        return roots
            .first()?
            .fail("no file has a deployment_library with deployments", "pass the deployment design too");
    };
    let is_wanted = |path: &str| {
        wanted
            .is_none_or(|wanted| path.split("::").chain([path]).any(|part| part.eq_ignore_ascii_case(wanted)))
    };
    let fitting: Vec<_> = choices.iter().filter(|(path, _)| is_wanted(path)).collect();
    let [(_, chosen)] = fitting[..] else {
        let names: Vec<&str> = if fitting.is_empty() { choices.iter().collect() } else { fitting.clone() }
            .iter()
            .map(|it| &*it.0)
            .collect();
        let cause = match wanted {
            Some(wanted) if fitting.is_empty() => {
                format!("there is no deployment library or scenario {wanted:?}")
            }
            _ => format!("there are {} deployment scenarios to choose from", names.len()),
        };
        return first.fail(cause, format!("pass --scenario with one of {}", names.join(", ")));
    };
    // A scenario's own deployment replaces one of the same name that it inherits.
    let (mut found, mut names) = (Vec::new(), HashSet::new());
    for scenario in scenarios.with_bases(*chosen) {
        let own: Vec<_> =
            all(scenario, "deployment").into_iter().filter(|it| !names.contains(name(*it))).collect();
        names.extend(own.iter().map(|it| name(*it)));
        found.splice(0..0, own);
    }
    Some(found)
}
