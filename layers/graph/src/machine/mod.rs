//! The graph as one state machine, with one owner, no I/O and no clock.
//!
//! Actions, finished jobs and the time go in. Jobs to start, jobs to cancel and events come out.
//! Nothing here waits for anything, so nothing can deadlock, and nothing counts references:
//! what a node can reach is kept, and the rest is a cache.
//!
//! Every named item is lowered to a few nodes, which all follow the one rule in [`propagation`].
//! Each action runs that to its end before it returns.

mod arena;
mod catalog;
mod check;
mod editing;
mod forcing;
mod job_table;
mod lowering;
mod macros;
mod memory;
mod node;
mod probes;
mod propagation;
mod reactors;
mod recovery;
mod report;
mod scheduling;
mod sweeping;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use self::arena::Arena;
pub(super) use self::catalog::Removal;
use self::catalog::{Entry, EntryId};
pub(super) use self::check::nearest;
pub(super) use self::editing::{Authority, Write};
use self::job_table::JobTable;
use self::memory::Memory;
use self::node::{Node, NodeId};
pub(super) use self::probes::Probe;
use self::reactors::PendingStops;
use super::operation::{Operation, Read};
use super::plan::ByName;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    /// How many needed transformers and reactors run at once.
    pub(super) jobs: usize,
    /// How many expressions, loads and macros run at once, beside those.
    pub(super) light_jobs: usize,
    /// How long a job that nobody needs runs on.
    pub(super) grace: Duration,
    /// Bytes of memory for what could be dropped.
    pub(super) memory: usize,
}

pub(super) struct Machine {
    nodes: Arena<Node>,
    entries: Arena<Entry>,
    names: ByName<EntryId>,
    memory: Memory,
    job_table: JobTable,
    stops: PendingStops,

    /// Pending nodes that may have all that they were waiting for.
    to_settle: VecDeque<NodeId>,
    /// Macros that have become void, and must lose their subgraphs.
    void_macros: Vec<EntryId>,
    /// Probes that may have stopped being pending.
    changed_probes: Vec<Probe>,
    /// Whether a node that is not a probe has become ready or void since this was last taken. That
    /// can change the causes of a probe that stays void.
    are_causes_stale: bool,
    /// Probes into subgraphs, which also wait for the macros around them.
    inner_probes: BTreeSet<Probe>,
    /// The cells whose jobs must run, each with the nodes that have been told so.
    forced: ByName<HashSet<NodeId>>,
    /// The stack of [`Self::unsettle`], kept to save allocating it each time.
    stack: Vec<NodeId>,

    cells: usize,
    pending_nodes: usize,
    pending_transformers: usize,
    /// Counts actions from outside, which is how a feedback loop is told from a busy user.
    epoch: u64,
    /// The operation that reads a whole value in canonical form. Nearly every pin uses it, so it is
    /// shared.
    canonical: Arc<Operation>,
}

impl Machine {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            nodes: Arena::default(),
            entries: Arena::default(),
            names: ByName::default(),
            memory: Memory::new(settings.memory),
            job_table: JobTable::new(settings),
            stops: PendingStops::default(),
            to_settle: VecDeque::new(),
            void_macros: Vec::new(),
            changed_probes: Vec::new(),
            are_causes_stale: false,
            inner_probes: BTreeSet::new(),
            forced: ByName::default(),
            stack: Vec::new(),
            cells: 0,
            pending_nodes: 0,
            pending_transformers: 0,
            epoch: 0,
            canonical: Operation::read(Read { is_canonical: true, ..Read::default() }),
        }
    }

    /// Whether every cell is ready or void, and every reactor that has to stop has done so.
    pub(super) fn is_settled(&self) -> bool {
        self.pending_nodes == 0 && self.stops.is_done()
    }

    /// Whether the graph is settled and no job is running, needed or not.
    pub(super) fn is_idle(&self) -> bool {
        self.is_settled() && self.job_table.is_empty()
    }
}
