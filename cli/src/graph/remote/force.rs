//! `ringport graph force`.

use super::connect;
use crate::connect::Connection;
use crate::failure::Outcome;

#[derive(Debug, clap::Args)]
pub(in crate::graph) struct Options {
    /// Where the graph is served, such as db or db,tcp://127.0.0.1:7400
    address: String,

    /// A transformer or a macro
    cell: String,

    #[command(flatten)]
    connection: Connection,
}

pub(in crate::graph) fn run(options: &Options) -> Outcome {
    Ok(connect(&options.connection, &options.address)?.force(&options.cell)?)
}
