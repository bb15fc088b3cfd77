//! The graph as its user holds it.

mod builder;
mod content_watch;
mod driver;
mod edit;
mod remote_watch;
mod restoring;
mod watch;

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};
use std::time::Duration;

use ringport_common::sync::{WakerRegistration, lock};
use ringport_ipc::wait::block_on;
use ringport_wire::{Code, Deadline, Error, Result};

pub use self::builder::GraphBuilder;
pub(super) use self::content_watch::ContentWatch;
pub(super) use self::driver::{Core, Exporter};
pub use self::edit::Edit;
pub(super) use self::edit::Editor;
pub use self::watch::Watch;
use super::data::{Checksum, Value, invalid, split_accessor};
use super::machine::{Machine, Removal};
use super::plan::{Item, Plan};
use super::status::{CellInfo, Stats, Status};

/// A live computation. It starts to compute as soon as it has cells, and again after each change.
///
/// A clone is another handle to the same graph. Dropping the last one does [`Graph::clear`].
///
/// An *accessor* is the name of a cell, perhaps with a path, as for an [`Input`](super::Input).
///
/// ```
/// use ringport_graph::{Cell, Graph, Transformer};
///
/// let graph = Graph::new();
/// graph.add("name", Cell::with("world"))?;
/// let shout = Transformer::function(|pins| Ok(pins.get::<String>("s")?.to_uppercase().into()));
/// graph.add("loud", shout.input("s", "name"))?;
/// assert_eq!(graph.get("loud")?.as_str()?, "WORLD");
/// graph.set("name", "graph")?;
/// assert_eq!(graph.get("loud")?.as_str()?, "GRAPH");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Graph(Arc<Owner>);

/// Clears the graph when the last [`Graph`] is dropped. Jobs and watches hold the core directly, so
/// they keep it alive but do not keep it running.
struct Owner(Arc<Core>);

impl Graph {
    /// An empty graph, in memory only.
    pub fn new() -> Self {
        Self::builder().open().expect("the defaults are valid, and touch no file")
    }

    /// For a graph with a folder, or with other settings.
    pub fn builder() -> GraphBuilder {
        GraphBuilder::new()
    }

    fn from_core(core: Arc<Core>) -> Self {
        Self(Arc::new(Owner(core)))
    }

    pub(super) fn core(&self) -> &Arc<Core> {
        &self.0.0
    }

    /// Applies a plan of one item.
    pub fn add(&self, name: &str, item: impl Into<Item>) -> Result<()> {
        let mut plan = Plan::new();
        plan.add(name, item)?;
        self.apply(plan)
    }

    /// Adds the items of `plan`, in place of any that have their names, as one change.
    ///
    /// An item that is as it was is not disturbed. A cell keeps the value that it was set to,
    /// unless its type or its first value has changed. A plan that reads a cell that does not
    /// exist, or that makes a cycle, is refused whole.
    pub fn apply(&self, plan: Plan) -> Result<()> {
        self.restructure(plan, Removal::These(&[]))
    }

    /// Applies `plan`, and removes every cell that is not in it.
    pub fn replace(&self, plan: Plan) -> Result<()> {
        self.restructure(plan, Removal::AllElse)
    }

    /// Removes these cells, if no other reads them.
    pub fn remove(&self, cells: &[&str]) -> Result<()> {
        self.restructure(Plan::new(), Removal::These(cells))
    }

    /// Removes every cell, cancels every job with no grace, and waits for the jobs to end and the
    /// reactors to stop. Called from a job, it does not wait.
    pub fn clear(&self) {
        self.0.clear();
    }

    /// Sets a cell, or a path in one. The value is converted to the cell's type.
    pub fn set(&self, accessor: &str, value: impl Into<Value>) -> Result<()> {
        self.commit(Edit::new().set(accessor, value))
    }

    /// Sets a cell, or a member of a deep one, to bytes that a store has. They are not loaded.
    pub fn set_checksum(&self, accessor: &str, checksum: Checksum) -> Result<()> {
        self.commit(Edit::new().set_checksum(accessor, checksum))
    }

    /// Makes a cell void, or takes away what is at a path in it.
    pub fn unset(&self, accessor: &str) -> Result<()> {
        self.commit(Edit::new().unset(accessor))
    }

    /// Waits until `accessor` is not pending, and returns its value.
    ///
    /// If it is void the error is [`Code::Void`], and [`Graph::status`] has the details. Bytes that
    /// are gone from the store are computed again.
    pub fn get(&self, accessor: &str) -> Result<Value> {
        self.get_by(accessor, Deadline::Never)
    }

    /// The same, but for at most `timeout`.
    pub fn get_timeout(&self, accessor: &str, timeout: Duration) -> Result<Value> {
        self.get_by(accessor, Deadline::after(timeout))
    }

    /// The same, as a future.
    pub async fn get_async(&self, accessor: &str) -> Result<Value> {
        self.watch_async(accessor).await?.next_value_async().await
    }

    pub(super) async fn watch_async(&self, accessor: &str) -> Result<Watch> {
        if self.may_appear(accessor) {
            self.settle_async().await;
        }
        self.watch(accessor)
    }

