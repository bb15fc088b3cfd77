//! Status, worked out when it is asked for.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use ringport_wire::Result;

use super::Machine;
use super::catalog::Entry;
use super::job_table::JobClass;
use super::node::{NodeId, Rule, State};
use crate::data::{Checksum, Path};
use crate::limits::MAX_CAUSES;
use crate::operation::Action;
use crate::plan::Source;
use crate::status::{Cause, CellInfo, Stats, Status};

impl Machine {
    pub(crate) fn status(&self, cell: &str) -> Result<Status> {
        Ok(self.status_of(self.entries[self.entry(cell)?].node))
    }

    /// What the job of `cell` printed, for as long as that job is what its value rests on.
    pub(crate) fn log(&self, cell: &str) -> Result<Option<Arc<str>>> {
        let Entry { node, parts, .. } = &self.entries[self.entry(cell)?];
        let nodes = [node].into_iter().chain(parts).map(|&id| &self.nodes[id]);
        let mut with_code =
            nodes.filter(|node| matches!(node.rule, Rule::Work(_) | Rule::React(_)));
        Ok(with_code.next().and_then(|node| match node.fault() {
            Some(fault) => fault.log.clone(),
            None => node.content().and(node.key).and_then(|key| self.memory.log(&key)),
        }))
    }

    /// The key of the job that is running for `cell`.
    pub(crate) fn running_key(&self, cell: &str) -> Option<Checksum> {
        let Entry { node, parts, .. } = &self.entries[self.find(cell)?.0];
        let mut nodes = [node].into_iter().chain(parts).map(|&id| &self.nodes[id]);
        nodes.find(|node| node.is_transformer() && node.waiter_slot.is_some())?.key
    }

    /// The statistics, without the counts that the runner keeps.
    pub(crate) fn stats(&self) -> Stats {
        let (running, memory) =
            (self.job_table.count_running(JobClass::Heavy), self.memory.weight());
        Stats {
            cells: self.cells,
            pending: self.pending_transformers,
            running,
            memory,
            ..Stats::default()
        }
    }

    /// Every cell, in the order of the names.
    pub(crate) fn list(&self) -> Vec<CellInfo> {
        let (mut known, whole) = (HashMap::new(), Path::default());
        let describe = |(_, entry): (_, &Entry)| {
            let (definition, node) = (entry.definition.as_ref()?, &self.nodes[entry.node]);
            let status = match node.state {
                State::Void if !self.may_be_replaced(node.owner) => {
                    self.explain(self.some_root_causes(entry.node, &mut known), false)
                }
                _ => self.status_of(entry.node),
            };
            let wires = definition.wires(&whole).into_iter();
            let mut inputs: Vec<_> = wires
                .filter_map(|wire| match &wire.source {
                    Source::Cell(cell, path) => Some((cell.to_string(), path.to_string())),
                    Source::Member(cell, _) => Some((cell.to_string(), String::new())),
                    Source::Constant(_) => None,
                })
                .chain(self.passed_from(entry))
                .collect();
            inputs.sort();
            inputs.dedup();
            let is_running = node.waiter_slot.is_some()
                || matches!(&node.rule, Rule::React(reactor) if !reactor.is_free());
            Some(CellInfo {
                name: entry.name.to_string(),
                role: definition.role(),
                status,
                is_running,
                inputs,
            })
        };
        let mut cells: Vec<_> = self.entries.iter().filter_map(describe).collect();
        cells.sort_by(|a, b| a.name.cmp(&b.name));
        cells
    }

    /// For a subgraph's pin, the cell outside that it reads. For a macro, its subgraph's `result`.
    fn passed_from(&self, entry: &Entry) -> Option<(String, String)> {
        let node = &self.nodes[entry.node];
        let (Rule::Pass, [from, _gate]) = (&node.rule, &node.inputs[..]) else { return None };
        let from = &self.nodes[from.node];
        let cell = if entry.children.is_empty() { from.target? } else { from.owner };
        Some((self.entries[cell].name.to_string(), String::new()))
    }

    pub(super) fn status_of(&self, id: NodeId) -> Status {
        let node = &self.nodes[id];
        match (node.content(), node.state) {
            _ if self.may_be_replaced(node.owner) => Status::Pending,
            (Some(content), _) => Status::Ready(content.into()),
            (_, State::Void) => self.explain(&self.root_causes(id), true),
            _ => Status::Pending,
        }
    }

    /// The nodes upstream of `id`, itself included, that are void by their own doing.
    pub(super) fn root_causes(&self, id: NodeId) -> Vec<NodeId> {
        let (mut found, mut seen, mut stack) = (Vec::new(), HashSet::from([id]), vec![id]);
        while let Some(id) = stack.pop() {
            found.extend(self.nodes[id].fault().map(|_| id));
            stack.extend(self.void_inputs(id).filter(|&input| seen.insert(input)));
        }
        found
    }

    /// As [`Self::root_causes`], but at most [`MAX_CAUSES`] of them. `known` is shared between
    /// calls, so that a listing takes linear time.
    fn some_root_causes<'a>(
        &self,
        id: NodeId,
        known: &'a mut HashMap<NodeId, Vec<NodeId>>,
    ) -> &'a [NodeId] {
        let mut stack = vec![id];
        while let Some(&id) = stack.last() {
            let waiting = stack.len();
            if !known.contains_key(&id) {
                stack.extend(self.void_inputs(id).filter(|input| !known.contains_key(input)));
                if stack.len() > waiting {
                    continue;
                }
                let upstream = self.void_inputs(id).flat_map(|input| known[&input].iter().copied());
                let mut roots: Vec<_> =
                    upstream.chain(self.nodes[id].fault().map(|_| id)).collect();
                roots.sort();
                roots.dedup();
                roots.truncate(MAX_CAUSES);
                known.insert(id, roots);
            }
            stack.pop();
        }
        &known[&id]
    }

    fn void_inputs(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        let inputs = self.nodes[id].inputs.iter().map(|edge| edge.node);
        inputs.filter(|&input| self.nodes[input].state == State::Void)
    }

    fn explain(&self, root_causes: &[NodeId], with_logs: bool) -> Status {
        let mut root_causes = root_causes.to_vec();
        root_causes.sort_by_key(|&id| &self.entries[self.nodes[id].owner].name);
        let causes =
            root_causes.iter().take(MAX_CAUSES).filter_map(|&id| self.cause(id, with_logs));
        let mut causes: Vec<_> = causes.collect();
        causes.sort_by(|a, b| (&a.cell, &a.message).cmp(&(&b.cell, &b.message)));
        causes.dedup();
        Status::Void(causes)
    }

    fn cause(&self, id: NodeId, with_log: bool) -> Option<Cause> {
        let node = &self.nodes[id];
        let fault = node.fault()?;
        let mut message = fault.message.clone();
        if let (Some(target), Rule::Read(operation), false) =
            (node.target, &node.rule, node.is_probe)
            && let Action::Read(read) = &operation.action
        {
            message = format!("reading `{}{}`: {message}", self.entries[target].name, read.path);
        }
        let log = fault.log.as_deref().filter(|_| with_log).unwrap_or_default().into();
        Some(Cause {
            cell: self.entries[node.owner].name.to_string(),
            reason: fault.reason,
            message,
            log,
        })
    }
}
