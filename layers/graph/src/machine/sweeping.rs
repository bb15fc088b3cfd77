//! What the graph can reach.

use std::sync::Arc;

use super::Machine;
use super::memory::Mark;
use super::node::{Node, NodeResult, Rule};
use crate::data::{Buffer, ByChecksum, Checksum, FullContent, Value};

impl Machine {
    /// The bytes of `checksum`, if they are in memory.
    pub(crate) fn buffer(&self, checksum: &Checksum) -> Option<Buffer> {
        self.memory.buffer(checksum)
    }

    /// The outcome of `key` and its log, if they are in memory.
    pub(crate) fn recall(&mut self, key: &Checksum) -> Option<(NodeResult, Option<Arc<str>>)> {
        Some((self.memory.recall(key)?, self.memory.log(key)))
    }

    /// Offers the outcome of a job that belongs to no cell to the cache.
    pub(crate) fn remember(&mut self, key: Checksum, result: NodeResult, log: Option<Arc<str>>) {
        self.memory.remember(key, result, log);
        self.sweep_if_due();
    }

    /// Offers `value` to the cache.
    pub(crate) fn keep(&mut self, value: &Value, is_saved: bool) {
        self.memory.keep(value, is_saved);
        self.sweep_if_due();
    }

    /// Holds the bytes of `checksum` as `buffer` from now on, if it holds them.
    pub(crate) fn replace_buffer(&mut self, checksum: &Checksum, buffer: Buffer) {
        self.memory.replace_buffer(checksum, buffer);
    }

    /// The values and the keys that are in use, for a store outside memory to keep.
    pub(crate) fn roots(&self) -> (Vec<FullContent>, Vec<Checksum>) {
        let nodes = || self.nodes.iter().map(|(_, node)| node);
        let inputs =
            self.job_table.running_jobs().iter().flat_map(|running| running.inputs.iter().copied());
        (
            nodes().flat_map(held).chain(inputs).collect(),
            nodes().filter_map(|node| node.key).collect(),
        )
    }

    pub(super) fn sweep_if_due(&mut self) {
        if self.memory.is_due() {
            self.sweep();
        }
    }

    pub(super) fn sweep(&mut self) {
        let mut deep = ByChecksum::default();
        for (_, node) in self.nodes.iter() {
            let mark = if matches!(node.rule, Rule::Load) { Mark::Pinned } else { Mark::Reached };
            held(node).for_each(|content| self.memory.mark(content, mark, &mut deep));
            if let Some(key) = &node.key {
                self.memory.mark_result(key);
            }
        }
        for &input in self.job_table.running_jobs().iter().flat_map(|running| &running.inputs) {
            self.memory.mark(input, Mark::Reached, &mut deep);
        }
        self.memory.sweep(self.nodes.len());
    }
}

/// The values that a node keeps alive. A pending node keeps its last value too: most turn out to
/// keep it.
fn held(node: &Node) -> impl Iterator<Item = FullContent> {
    let own = match &node.rule {
        Rule::Given(given) => given.as_deref().copied(),
        Rule::React(reactor) => reactor.outputs(),
        _ => None,
    };
    node.last.iter().flatten().copied().chain(own)
}
