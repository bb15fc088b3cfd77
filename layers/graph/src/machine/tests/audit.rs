//! The machine's accounts, worked out again from its nodes.

use crate::data::{Type, Value};
use crate::machine::Machine;
use crate::machine::job_table::{Need, Purpose};
use crate::machine::node::{Node, Rule, State};

impl Machine {
    /// What must hold between any two actions.
    pub(super) fn audit(&self) {
        assert!(self.to_settle.is_empty() && self.void_macros.is_empty() && self.stack.is_empty());
        let (mut forward, mut backward) = (Vec::new(), Vec::new());
        for (id, node) in self.nodes.iter() {
            forward.extend(node.readers.iter().map(|edge| (id, edge.node)));
            backward.extend(node.inputs.iter().map(|edge| (edge.node, id)));
            self.audit_node(node);
        }
        forward.sort();
        backward.sort();
        assert!(forward == backward, "an edge has only one end");

        let pending = || self.nodes.iter().filter(|it| it.1.state == State::Pending);
        assert_eq!(self.pending_nodes, pending().count());
        assert_eq!(self.pending_transformers, pending().filter(|it| it.1.is_transformer()).count());

        let (mut owned, mut cells) = (self.nodes.iter().filter(|it| it.1.is_probe).count(), 0);
        for (id, entry) in self.entries.iter() {
            owned += 1 + entry.parts.len();
            cells += entry.definition.iter().count();
            assert!(self.names[&entry.name] == id);
            assert!(entry.path_readers.iter().all(|&it| self.nodes[it].target == Some(id)));
            let is_used = entry.definition.is_some() || !self.nodes[entry.node].readers.is_empty();
            assert!(is_used, "`{}` is removed and still there", entry.name);
        }
        assert_eq!((self.nodes.len(), self.cells), (owned, cells));
        assert_eq!(self.names.len(), self.entries.len());

        let mut waiting = 0;
        for running in self.job_table.running_jobs() {
            waiting += running.waiters.len();
            assert!(running.waiters.iter().all(|&it| self.nodes[it].waiter_slot.is_some()));
            let is_shared = running.purpose == Purpose::ForWaiters;
            assert!(!is_shared || running.waiters.is_empty() == (running.need != Need::Wanted));
        }
        assert_eq!(waiting, self.nodes.iter().filter(|it| it.1.waiter_slot.is_some()).count());
    }

    fn audit_node(&self, node: &Node) {
        let name = &self.entries[node.owner].name;
        let count =
            |state| node.inputs.iter().filter(|it| self.nodes[it.node].state == state).count();
        let (pending, void) = (count(State::Pending), count(State::Void));
        assert_eq!(
            (node.pending_inputs as usize, node.void_inputs as usize),
            (pending, void),
            "{name}"
        );
        let is_right = match (node.state, pending, void) {
            (State::Ready, 0, 0) => node.content().is_some(),
            (State::Void, 0, 0) => node.fault().is_some(),
            (State::Pending, 0, 0) => true,
            (state, _, _) if node.waiter_slot.is_some() || state == State::Ready => false,
            (state, 1.., 1..) if matches!(node.rule, Rule::Pass) => state == State::Pending,
            (state, _, _) => (state == State::Void) == (void > 0),
        };
        assert!(is_right, "{name} is {:?}, with {pending} pending and {void} void", node.state);
    }

    /// After a teardown. Whatever is cached must give way to one value as large as the `budget`.
    pub(super) fn audit_empty(&mut self, budget: usize) {
        assert!(self.is_idle() && self.inner_probes.is_empty());
        assert_eq!((self.nodes.len(), self.entries.len(), self.names.len()), (0, 0, 0));
        let content = Value::of(Type::Bytes, &b"filler"[..]).full_content();
        self.memory.keep(&Value::known(content, vec![0; budget].into()), false);
        self.sweep();
        assert_eq!(self.memory.weight(), 0, "something is kept that nothing reaches");
    }
}
