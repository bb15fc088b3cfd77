//! The cell graph that `serve` hosts.

use std::path::{Path, PathBuf};

use ringport_endpoint::ServerBuilder;
use ringport_graph::{self as graph, Event, Graph, Host, Mount};
use ringport_wire::{Code, Error, Result};

use crate::graph::flags::{JobOptions, Settings, StateFolder};
use crate::graph::sharing::Sharing;

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Cell graph")]
pub(super) struct GraphOptions {
    /// Host the graph in FILE, and follow that file and its inputs
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,

    /// Run the jobs that peers send, which lets an admin run any command here
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    allow_jobs: Option<bool>,

    #[command(flatten)]
    state: StateFolder,

    #[command(flatten)]
    settings: Settings,

    #[command(flatten)]
    jobs: JobOptions,

    #[command(flatten)]
    sharing: Sharing,
}

/// The graph that the server hosts. Dropping it kills the graph's jobs and stops its reactors.
pub(super) struct HostedGraph {
    graph: Graph,
    mount: Option<Mount>,
    allows_jobs: bool,
}

impl GraphOptions {
    pub(super) fn hosts_a_graph(&self) -> bool {
        self.graph.is_some()
    }

    pub(super) fn runs_jobs(&self) -> bool {
        self.graph.is_some() || self.allow_jobs == Some(true)
    }

    /// `unused_token_file` is a token file for which the server has no other use.
    pub(super) fn start(&self, unused_token_file: Option<&Path>) -> Result<Option<HostedGraph>> {
        let allows_jobs = self.allow_jobs == Some(true);
        if self.graph.is_none() {
            let needs_jobs =
                self.state.is_given() || self.jobs.is_given() || self.sharing.is_given();
            if self.settings.is_given() || (needs_jobs && !allows_jobs) {
                let mistake = "--state, --set, --jobs, --retry, --overwrite, --grace, --memory, --disk \
                    and the options of --cache and --peer are for a graph; add --graph FILE";
                return Err(Error::new(Code::Invalid, mistake));
            } else if !allows_jobs {
                return Ok(None);
            }
        }
        let options = |path| self.state.file_options(path).overwrite(self.jobs.overwrites());
        let file = self
            .graph
            .as_deref()
            .map(|path| self.settings.read(path, options(path)))
            .transpose()?;
        let mut builder = self.sharing.apply(self.jobs.builder(), unused_token_file)?.observer(log);
        if let Some(path) = &self.graph {
            let folder = self.state.make_folder(path);
            let mut name = path.file_name().unwrap_or_default().to_owned();
            name.push(".journal");
            builder = builder.journal(folder.join("journals").join(name)).folder(folder);
        } else if self.state.is_given() {
            builder = builder.folder(self.state.make_folder(Path::new("")));
        }
        let graph = builder.open()?;
        let mount = file.map(|file| Mount::start(&graph, file)).transpose()?;
        Ok(Some(HostedGraph { graph, mount, allows_jobs }))
    }
}

impl HostedGraph {
    pub(super) fn add_service(&self, builder: ServerBuilder) -> ServerBuilder {
        builder
            .service(graph::SERVICE, Host::new(&self.graph).allow_jobs(self.allows_jobs).handler())
    }
}

impl Drop for HostedGraph {
    fn drop(&mut self) {
        // Clear twice: the mount may be waiting for a job, or may start one meanwhile.
        self.graph.clear();
        self.mount = None;
        self.graph.clear();
    }
}

fn log(event: Event<'_>) {
    if let Event::Ended { cell, time, error, .. } = event {
        tracing::info!(cell, ?time, error = error.map(Error::message), "a job has ended");
    }
}
