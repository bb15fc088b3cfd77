//! Readers from outside the graph.
//!
//! A probe is an accessor like any other, so a read by path is cached, is spared edits elsewhere,
//! and recovers lost bytes just as a transformer's pin does.

use ringport_wire::Result;

use super::Machine;
use super::node::{NodeId, Rule};
use crate::data::{FullContent, Value, split_accessor};
use crate::operation::Read;
use crate::status::Status;

/// A reader of one accessor from outside the graph. It must be given to [`Machine::release`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Probe(pub(super) NodeId);

impl Machine {
    /// Starts to look at `accessor`. One that `loads` is ready only with the bytes in memory.
    pub(crate) fn probe(&mut self, accessor: &str, loads: bool) -> Result<Probe> {
        let (cell, path) = split_accessor(accessor)?;
        let target = self.entry(cell)?;
        let [accessor, probe] = [(); 2].map(|()| self.new_node(target));
        (self.nodes[accessor].is_probe, self.nodes[probe].is_probe) = (true, true);
        self.bind_to(accessor, target, Read { path, ..Read::default() });
        self.wire(probe, if loads { Rule::Load } else { Rule::Pass }, &[accessor]);
        self.inner_probes.extend(cell.contains('/').then_some(Probe(probe)));
        self.propagate();
        Ok(Probe(probe))
    }

    pub(crate) fn release(&mut self, Probe(probe): Probe) {
        let (accessor, target) = (self.nodes[probe].inputs[0].node, self.nodes[probe].owner);
        for node in [probe, accessor] {
            self.unbind(node);
            self.free_node(node);
        }
        self.inner_probes.remove(&Probe(probe));
        self.free_if_unused(target);
    }

    pub(crate) fn probe_status(&self, probe: Probe) -> Status {
        self.status_of(probe.0)
    }

    pub(crate) fn probe_content(&self, probe: Probe) -> Option<FullContent> {
        self.nodes[probe.0].content()
    }

    /// The value of a probe that loads, if it is ready.
    pub(crate) fn value(&self, probe: Probe) -> Option<Value> {
        let content = self.nodes[probe.0].content()?;
        Some(Value::known(content, self.buffer(&content.checksum)?))
    }

    /// Whether the causes of void probes may have changed since this was last asked.
    pub(crate) fn take_causes_stale(&mut self) -> bool {
        std::mem::take(&mut self.are_causes_stale)
    }

    /// The next probe that may have become ready or void. It may have been released since.
    pub(crate) fn poll_changed_probe(&mut self) -> Option<Probe> {
        self.changed_probes.pop()
    }
}
