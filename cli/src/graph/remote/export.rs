//! `ringport graph export`.

use super::connect;
use crate::connect::Connection;
use crate::failure::Outcome;
use crate::output;

#[derive(Debug, clap::Args)]
pub(in crate::graph) struct Options {
    /// Where the graph is served, such as db or db,tcp://127.0.0.1:7400
    address: String,

    #[command(flatten)]
    connection: Connection,
}

pub(in crate::graph) fn run(options: &Options) -> Outcome {
    output::values([connect(&options.connection, &options.address)?.export()?])
}
