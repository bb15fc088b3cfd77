//! Cells as a table and as JSON, wherever their graph is.

use ringport_graph::{Cause, CellInfo, Content, Reason, Role, Status};
use serde_json::json;

use crate::failure::Outcome;
use crate::output;
use crate::output::table::{Align, Table};

/// A cell's status as it is shown. A cell that is void only because a job has not run is pending.
pub(super) enum DisplayState<'a> {
    Ready(Content),
    Running,
    Pending,
    Void(Vec<&'a Cause>),
}

impl<'a> DisplayState<'a> {
    pub(super) fn of(cell: &'a CellInfo) -> Self {
        match &cell.status {
            Status::Ready(content) => Self::Ready(*content),
            Status::Pending if cell.is_running => Self::Running,
            Status::Pending => Self::Pending,
            Status::Void(causes) => {
                let faults: Vec<_> =
                    causes.iter().filter(|it| it.reason != Reason::NotRun).collect();
                if faults.is_empty() { Self::Pending } else { Self::Void(faults) }
            }
        }
    }

    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Ready(_) => "ready",
            Self::Running => "running",
            Self::Pending => "pending",
            Self::Void(_) => "void",
        }
    }

    fn causes(&self) -> &[&'a Cause] {
        if let Self::Void(causes) = self { causes } else { &[] }
    }
}

pub(super) fn show_all(cells: &[CellInfo], is_json: bool) -> Outcome {
    match is_json {
        true => output::json(&cells.iter().map(to_json).collect::<Vec<_>>()),
        false => output::line(table(cells)),
    }
}

/// Shows one cell with the logs of the causes that make it void, or else with `log`, the output of
/// its own job.
pub(super) fn show_one(cell: &CellInfo, log: &str, is_json: bool) -> Outcome {
    if is_json {
        let mut object = to_json(cell);
        object["log"] = log.into();
        return output::json(&object);
    }
    output::line(table(std::slice::from_ref(cell)))?;
    match DisplayState::of(cell) {
        DisplayState::Void(causes) => {
            causes.iter().try_for_each(|it| output::line(format_args!("\n{}", explain(it))))
        }
        _ if log.is_empty() => Ok(()),
        _ => output::line(format_args!("\nits job printed:{}", quote(log))),
    }
}

/// A cause, and below it its log.
pub(super) fn explain(cause: &Cause) -> String {
    format!("{cause}{}", quote(&cause.log))
}

/// Each line of `log` after a line break and a margin, with only its tabs left unescaped.
fn quote(log: &str) -> String {
    log.lines().fold(String::new(), |quoted, line| quoted + "\n  | " + &output::safe_lines(line))
}

fn table(cells: &[CellInfo]) -> Table {
    let mut table = Table::new(["CELL", "ROLE", "STATE", "DETAIL"].map(|it| (it, Align::Left)));
    for cell in cells {
        let state = DisplayState::of(cell);
        table.row([&cell.name, role_name(cell.role), state.name(), &detail(cell, &state)]);
    }
    table
}

/// The type and checksum of a ready cell, or why it is void.
pub(super) fn detail(cell: &CellInfo, state: &DisplayState<'_>) -> String {
    if let DisplayState::Ready(Content { kind, checksum, .. }) = state {
        return format!("{kind} {checksum:.12}");
    }
    let describe = |cause: &&Cause| match cause.cell == cell.name {
        true => cause.message.clone(),
        false => format!("`{}`: {}", cause.cell, cause.message),
    };
    state.causes().iter().map(describe).collect::<Vec<_>>().join("; ")
}

fn to_json(cell: &CellInfo) -> serde_json::Value {
    let state = DisplayState::of(cell);
    let content = if let DisplayState::Ready(content) = state { Some(content) } else { None };
    json!({
        "name": cell.name,
        "role": role_name(cell.role),
        "state": state.name(),
        "type": content.map(|content| content.kind.name()),
        "checksum": content.map(|content| content.checksum.to_string()),
        "inputs": cell.inputs.iter().map(|(cell, path)| format!("{cell}{path}")).collect::<Vec<_>>(),
        "causes": state.causes().iter().map(|it| cause_to_json(it)).collect::<Vec<_>>(),
    })
}

pub(super) fn cause_to_json(Cause { cell, reason, message, log, .. }: &Cause) -> serde_json::Value {
    let reason = format!("{reason:?}").to_lowercase();
    json!({ "cell": cell, "reason": reason, "message": message, "log": log })
}

fn role_name(role: Role) -> &'static str {
    match role {
        Role::Source => "source",
        Role::Copy => "copy",
        Role::Structured => "structured",
        Role::Transformer => "transformer",
        Role::Reactor => "reactor",
        Role::Macro => "macro",
        _ => "other",
    }
}
