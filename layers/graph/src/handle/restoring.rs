//! Applying a plan, and giving its new cells what the journal says that they were set to.

use std::mem;
use std::sync::Arc;

use ringport_common::sync::lock;
use ringport_wire::Result;

use super::Graph;
use crate::data::{Content, Path, first_release};
use crate::machine::{Machine, Removal, Write};
use crate::plan::Plan;
use crate::store::Journal;

impl Graph {
    pub(super) fn restructure(&self, mut plan: Plan, removal: Removal<'_>) -> Result<()> {
        let core = self.core();
        let sources =
            plan.items.iter_mut().map(|it| (Arc::clone(&it.name), mem::take(&mut it.sources)));
        let sources = sources.collect();
        // The files are registered under the lock, so before any job can ask for their bytes.
        let apply = |machine: &mut Machine, plan| {
            machine
                .apply(plan, removal)
                .map(|()| core.runner.store.sources.update(removal.names(), sources))
        };
        let mut editing = lock(&core.editing);
        let Some(journal) = &mut *editing else {
            return core.act(|state| apply(&mut state.machine, plan));
        };
        let (mut outdated, writes) = compare(journal, &plan, &lock(&core.state).machine);
        let first = |cell: &str| plan.get(cell)?.definition.authority()?.1.map(Content::from);
        let firsts: Vec<_> = writes.iter().map(|write| first(&write.cell)).collect();
        // Both are one step, so no job starts on a first value that was overwritten long ago.
        core.act(|state| apply(&mut state.machine, plan).map(|()| state.machine.write(&writes)))?;
        writes.iter().zip(firsts).for_each(|(write, first)| journal.rebase(&write.cell, first));
        // A cell that is merely absent from the plan stays in the journal, since the plan may be
        // from a file that was read while half saved.
        if let Removal::These(cells) = removal {
            outdated.extend(cells.iter().map(|&cell| cell.to_owned()));
        }
        journal.forget(outdated);
        Ok(())
    }

    /// Call this before `content` is written to the file that gives `cell` its first value. Else a
    /// later edit would be lost in a crash, since the file would seem to have been edited by hand.
    pub(crate) fn note_write_back(&self, cell: &str, content: Content) -> Result<()> {
        lock(&self.core().editing)
            .as_mut()
            .map_or(Ok(()), |journal| journal.note_write_back(cell, content))
    }

    /// Whether the first value of `cell` is the last that the journal has seen go to its file.
    pub(crate) fn starts_with_write_back(&self, cell: &str) -> bool {
        let editing = lock(&self.core().editing);
        let entry = editing.as_ref().and_then(|journal| journal.entry(cell));
        entry.is_some_and(|it| it.first.is_some() && it.first == it.written_back[1])
    }
}

/// The cells whose journal entries the plan overrules with a new first value, and the writes that
/// restore the other new cells.
fn compare(journal: &Journal, plan: &Plan, machine: &Machine) -> (Vec<String>, Vec<Write>) {
    let (mut outdated, mut writes) = (Vec::new(), Vec::new());
    for (cell, entry) in journal.cells() {
        let Some(item) = plan.get(cell) else { continue };
        let (defined, is_new) = (item.definition.authority(), machine.authority(cell).is_err());
        let holds = defined.is_some_and(|(kind, first)| {
            let first = first.map(Content::from);
            let was_written_back = is_new && first.is_some() && entry.written_back.contains(&first);
            let is_from_first_release = || {
                let old = item.definition.first_value().map(first_release::as_it_made);
                is_new
                    && old.is_some_and(|old| old.is_ok_and(|it| Some(it.content()) == entry.first))
            };
            kind == entry.kind
                && (first == entry.first || was_written_back || is_from_first_release())
        });
        if !holds {
            outdated.push(cell.to_owned());
        } else if is_new {
            let (content, value) = (entry.content, entry.content.and_then(|it| journal.value(it)));
            writes.push(Write {
                cell: cell.into(),
                content: content.map(Into::into),
                value,
                changed: vec![Path::default()],
            });
        }
    }
    (outdated, writes)
}
