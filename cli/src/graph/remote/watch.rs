//! `ringport graph watch`.

use ringport_common::text::printable;
use ringport_graph::{Cause, Status, Type, Value};
use ringport_wire::Code;
use serde_json::json;

use super::connect;
use crate::connect::Connection;
use crate::failure::Outcome;
use crate::graph::listing::cause_to_json;
use crate::output;
use crate::values::count;

#[derive(Debug, clap::Args)]
pub(in crate::graph) struct Options {
    /// Where the graph is served, such as db or db,tcp://127.0.0.1:7400
    address: String,

    /// A cell, or a path in one, such as config.servers[0]
    accessor: String,

    /// Exit after this many states, of which the present one is the first [default: no limit]
    #[arg(long, value_name = "N", value_parser = count)]
    count: Option<usize>,

    /// Write each state as a JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

pub(in crate::graph) fn run(options: &Options) -> Outcome {
    let mut watch = connect(&options.connection, &options.address)?.watch(&options.accessor);
    for _ in 0..options.count.unwrap_or(usize::MAX) {
        let value = match watch.next_value() {
            Err(error) if error.code() != Code::Void => return Err(error.into()),
            value => value.ok(),
        };
        let causes = if let Status::Void(causes) = watch.status() { &causes[..] } else { &[] };
        output::line(if options.json { to_json } else { to_text }(value.as_ref(), causes))?;
    }
    Ok(())
}

fn to_text(value: Option<&Value>, causes: &[Cause]) -> String {
    let Some(value) = value else {
        let causes: Vec<_> = causes.iter().map(Cause::to_string).collect();
        return format!("void: {}", causes.join("; "));
    };
    match value.as_str() {
        Ok(text) => printable(text.strip_suffix('\n').unwrap_or(text)).to_string(),
        Err(_) => format!("{} bytes, {}", value.as_bytes().len(), value.checksum()),
    }
}

fn to_json(value: Option<&Value>, causes: &[Cause]) -> String {
    let decode = |value: &Value| match value.kind() {
        Type::Deep => serde_json::from_slice(value.as_bytes()).ok(),
        _ => value.decode::<serde_json::Value>().ok(),
    };
    let state = json!({
        "state": if value.is_some() { "ready" } else { "void" },
        "type": value.map(|value| value.kind().name()),
        "checksum": value.map(|value| value.checksum().to_string()),
        "value": value.and_then(decode),
        "causes": causes.iter().map(cause_to_json).collect::<Vec<_>>(),
    });
    output::safe_json(&state.to_string())
}
