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
use super::node::{NodeId, Rule, State, Verdict};
use super::probes::Probe;
use crate::data::Checksum;
use crate::operation;
use crate::status::{Fault, Reason};

impl Machine {
    /// The first wave: a plain cancellation of `start` and of all that depends on it.
    ///
    /// The caller puts `start` on the agenda. The others get there when their inputs settle.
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
                if !reader.is_doomed() {
                    self.stack.push(reader_id);
                }
            }
        }
    }

    /// Has a node's rule applied again.
    pub(super) fn reconsider(&mut self, id: NodeId) {
        self.unsettle(id);
        self.agenda.push_back(id);
    }

    /// The second wave, as far as it goes without a job.
    pub(super) fn propagate(&mut self) {
        loop {
            while let Some(id) = self.agenda.pop_front() {
                match self.nodes.get(id) {
                    Some(node) if node.is_due() => self.resolve(id),
                    Some(node) if node.state == State::Pending && node.is_doomed() => {
                        self.settle(id, State::Void);
                    }
                    _ => {}
                }
            }
            match self.collapsed.pop() {
                Some(entry) => self.collapse(entry),
                None => return self.sweep_if_due(),
            }
        }
    }

    /// Applies the rule of a node whose inputs are all ready.
    fn resolve(&mut self, id: NodeId) {
        let (node, first) = (&self.nodes[id], self.operands(id).next());
        let shortcut = match &node.rule {
            Rule::Pass => first,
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
            Rule::Given(_) | Rule::Pass => {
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
        match node.last.take() {
            Some(Err(fault)) if !fault.is_lasting() => self.enqueue(id),
            Some(verdict) => self.conclude(id, verdict),
            None if self.reuse(id) => {}
            None => self.enqueue(id),
        }
    }

    /// Settles a node by its own rule.
    pub(super) fn conclude(&mut self, id: NodeId, verdict: Verdict) {
        let state = if verdict.is_ok() { State::Ready } else { State::Void };
        self.nodes[id].last = Some(verdict);
        self.settle(id, state);
    }

    /// Void is a void cancellation: it travels at once, without waiting for other inputs.
    fn settle(&mut self, id: NodeId, state: State) {
        let node = &mut self.nodes[id];
        debug_assert!(node.state == State::Pending && node.seat.is_none());
        node.state = state;
        self.pending_nodes -= 1;
        self.is_stirred |= !node.is_probe;
        match node.rule {
            Rule::Work(_) => self.pending_transformers -= 1,
            Rule::Expand(_) => {
                self.collapsed.extend((state == State::Void).then_some(node.owner));
                self.sightings.extend(&self.inner_probes);
            }
            _ if node.is_probe && node.readers.is_empty() => self.sightings.push(Probe(id)),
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
                self.agenda.push_back(reader_id);
            }
        }
    }
}
