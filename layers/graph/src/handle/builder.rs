//! The settings of a graph.

use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, thread};

use ringport_client::ClientBuilder;
use ringport_wire::{Result, address};

use super::Graph;
use super::driver::Core;
use crate::data::invalid;
use crate::limits::{DEFAULT_DISK, DEFAULT_GRACE, DEFAULT_MEMORY, MAX_JOBS};
use crate::machine::Settings;
use crate::remote::Peers;
use crate::run::{Observer, Places, Runner};
use crate::status::Event;
use crate::store::{Folder, Journal, Store};
#[cfg(feature = "redis")]
use crate::store::{Redis, RedisCache};

/// Made by [`Graph::builder`].
///
/// ```
/// use ringport_graph::{Graph, Transformer};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let state = folder.path();
/// for runs in [1, 0] {
///     let graph = Graph::builder().folder(state).jobs(2).open()?;
///     graph.add("answer", Transformer::named("answer", "1", |_| Ok(42.into())))?;
///     assert_eq!(graph.get("answer")?, 42.into());
///     assert_eq!(graph.stats().ran, runs); // The second graph finds the result in the folder.
/// }
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct GraphBuilder {
    settings: Settings,
    folder: Option<PathBuf>,
    disk: u64,
    journal: Option<PathBuf>,
    #[cfg(feature = "redis")]
    cache: Option<Redis>,
    peers: Vec<(String, ClientBuilder)>,
    is_dry: bool,
    retries_failures: bool,
    forced: Vec<String>,
    observer: Option<Observer>,
}

impl GraphBuilder {
    pub(super) fn new() -> Self {
        let cores = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_JOBS);
        let settings = Settings {
            jobs: cores,
            light_jobs: cores.max(2),
            grace: DEFAULT_GRACE,
            memory: DEFAULT_MEMORY,
        };
        Self {
            settings,
            folder: None,
            disk: DEFAULT_DISK,
            journal: None,
            #[cfg(feature = "redis")]
            cache: None,
            peers: Vec::new(),
            is_dry: false,
            retries_failures: false,
            forced: Vec::new(),
            observer: None,
        }
    }

    /// Keeps results in this folder, which is made if need be and may be shared with other
    /// processes. Without one they are in memory only.
    pub fn folder(self, path: impl Into<PathBuf>) -> Self {
        Self { folder: Some(path.into()), ..self }
    }

    /// Keeps every [`Edit`](super::Edit) in this file before it is acknowledged. One process at a
    /// time can use it.
    ///
    /// When a cell is added, it gets what it was last set to, unless its type or its first value is
    /// not what it was then, or [`Graph::remove`] has removed it. What a reactor writes is not kept.
    pub fn journal(self, path: impl Into<PathBuf>) -> Self {
        Self { journal: Some(path.into()), ..self }
    }

    /// Shares results through `redis`, which is asked after the folder. While it is down, work
    /// goes on without it.
    #[cfg(feature = "redis")]
    pub fn cache(self, redis: Redis) -> Self {
        Self { cache: Some(redis), ..self }
    }

    /// Adds a server that [allows jobs](crate::Host::allow_jobs), and to which `session`
    /// gets in as an admin. Scripts run on peers that have room, and otherwise here.
    pub fn peer(mut self, address: &str, session: ClientBuilder) -> Self {
        self.peers.push((address.into(), session));
        self
    }

    /// How many transformers and reactors run at once. The default is one for each core.
    ///
    /// Jobs in their grace period do not count, so up to twice as many may be running.
    pub fn jobs(mut self, jobs: usize) -> Self {
        self.settings.jobs = jobs;
        self
    }

    /// How long a job that nobody needs any more runs on, in case somebody does again. Default 20 s.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.settings.grace = grace;
        self
    }

    /// Bytes of memory for old values and for copies of what is in the folder. Default 256 MiB.
    ///
    /// A cell's present value is never lost to this budget.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.settings.memory = bytes;
        self
    }

    /// Bytes in the folder past which the oldest that no cell uses are removed. Default 10 GiB.
    pub fn disk(self, bytes: u64) -> Self {
        Self { disk: bytes, ..self }
    }

    /// Runs no transformer and no reactor. A cell whose result is not stored is void, as
    /// [`Reason::NotRun`](crate::Reason::NotRun).
    pub fn dry_run(self, is_dry: bool) -> Self {
        Self { is_dry, ..self }
    }

    /// Runs a job again if what is stored for it is a failure.
    pub fn retry_failures(self, retries_failures: bool) -> Self {
        Self { retries_failures, ..self }
    }

    /// Has `cell` [forced](Graph::force) when it is first computed, so that nothing reads its
    /// stored result.
    pub fn force(mut self, cell: &str) -> Self {
        self.forced.push(cell.into());
        self
    }

    /// Calls `observer`, on the job's own thread, as each transformer's code starts, prints and ends.
    pub fn observer(self, observer: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), ..self }
    }

    /// An empty graph with these settings.
    pub fn open(self) -> Result<Graph> {
        let Self { mut settings, is_dry, retries_failures, observer, .. } = self;
        if !(1..=MAX_JOBS).contains(&settings.jobs) {
            return Err(invalid(format!("the number of jobs must be from 1 to {MAX_JOBS}")));
        }
        self.peers.iter().try_for_each(|(peer, _)| address::parse(peer).map(drop))?;
        let store = Store {
            folder: self.folder.map(|path| Folder::open(&path, self.disk)).transpose()?,
            #[cfg(feature = "redis")]
            shared: self.cache.map(RedisCache::new),
            peers: Peers::new(self.peers),
            sources: Default::default(),
        };
        let places = Places::new(settings.jobs);
        let runner =
            Runner { store, places, is_dry, retries_failures, observer, ..Runner::default() };
        settings.jobs = runner.jobs_with_peers().unwrap_or(settings.jobs);
        let journal = self.journal.as_deref().map(Journal::open).transpose()?;
        let core = Core::new(settings, runner, journal);
        self.forced.iter().for_each(|cell| core.act(|state| state.machine.force_later(cell)));
        Ok(Graph::from_core(core))
    }
}

impl fmt::Debug for GraphBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut debug = f.debug_struct("GraphBuilder");
        debug
            .field("settings", &self.settings)
            .field("folder", &self.folder)
            .finish_non_exhaustive()
    }
}
