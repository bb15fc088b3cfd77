//! Nodes, and the edges between them.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Machine;
use super::arena::Id;
use super::catalog::EntryId;
use super::job_table::WaiterSlot;
use super::reactors::ReactorState;
use crate::data::{Checksum, FullContent};
use crate::job::Redo;
use crate::operation::Operation;
use crate::plan::Expansion;
use crate::status::Fault;

pub(super) type NodeId = Id<Node>;
/// A node's value, or the fault that makes it void.
pub(crate) type NodeResult = Result<FullContent, Arc<Fault>>;

/// One step of the computation: a rule, applied to the values of other nodes.
pub(super) struct Node {
    pub(super) state: State,
    pub(super) pending_inputs: u32,
    pub(super) void_inputs: u32,
    pub(super) rule: Rule,
    pub(super) inputs: SmallVec<[Edge; 2]>,
    pub(super) readers: SmallVec<[Edge; 2]>,
    /// What the rule last gave. For a computation, that is the outcome of `key`.
    pub(super) last: Option<NodeResult>,
    /// The cache key of the node's computation on the inputs that it last had.
    pub(super) key: Option<Checksum>,
    /// Why the node's next job must run even if a store has its outcome.
    pub(super) redo: Option<Box<Redo>>,
    /// The job that the node waits for, and its index among that job's waiters.
    pub(super) waiter_slot: Option<WaiterSlot>,
    /// The item that it is a part of. For a probe, the one that it looks at.
    pub(super) owner: EntryId,
    /// For an accessor, the item that it reads.
    pub(super) target: Option<EntryId>,
    pub(super) is_probe: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The node has a fault of its own in `last`, or has void inputs.
    Void,
    Pending,
    /// The node's content is in `last`.
    Ready,
}

/// How a node gets its value once every input is ready.
pub(super) enum Rule {
    /// The value is set from outside. `last` holds the same content, unless the bytes have been
    /// lost.
    Given(Option<Box<FullContent>>),
    /// The value is that of the first input. Any other input only makes the node wait.
    Pass,
    /// The value is this member of the input.
    Member(Box<FullContent>),
    /// The value is that of the input, once the bytes are in memory.
    Load,
    /// The value is the result of an expression.
    Read(Arc<Operation>),
    /// The value is the result of a transformer.
    Work(Arc<Operation>),
    /// The value is the outputs of a reactor.
    React(Box<ReactorState>),
    /// The node builds a macro's subgraph, and its value means nothing.
    Expand(Arc<Expansion>),
}

/// One end of an edge. Each end knows where the other is, so cutting one takes constant time.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub(super) node: NodeId,
    /// The index of the other end among that node's readers, or inputs.
    back: u32,
}

impl Node {
    /// The value of a node that is ready.
    pub(super) fn content(&self) -> Option<FullContent> {
        self.last.as_ref().filter(|_| self.state == State::Ready)?.as_ref().ok().copied()
    }

    /// The fault of a node that is void by its own doing.
    pub(super) fn fault(&self) -> Option<&Arc<Fault>> {
        let is_own = self.state == State::Void && self.void_inputs == 0;
        self.last.as_ref().filter(|_| is_own)?.as_ref().err()
    }

    /// Whether the node's rule should be applied: it is pending, its inputs are ready, and it has
    /// no job.
    pub(super) fn is_due(&self) -> bool {
        self.state == State::Pending
            && self.pending_inputs == 0
            && self.void_inputs == 0
            && self.waiter_slot.is_none()
    }

    /// Whether the node's inputs make it void. A `Pass` node first waits for all of its inputs,
    /// since one may be the expansion of a macro, and the node's subgraph may be about to be
    /// replaced.
    pub(super) fn is_void_by_inputs(&self) -> bool {
        self.void_inputs > 0 && (self.pending_inputs == 0 || !matches!(self.rule, Rule::Pass))
    }

    pub(super) fn is_transformer(&self) -> bool {
        matches!(self.rule, Rule::Work(_))
    }
}

impl Machine {
    /// A pending node, which must be wired before the next propagation.
    pub(super) fn new_node(&mut self, owner: EntryId) -> NodeId {
        self.pending_nodes += 1;
        self.nodes.insert(Node {
            state: State::Pending,
            pending_inputs: 0,
            void_inputs: 0,
            rule: Rule::Given(None),
            inputs: SmallVec::new(),
            readers: SmallVec::new(),
            last: None,
            key: None,
            redo: None,
            waiter_slot: None,
            owner,
            target: None,
            is_probe: false,
        })
    }

    /// Gives a node a new rule and new inputs. It keeps its readers.
    pub(super) fn wire(&mut self, id: NodeId, rule: Rule, inputs: &[NodeId]) {
        self.unwire(id);
        for (back, &input) in (0..).zip(inputs) {
            let input_node = &mut self.nodes[input];
            let edge = Edge { node: input, back: input_node.readers.len() as u32 };
            input_node.readers.push(Edge { node: id, back });
            let (state, node) = (input_node.state, &mut self.nodes[id]);
            node.inputs.push(edge);
            match state {
                State::Void => node.void_inputs += 1,
                State::Pending => node.pending_inputs += 1,
                State::Ready => {}
            }
        }
        self.nodes[id].rule = rule;
        if self.nodes[id].is_transformer() {
            self.pending_transformers += 1;
        }
        self.to_settle.push_back(id);
    }

    /// Takes away a node's rule, inputs and value, and makes it pending. It keeps its readers.
    pub(super) fn unwire(&mut self, id: NodeId) {
        self.unsettle(id);
        while let Some(Edge { node: input, back }) = self.nodes[id].inputs.pop() {
            let readers = &mut self.nodes[input].readers;
            readers.swap_remove(back as usize);
            if let Some(&moved) = readers.get(back as usize) {
                self.nodes[moved.node].inputs[moved.back as usize].back = back;
            }
        }
        let node = &mut self.nodes[id];
        if node.is_transformer() {
            self.pending_transformers -= 1;
        }
        (node.pending_inputs, node.void_inputs) = (0, 0);
        (node.last, node.key, node.redo) = (None, None, None);
        if let Rule::React(reactor) = std::mem::replace(&mut node.rule, Rule::Given(None)) {
            self.stop_reactor(*reactor);
        }
    }

    /// Takes away a node that is unwired, and that nothing reads.
    pub(super) fn free_node(&mut self, id: NodeId) {
        let node = self.nodes.remove(id);
        debug_assert!(node.inputs.is_empty() && node.readers.is_empty());
        self.pending_nodes -= 1;
    }

    /// The values of a node's inputs, which are all ready.
    pub(super) fn operands(&self, id: NodeId) -> impl Iterator<Item = FullContent> {
        let inputs = self.nodes[id].inputs.iter();
        inputs.map(|input| self.nodes[input.node].content().expect("the input is ready"))
    }
}
