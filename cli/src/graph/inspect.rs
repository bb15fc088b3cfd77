//! `ringport graph status` and `ringport graph dot`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ringport_graph::{CellInfo, Client, Graph};
use ringport_wire::{Code, Result};

use super::flags::{Settings, StateFolder};
use super::{listing, remote};
use crate::connect::Connection;
use crate::failure::{Failure, Outcome};
use crate::output;
use crate::values::positive_duration;

#[derive(Debug, clap::Args)]
pub(super) struct Status {
    /// A graph file, or the address of a server that has a graph
    #[arg(value_name = "FILE|ADDRESS")]
    graph: PathBuf,

    /// Show only this cell, with the logs of the jobs that make it void
    cell: Option<String>,

    /// Write JSON: an array of cells, or the one that is named
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    inspect: InspectOptions,
}

#[derive(Debug, clap::Args)]
pub(super) struct Dot {
    /// A graph file, or the address of a server that has a graph
    #[arg(value_name = "FILE|ADDRESS")]
    graph: PathBuf,

    #[command(flatten)]
    inspect: InspectOptions,
}

#[derive(Debug, clap::Args)]
struct InspectOptions {
    #[command(flatten)]
    state: StateFolder,

    #[command(flatten)]
    settings: Settings,

    /// First wait until no cell of the server's is pending
    #[arg(long)]
    wait: bool,

    /// Fail if that takes longer than this [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = positive_duration, requires = "wait")]
    timeout: Option<Duration>,

    #[command(flatten)]
    connection: Connection,
}

/// The graph that is being inspected.
enum InspectedGraph {
    File(Graph),
    Served(Client),
}

pub(super) fn status(options: &Status) -> Outcome {
    let inspected = options.inspect.open(&options.graph)?;
    let cells = inspected.cells()?;
    let Some(name) = &options.cell else { return listing::show_all(&cells, options.json) };
    let (status, log) = match &inspected {
        InspectedGraph::File(graph) => (graph.status(name)?, graph.log(name)?),
        InspectedGraph::Served(client) => (client.status(name)?, client.log(name)?),
    };
    let Some(mut cell) = cells.into_iter().find(|cell| cell.name == *name) else {
        return Err(Failure::new(
            Code::NotFound,
            format!("`{name}` is only just there; ask again"),
        ));
    };
    cell.status = status;
    listing::show_one(&cell, &log, options.json)
}

pub(super) fn dot(options: &Dot) -> Outcome {
    output::line(super::dot::draw(&options.inspect.open(&options.graph)?.cells()?))
}

impl InspectOptions {
    fn open(&self, graph: &Path) -> Outcome<InspectedGraph> {
        let file = || dry_run(graph, &self.state, &self.settings).map(InspectedGraph::File);
        let Some(address) = graph.to_str().filter(|_| !graph.is_file()) else { return file() };
        let is_for_file = self.state.is_given() || self.settings.is_given();
        let client = match remote::connect(&self.connection, address) {
            Ok(client) => client,
            // The user meant a file, so report why that file cannot be read.
            Err(_) if is_for_file || address.ends_with(".toml") => return file(),
            Err(Failure::Error(error)) if !address.contains("://") => {
                return Err(Failure::Error(error.context(format!("`{address}` is no graph file"))));
            }
            Err(failure) => return Err(failure),
        };
        if is_for_file {
            let mistake = "--state and --set are for a graph file; leave them out for a server";
            return Err(Failure::Usage(mistake.into()));
        }
        if self.wait {
            remote::settle(&client, self.timeout)?;
        }
        Ok(InspectedGraph::Served(client))
    }
}

impl InspectedGraph {
    fn cells(&self) -> Result<Vec<CellInfo>> {
        match self {
            Self::File(graph) => Ok(graph.cells()),
            Self::Served(client) => client.cells(),
        }
    }
}

/// Opens a graph file with only its stored results. No job runs, and no state folder is made.
fn dry_run(path: &Path, state: &StateFolder, settings: &Settings) -> Outcome<Graph> {
    let (file, folder) = (settings.read(path, state.file_options(path))?, state.folder(path));
    let builder = Graph::builder().dry_run(true);
    let graph = if folder.exists() { builder.folder(folder) } else { builder }.open()?;
    graph.apply(file.plan())?;
    graph.settle();
    Ok(graph)
}
