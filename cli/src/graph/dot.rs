//! Cells in the language of Graphviz.

use ringport_common::text::printable;
use ringport_graph::{CellInfo, Role};

use super::listing::{DisplayState, detail};

pub(super) fn draw(cells: &[CellInfo]) -> String {
    let mut lines = vec!["digraph cells {\n  rankdir=LR;\n  node [style=filled];".to_owned()];
    for cell in cells {
        let (name, state) = (escape(&cell.name), DisplayState::of(cell));
        let shape = match cell.role {
            Role::Transformer => "box",
            Role::Reactor => "hexagon",
            Role::Macro => "box3d",
            Role::Structured => "folder",
            _ => "ellipse",
        };
        let colour = match state {
            DisplayState::Ready(_) => "palegreen",
            DisplayState::Running => "lightskyblue",
            DisplayState::Pending => "lightyellow",
            DisplayState::Void(_) => "lightpink",
        };
        let (word, detail) = (state.name(), escape(&detail(cell, &state)));
        lines.push(format!(
            r#"  "{name}" [label="{name}\n{word}", shape={shape}, fillcolor={colour}, tooltip="{detail}"];"#
        ));
        for (from, path) in &cell.inputs {
            let label = format!(r#" [label="{}"]"#, escape(path));
            let label = if path.is_empty() { "" } else { &label };
            lines.push(format!(r#"  "{}" -> "{name}"{label};"#, escape(from)));
        }
    }
    lines.join("\n") + "\n}"
}

/// Graphviz reads backslashes and HTML entities in a quoted string.
fn escape(text: &str) -> String {
    printable(text).to_string().replace('\\', r"\\").replace('"', r#"\""#).replace('&', "&amp;")
}
