//! How a change travels.
//!
//! A node is void if any input is, else pending if any input is, else whatever its rule gives. It
//! counts its void and pending inputs, so it looks at them only when all are ready.
//!
//! A change is two waves. The first makes everything downstream pending at once, so that no
//! reader and no job ever sees old and new together. The second settles nodes as their inputs
//! settle. Each wave moves a node one way only, so it visits an edge at most once, and neither
//! recurses.

use std::mem;

use super::Machine;
use super::node::{NodeId, NodeResult, Rule, State};
use super::probes::Probe;
use crate::data::Checksum;
use crate::operation;
use crate::status::{Fault, Reason};

impl Machine {
    /// The first wave: makes `start` and all that depends on it pending, and takes them off their
    /// jobs.
    ///
    /// The caller adds `start` to `to_settle`. The others get there when their inputs settle.
    pub(super) fn unsettle(&mut self, start: NodeId) {
        self.stack.push(start);
        while let Some(id) = self.stack.pop() {
            self.leave_job(id);
            let node = &mut self.nodes[id];
            let was = mem::replace(&mut node.state, State::Pending);
            if was == State::Pending {
                continue;
            }
            self.pending_nodes += 1;
            if node.is_transformer() {
                self.pending_transformers += 1;
            }
            for index in 0..node.readers.len() {
                let reader_id = self.nodes[id].readers[index].node;
                let reader = &mut self.nodes[reader_id];
                reader.pending_inputs += 1;
                if was == State::Void {
                    reader.void_inputs -= 1;
                }
                if !reader.is_void_by_inputs() {
                    self.stack.push(reader_id);
                }
            }
        }
    }

    /// Has a node's rule applied again.
    pub(super) fn reconsider(&mut self, id: NodeId) {
        self.unsettle(id);
        self.to_settle.push_back(id);
    }

    /// The second wave, as far as it goes without a job.
    pub(super) fn propagate(&mut self) {
        loop {
            while let Some(id) = self.to_settle.pop_front() {
                match self.nodes.get(id) {
                    Some(node) if node.is_due() => self.resolve(id),
                    Some(node) if node.state == State::Pending && node.is_void_by_inputs() => {
                        self.settle(id, State::Void);
                    }
                    _ => {}
                }
            }
            match self.void_macros.pop() {
                Some(entry) => self.remove_subgraph(entry),
                None => return self.sweep_if_due(),
            }
        }
    }

    /// Applies the rule of a node whose inputs are all ready.
    fn resolve(&mut self, id: NodeId) {
        let (node, first) = (&self.nodes[id], self.operands(id).next());
        let shortcut = match &node.rule {
            Rule::Pass => first,
            Rule::Member(member) => Some(**member),
            Rule::Load => first.filter(|first| self.memory.has(&first.checksum)),
            Rule::Read(operation) => first.and_then(|first| operation.shortcut(first)),
            _ => None,
        };
        if let Some(content) = shortcut {
            let node = &mut self.nodes[id];
            (node.key, node.redo) = (None, None);
            return self.conclude(id, Ok(content));
        }
        let key = match &node.rule {
            Rule::Given(_) | Rule::Pass | Rule::Member(_) => {
                let unset = || Err(Fault::new(Reason::Unset, "it has not been set"));
                return self.conclude(id, node.last.clone().unwrap_or_else(unset));
            }
            Rule::Load => return self.enqueue(id),
            Rule::React(_) => return self.resolve_reactor(id),
            Rule::Read(operation) | Rule::Work(operation) => operation.key(self.operands(id)),
            Rule::Expand(_) => operation::key(&Checksum::of(b""), self.operands(id)),
        };
        let node = &mut self.nodes[id];
        if node.key.replace(key) != Some(key) {
            (node.last, node.redo) = (None, None);
        }
        if !self.forced.is_empty() && node.is_transformer() {
            self.apply_force(id);
        }
        match self.nodes[id].last.take() {
            Some(Err(fault)) if !fault.is_lasting() => self.enqueue(id),
            Some(result) => self.conclude(id, result),
            None if self.reuse(id) => {}
            None => self.enqueue(id),
        }
    }

    /// Settles a node by its own rule.
    pub(super) fn conclude(&mut self, id: NodeId, result: NodeResult) {
        let state = if result.is_ok() { State::Ready } else { State::Void };
        self.nodes[id].last = Some(result);
        self.settle(id, state);
    }

    /// Makes a pending node ready or void, and tells its readers. A void state travels on at once,
    /// without waiting for the readers' other inputs.
    fn settle(&mut self, id: NodeId, state: State) {
        if !self.forced.is_empty() {
            self.end_force(id);
        }
        let node = &mut self.nodes[id];
        debug_assert!(node.state == State::Pending && node.waiter_slot.is_none());
        node.state = state;
        self.pending_nodes -= 1;
        self.are_causes_stale |= !node.is_probe;
        match node.rule {
            Rule::Work(_) => self.pending_transformers -= 1,
            Rule::Expand(_) => {
                self.void_macros.extend((state == State::Void).then_some(node.owner));
                self.changed_probes.extend(&self.inner_probes);
            }
            _ if node.is_probe && node.readers.is_empty() => self.changed_probes.push(Probe(id)),
            _ => {}
        }
        for index in 0..node.readers.len() {
            let reader_id = self.nodes[id].readers[index].node;
            let reader = &mut self.nodes[reader_id];
            reader.pending_inputs -= 1;
            if state == State::Void {
                reader.void_inputs += 1;
            }
            if state == State::Void || reader.pending_inputs == 0 {
                self.to_settle.push_back(reader_id);
            }
        }
    }
}
