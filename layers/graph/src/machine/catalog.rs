//! Named items: adding, changing and removing them, all at once or not at all.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use ringport_wire::{Code, Error, Result};
use smallvec::SmallVec;

use super::Machine;
use super::arena::Id;
use super::check::nearest;
use super::lowering::StructuredParts;
use super::node::NodeId;
use crate::data::invalid;
use crate::plan::{Definition, Name, Plan};
use crate::status::{Fault, Reason};

pub(super) type EntryId = Id<Entry>;

/// One named item of the graph, and the nodes that it is made of.
pub(super) struct Entry {
    pub(super) name: Name,
    /// `None` once the item is removed. The entry stays for as long as a probe looks at it.
    pub(super) definition: Option<Definition>,
    /// The node that holds the item's value. It outlives every change of definition, so its readers
    /// need no rewiring.
    pub(super) node: NodeId,
    /// The item's other nodes. For a macro, its pins come first and then the node that expands it.
    pub(super) parts: SmallVec<[NodeId; 2]>,
    pub(super) structured: Option<Box<StructuredParts>>,
    /// The accessors of paths in it, which may be wired to its parts.
    pub(super) path_readers: BTreeSet<NodeId>,
    /// A macro's subgraph.
    pub(super) children: Vec<EntryId>,
}

/// Which items are removed when a plan is applied.
#[derive(Clone, Copy)]
pub(crate) enum Removal<'a> {
    These(&'a [&'a str]),
    AllElse,
}

impl<'a> Removal<'a> {
    /// The items that go, or `None` if all do that the plan does not have.
    pub(crate) fn names(self) -> Option<&'a [&'a str]> {
        if let Self::These(names) = self { Some(names) } else { None }
    }
}

impl Machine {
    /// Adds the items of `plan`, or changes those of their names. An equal one is not disturbed.
    pub(crate) fn apply(&mut self, plan: Plan, removal: Removal<'_>) -> Result<()> {
        let removed = match removal {
            Removal::These(names) => names.iter().map(|name| self.own_entry(name)).collect(),
            Removal::AllElse => {
                let is_else = |entry: &Entry| {
                    entry.definition.is_some()
                        && !entry.name.contains('/')
                        && plan.get(&entry.name).is_none()
                };
                Ok(self
                    .entries
                    .iter()
                    .filter(|(_, entry)| is_else(entry))
                    .map(|(id, _)| id)
                    .collect())
            }
        };
        self.restructure(plan, removed?, None)?;
        self.epoch += 1;
        self.propagate();
        Ok(())
    }

    /// Removes everything, and cancels every job. The machine is idle when those have finished.
    pub(crate) fn tear_down(&mut self) {
        self.apply(Plan::new(), Removal::AllElse).expect("nothing is left to read them");
        self.job_table.cancel_orphans();
    }

    pub(super) fn find(&self, name: &str) -> Option<(EntryId, &Definition)> {
        let id = *self.names.get(name)?;
        Some((id, self.entries[id].definition.as_ref()?))
    }

    pub(super) fn entry(&self, name: &str) -> Result<EntryId> {
        self.find(name).map(|(id, _)| id).ok_or_else(|| {
            let known = self.entries.iter().filter(|(_, entry)| entry.definition.is_some());
            let hint = nearest(name, known.map(|(_, entry)| &*entry.name));
            Error::new(Code::NotFound, format!("there is no cell `{name:.200}`{hint}"))
        })
    }

    /// An entry that no macro has made.
    pub(super) fn own_entry(&self, name: &str) -> Result<EntryId> {
        let id = self.entry(name)?;
        match name.rsplit_once('/') {
            Some((owner, _)) => Err(invalid(format!("`{name}` belongs to the macro `{owner}`"))),
            None => Ok(id),
        }
    }

    /// Checks `plan`, applies it and removes the entries `removed`. `parent` is the macro whose
    /// subgraph the plan is. Returns the entries of the plan's items. The caller propagates.
    pub(super) fn restructure(
        &mut self,
        plan: Plan,
        removed: BTreeSet<EntryId>,
        parent: Option<EntryId>,
    ) -> Result<Vec<EntryId>> {
        let is_new = |name: &str, new| self.find(name).is_none_or(|(_, old)| old != new);
        let differs: Vec<_> =
            plan.items.iter().map(|it| is_new(&it.name, &it.definition)).collect();
        self.check(&plan, &differs, &removed)?;

        let (mut all, mut rebuilt, mut old_parts) = (Vec::new(), Vec::new(), Vec::new());
        let mut removed: Vec<_> = removed.into_iter().collect();
        for (item, differs) in plan.items.into_iter().zip(differs) {
            let id =
                self.names.get(&item.name).copied().unwrap_or_else(|| self.new_entry(item.name));
            all.push(id);
            if differs {
                rebuilt.push((id, self.carry_over(id, &item.definition)));
                self.unwire_entry(id, Some(item.definition), &mut old_parts, &mut removed);
            }
        }
        let mut gone = Vec::new();
        while let Some(id) = removed.pop() {
            self.unwire_entry(id, None, &mut old_parts, &mut removed);
            self.wire_void(
                self.entries[id].node,
                Fault::new(Reason::Removed, "it has been removed"),
            );
            gone.push(id);
        }

        // Items read each other in any order, so all that can be read exists before any is wired.
        rebuilt.iter().for_each(|&(id, _)| self.prepare(id));
        rebuilt
            .iter()
            .map(|it| it.0)
            .chain(gone.iter().copied())
            .for_each(|id| self.rebind_readers(id));
        rebuilt.into_iter().for_each(|(id, given)| self.lower(id, given, parent));
        old_parts.into_iter().for_each(|node| self.free_node(node));
        gone.into_iter().for_each(|id| self.free_if_unused(id));
        // Probes into subgraphs may have been waiting for a macro that has been removed.
        self.changed_probes.extend(&self.inner_probes);
        Ok(all)
    }

    fn new_entry(&mut self, name: Name) -> EntryId {
        let node = self.new_node(self.entries.next_id());
        let (parts, path_readers, children) = Default::default();
        let entry = Entry {
            name: Arc::clone(&name),
            definition: None,
            node,
            parts,
            structured: None,
            path_readers,
            children,
        };
        let id = self.entries.insert(entry);
        self.names.insert(name, id);
        id
    }

    /// Unwires an entry and gives it `definition`. Its parts are added to `old_parts`, and its
    /// subgraph to `removed`.
    fn unwire_entry(
        &mut self,
        id: EntryId,
        definition: Option<Definition>,
        old_parts: &mut Vec<NodeId>,
        removed: &mut Vec<EntryId>,
    ) {
        let entry = &mut self.entries[id];
        self.cells += definition.iter().count();
        self.cells -= mem::replace(&mut entry.definition, definition).iter().count();
        entry.structured = None;
        removed.append(&mut entry.children);
        let (node, parts) = (entry.node, mem::take(&mut entry.parts));
        self.unwire(node);
        parts.iter().for_each(|&part| self.unbind(part));
        old_parts.extend(parts);
    }

    /// Frees an entry if it is removed and nothing looks at it.
    pub(super) fn free_if_unused(&mut self, id: EntryId) {
        let Entry { definition, node, .. } = &self.entries[id];
        if definition.is_none() && self.nodes[*node].readers.is_empty() {
            let entry = self.entries.remove(id);
            self.names.remove(&entry.name);
            self.unwire(entry.node);
            self.free_node(entry.node);
        }
    }
}