    fn get_by(&self, accessor: &str, deadline: Deadline) -> Result<Value> {
        if self.may_appear(accessor) {
            self.settle_by(deadline)?;
        }
        self.watch(accessor)?.next_value_by(deadline)
    }

    /// Whether `accessor` is in a subgraph that is not there, and that a macro may yet build.
    fn may_appear(&self, accessor: &str) -> bool {
        let cell = accessor.split(['.', '[']).next().unwrap_or(accessor);
        cell.contains('/') && self.status(cell).is_err_and(|error| error.code() == Code::NotFound)
    }

    /// What `accessor` has been set to. In a structured cell that is the authored part, which can be
    /// read while the cell is pending or breaks its schema. It does not wait.
    pub fn authored(&self, accessor: &str) -> Result<Value> {
        let (core, (cell, path)) = (self.core(), split_accessor(accessor)?);
        let authority = lock(&core.state).machine.authority(cell);
        let content = authority.map_err(|error| error.context("nothing is authored"))?.content;
        let content = content.ok_or_else(|| Error::failed("it has not been set"));
        content.and_then(|content| core.runner.read(content, path, &**core)).map_err(|error| {
            Error::new(Code::Void, format!("`{accessor}` is void: {}", error.message()))
        })
    }

    /// Follows `accessor` from its present state on.
    pub fn watch(&self, accessor: &str) -> Result<Watch> {
        Watch::local(self.core(), accessor)
    }

    /// Waits until no cell is pending.
    pub fn settle(&self) {
        let _ = self.settle_by(Deadline::Never);
    }

    /// The same, but for at most `timeout`.
    pub fn settle_timeout(&self, timeout: Duration) -> Result<()> {
        self.settle_by(Deadline::after(timeout))
    }

    /// The same, as a future.
    pub async fn settle_async(&self) {
        let mut registration =
            WakerRegistration::new(|waker| lock(&self.core().state).settle_waiters.prune(waker));
        poll_fn(|context| -> Poll<()> {
            let waker = context.waker();
            registration.note(waker, self.0.poll(Machine::is_settled, Some(waker)))
        })
        .await;
    }

    fn settle_by(&self, deadline: Deadline) -> Result<()> {
        block_on(deadline, |waker| self.0.poll(Machine::is_settled, waker))
            .ok_or_else(|| deadline.missed())
    }

    /// The state of a cell now.
    pub fn status(&self, cell: &str) -> Result<Status> {
        lock(&self.core().state).machine.status(cell)
    }

    /// What the job that gave a cell its value or its failure printed, or what its running job has
    /// printed so far. It is not escaped.
    pub fn log(&self, cell: &str) -> Result<String> {
        let Core { state, runner, .. } = &**self.core();
        let machine = &lock(state).machine;
        let so_far =
            || lock(&runner.running_logs).get(&machine.running_key(cell)?)?.clone().finish();
        Ok(machine.log(cell)?.or_else(so_far).as_deref().unwrap_or_default().into())
    }

    /// Runs the job of `cell` again, and those of its subgraph, whatever is stored for them. What
    /// follows runs again if the result differs.
    pub fn force(&self, cell: &str) -> Result<()> {
        self.core().act(|state| state.machine.force(cell))
    }

    /// The graph as a graph file that has the present value of each cell that can be set, and the
    /// text of each script. It takes a graph that a [`Mount`](crate::Mount) keeps.
    pub fn export(&self) -> Result<String> {
        let exporter = lock(&self.core().exporter).clone();
        exporter.ok_or_else(|| invalid("only a graph that follows a graph file can be exported"))?(
            self.core(),
        )
    }

    /// Clears the failures that make `cell` void, so that their jobs run again. Returns how many.
    pub fn retry(&self, cell: &str) -> Result<usize> {
        self.core().act(|state| state.machine.retry(Some(cell), |_| true))
    }

    /// Every cell, in the order of the names.
    pub fn cells(&self) -> Vec<CellInfo> {
        lock(&self.core().state).machine.list()
    }

    /// Counts of cells, jobs and bytes.
    pub fn stats(&self) -> Stats {
        let Core { state, runner, .. } = &**self.core();
        let stats = lock(state).machine.stats();
        Stats { ran: runner.ran.load(Relaxed), cached: runner.cached.load(Relaxed), ..stats }
    }
}

impl Owner {
    fn poll(&self, condition: fn(&Machine) -> bool, waker: Option<&Waker>) -> Option<()> {
        let mut state = lock(&self.0.state);
        if condition(&state.machine) {
            return Some(());
        }
        state.settle_waiters.register(waker);
        None
    }

    fn clear(&self) {
        self.0.act(|state| state.machine.tear_down());
        if !Core::is_job_thread() {
            block_on(Deadline::Never, |waker| self.poll(Machine::is_idle, waker));
            self.0.runner.cleaner.stop_if_idle();
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.clear();
    }
}

impl Default for Graph {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Graph").field(&self.stats()).finish()
    }
}
