//! `ringport graph get`.

use std::time::Duration;

use ringport_graph::{Status, Value};
use ringport_wire::Code;

use super::{connect, explain_timeout};
use crate::connect::Connection;
use crate::failure::{Failure, Outcome};
use crate::graph::listing::explain;
use crate::output::{self, note};
use crate::values::positive_duration;

#[derive(Debug, clap::Args)]
pub(in crate::graph) struct Options {
    /// Where the graph is served, such as db or db,tcp://127.0.0.1:7400
    address: String,

    /// A cell, or a path in one, such as config.servers[0]
    accessor: String,

    /// Write its checksum in place of its bytes, for `set --if`
    #[arg(long)]
    checksum: bool,

    /// Write what it has been set to, even if the cell is pending or breaks its schema
    #[arg(long, conflicts_with = "timeout")]
    authored: bool,

    /// Fail if it is still pending after this long [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    timeout: Option<Duration>,

    #[command(flatten)]
    connection: Connection,
}

pub(in crate::graph) fn run(options: &Options) -> Outcome {
    let Options { accessor, .. } = options;
    let client = connect(&options.connection, &options.address)?;
    let write = |value: Value| match options.checksum {
        true => output::line(value.checksum()),
        false => output::values([value]),
    };
    if options.authored {
        return write(client.authored(accessor)?);
    }
    let mut watch = client.watch(accessor);
    match (watch.next_value_timeout(options.timeout.unwrap_or(Duration::MAX)), watch.status()) {
        (Ok(value), _) => write(value),
        (Err(error), Status::Void(causes)) => {
            causes.iter().filter(|it| !it.log.is_empty()).for_each(|it| note(explain(it)));
            Err(Failure::new(Code::Void, error.message()))
        }
        (Err(error), _) => {
            Err(explain_timeout(error, &format!("`{accessor}` has not been computed")))
        }
    }
}
