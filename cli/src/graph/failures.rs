//! Whether a run has failed, and what its user can do about it.

use std::collections::BTreeMap;

use ringport_graph::{Cause, Graph, Reason, Role, Status};
use ringport_wire::Code;

use super::listing::explain;
use crate::failure::{Failure, Outcome};
use crate::output::note;

/// Failures whose logs are shown. The rest are counted.
const MAX_SHOWN: usize = 10;

/// Why cells that should have been computed are void. An unset cell that nothing reads is no fault.
pub(super) fn find(graph: &Graph) -> Vec<Cause> {
    let mut found = BTreeMap::new();
    for cell in graph.cells().into_iter().filter(|cell| cell.role != Role::Source) {
        if let Status::Void(causes) = cell.status {
            found.extend(causes.into_iter().map(|it| ((it.cell.clone(), it.message.clone()), it)));
        }
    }
    let mut causes: Vec<Cause> = found.into_values().collect();
    // `Graph::cells` leaves the logs out, so fetch those that will be shown.
    for cause in causes.iter_mut().take(MAX_SHOWN) {
        if let Ok(Status::Void(own)) = graph.status(&cause.cell) {
            let same =
                own.into_iter().find(|it| it.cell == cause.cell && it.message == cause.message);
            cause.log = same.map(|it| it.log).unwrap_or_default();
        }
    }
    causes
}

/// Shows each failure with its log, and fails if there is one.
pub(super) fn report(failures: &[Cause]) -> Outcome {
    let Some(first) = failures.first() else { return Ok(()) };
    failures.iter().take(MAX_SHOWN).for_each(|cause| note(explain(cause)));
    let subject = match failures.len() - 1 {
        0 => format!("`{}` is void", first.cell),
        others => format!("`{}` and {others} more are void", first.cell),
    };
    // The first failure of each kind gives the cure for its kind.
    let mut kinds: Vec<&Cause> = Vec::new();
    for cause in failures {
        if !kinds.iter().any(|known| known.reason == cause.reason) {
            kinds.push(cause);
        }
    }
    let cures: Vec<_> = match kinds[..] {
        [only] => vec![cure(only)],
        _ => kinds.iter().map(|it| format!("for `{}`, {}", it.cell, cure(it))).collect(),
    };
    Err(Failure::new(Code::Void, format!("{subject}; {}", cures.join("; "))))
}

fn cure(failure: &Cause) -> String {
    match failure.reason {
        Reason::Unset => format!("give it a value with --set {}=VALUE", failure.cell),
        Reason::Lost => {
            "if an input file has changed meanwhile, run again, and otherwise add --retry".into()
        }
        Reason::Failed => {
            "change its code or its inputs, or add --retry to run it again as it is".into()
        }
        Reason::Interrupted => "this is not cached, so the next run tries again".into(),
        _ => "correct what is named above".into(),
    }
}
