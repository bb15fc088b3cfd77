//! Computing again: bytes that are gone, and failures that are cleared.
//!
//! The graph itself says where each value came from. A job that misses some bytes names the input
//! that should have had them, and that node runs again or names one of its own inputs. The search
//! never moves downstream, and a recovery either brings the bytes into memory or makes a node void,
//! so it ends.

use std::collections::BTreeSet;

use ringport_wire::Result;

use super::Machine;
use super::node::{NodeId, Rule};
use crate::data::{Checksum, FullContent};
use crate::job::Redo;
use crate::status::{Fault, Reason};

impl Machine {
    /// Clears the failures that make `cell` void, or all failures, if their reason is `wanted`.
    /// Returns how many jobs that is.
    pub(crate) fn retry(
        &mut self,
        cell: Option<&str>,
        wanted: impl Fn(Reason) -> bool,
    ) -> Result<usize> {
        let mut failed: Vec<_> = match cell {
            Some(cell) => self.root_causes(self.entries[self.entry(cell)?].node),
            None => self.nodes.iter().map(|(id, _)| id).collect(),
        };
        let can_help = |fault: &Fault| {
            !matches!(fault.reason, Reason::Unset | Reason::Removed | Reason::Invalid)
                && wanted(fault.reason)
        };
        failed.retain(|&id| self.nodes[id].fault().is_some_and(|fault| can_help(fault)));

        // Equal transformations failed together, and are cleared together.
        let key_of = |id: NodeId| {
            self.nodes[id].key.filter(|_| !matches!(self.nodes[id].rule, Rule::Expand(_)))
        };
        let keys: BTreeSet<_> = failed.iter().filter_map(|&id| key_of(id)).collect();
        failed.retain(|&id| key_of(id).is_none());
        let count = failed.len() + keys.len();
        if !keys.is_empty() {
            let nodes = self.nodes.iter().map(|(id, _)| id);
            failed.extend(nodes.filter(|&id| key_of(id).is_some_and(|key| keys.contains(&key))));
        }
        keys.iter().for_each(|key| self.memory.forget(key));
        for id in failed {
            let given = self.given(id);
            let node = &mut self.nodes[id];
            // What was not cached may since have been computed elsewhere.
            let was_cached = !matches!(&node.last, Some(Err(fault)) if !fault.is_lasting());
            (node.last, node.redo) = (given.map(Ok), was_cached.then(|| Box::new(Redo::Retry)));
            self.reconsider(id);
        }
        self.epoch += 1;
        self.propagate();
        Ok(count)
    }

    /// The job of `id` found no bytes for `wanted`, which is its input `holder` or a member of it.
    pub(super) fn handle_missing(&mut self, id: NodeId, holder: FullContent, wanted: Checksum) {
        self.to_settle.push_back(id);
        let mut inputs = self.nodes[id].inputs.iter().map(|edge| edge.node);
        if let Some(input) = inputs.find(|&input| self.nodes[input].content() == Some(holder))
            && !self.memory.has(&wanted)
        {
            self.recover(input, holder, wanted);
        }
    }

    /// Has the node that made `result` compute it again, or makes it void if it cannot.
    fn recover(&mut self, mut id: NodeId, mut result: FullContent, wanted: Checksum) {
        // A node that has no key of its own only hands on its first input.
        while self.nodes[id].key.is_none()
            && matches!(
                self.nodes[id].rule,
                Rule::Pass | Rule::Member(_) | Rule::Load | Rule::Read(_)
            )
        {
            id = self.nodes[id].inputs[0].node;
            result = self.nodes[id].content().unwrap_or(result);
        }
        self.reconsider(id);
        let lost = || Err(Fault::new(Reason::Lost, format!("no store has its bytes, {wanted}")));
        let node = &mut self.nodes[id];
        match (&node.rule, node.key) {
            (Rule::React(_), _) => self.record_update(id, lost()),
            (_, None) => node.last = Some(lost()),
            (_, Some(key)) => {
                (node.last, node.redo) = (None, Some(Box::new(Redo::Recover { result, wanted })));
                self.memory.forget(&key);
            }
        }
    }
}
