//! `ringport graph`: computing a graph file, looking at a graph, and using one that is served.

mod dot;
mod failures;
pub(crate) mod flags;
mod inspect;
mod job_lines;
mod listing;
mod progress;
mod remote;
mod run;
pub(crate) mod sharing;
mod stamp;

use crate::failure::Outcome;

const EXAMPLES: &str = "\
Examples:
  ringport graph run graph.toml --set n=5 --print top
  ringport graph run graph.toml top --force top --logs
  ringport graph run graph.toml --watch
  ringport graph status graph.toml top
  ringport graph dot graph.toml | dot -Tsvg > graph.svg

  ringport serve db --graph graph.toml &
  ringport graph set db n=5
  ringport graph get db top";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES, arg_required_else_help = false)]
pub(crate) struct Options {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Compute a graph file, running only the jobs whose results are not stored
    Run(Box<run::Options>),
    /// Show the state of each cell, and why one is void. Nothing runs
    Status(inspect::Status),
    /// Draw the cells and their states, for Graphviz. Nothing runs
    Dot(inspect::Dot),
    /// Write the bytes of a served cell to stdout, once it is computed
    Get(remote::get::Options),
    /// Set served cells, all at once
    Set(remote::set::Options),
    /// Write a line for each state of a served cell
    Watch(remote::watch::Options),
    /// Run again the failed jobs that make a served cell void
    Retry(remote::retry::Options),
    /// Run the job of a served cell again, whatever is stored for it
    Force(remote::force::Options),
    /// Write a served graph to stdout as a graph file, with the values that it has now
    Export(remote::export::Options),
}

pub(crate) fn run(options: Options) -> Outcome {
    crate::log::Log::default().start();
    match options.action {
        Action::Run(options) => run::run(&options),
        Action::Status(options) => inspect::status(&options),
        Action::Dot(options) => inspect::dot(&options),
        Action::Get(options) => remote::get::run(&options),
        Action::Set(options) => remote::set::run(&options),
        Action::Watch(options) => remote::watch::run(&options),
        Action::Retry(options) => remote::retry::run(&options),
        Action::Force(options) => remote::force::run(&options),
        Action::Export(options) => remote::export::run(&options),
    }
}
