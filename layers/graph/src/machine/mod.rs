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
mod lowering;
mod macros;
mod memory;
mod node;
mod probes;
mod propagation;
mod reactors;
mod recovery;
mod report;
mod roster;
mod scheduling;
mod sweeping;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use self::arena::Arena;
pub(super) use self::catalog::Removal;
use self::catalog::{Entry, EntryId};
pub(super) use self::check::nearest;
pub(super) use self::editing::{Authority, Write};
use self::memory::Memory;
use self::node::{Node, NodeId};
pub(super) use self::probes::Probe;
use self::reactors::Retirement;
use self::roster::Roster;
use super::operation::{Operation, Read};
use super::plan::ByName;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    /// Needed transformers and reactors that run at once.
    pub(super) jobs: usize,
    /// Expressions, loads and macros that run at once, beside those.
    pub(super) chores: usize,
    pub(super) grace: Duration,
    /// Bytes of memory for what could be dropped.
    pub(super) memory: usize,
}

pub(super) struct Machine {
    nodes: Arena<Node>,
    entries: Arena<Entry>,
    names: ByName<EntryId>,
    memory: Memory,
    roster: Roster,
    retirement: Retirement,

    /// Pending nodes that may have all that they were waiting for.
    agenda: VecDeque<NodeId>,
    /// Macros that have become void, and must lose their subgraphs.
    collapsed: Vec<EntryId>,
    /// Probes that may have stopped being pending.
    sightings: Vec<Probe>,
    /// Whether any other node has, which may change why a probe is void.
    is_stirred: bool,
    /// Probes into subgraphs, which also wait for the macros around them.
    inner_probes: BTreeSet<Probe>,
    /// Room for a walk, kept to save allocating it.
    stack: Vec<NodeId>,

    cells: usize,
    pending_nodes: usize,
    pending_transformers: usize,
    /// Counts actions from outside, which is how a feedback loop is told from a busy user.
    epoch: u64,
    /// The expression of nearly every pin.
    canonical: Arc<Operation>,
}

impl Machine {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            nodes: Arena::default(),
            entries: Arena::default(),
            names: ByName::default(),
            memory: Memory::new(settings.memory),
            roster: Roster::new(settings),
            retirement: Retirement::default(),
            agenda: VecDeque::new(),
            collapsed: Vec::new(),
            sightings: Vec::new(),
            is_stirred: false,
            inner_probes: BTreeSet::new(),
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
        self.pending_nodes == 0 && self.retirement.is_done()
    }

    /// Whether no job at all is out, needed or not.
    pub(super) fn is_idle(&self) -> bool {
        self.is_settled() && self.roster.is_empty()
    }
}
