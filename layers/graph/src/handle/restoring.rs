//! Applying a plan, and giving its new cells what the journal says that they were set to.

use ringport_common::sync::lock;
use ringport_wire::Result;

use super::Graph;
use crate::data::{Content, Path};
use crate::machine::{Machine, Removal, Write};
use crate::plan::Plan;
use crate::store::Journal;

impl Graph {
    pub(super) fn restructure(&self, plan: Plan, removal: Removal<'_>) -> Result<()> {
        let core = self.core();
        let mut editing = lock(&core.editing);
        let Some(journal) = &mut *editing else {
            return core.act(|state| state.machine.apply(plan, removal));
        };
        let (mut outdated, writes) = compare(journal, &plan, &lock(&core.state).machine);
        let first = |cell: &str| plan.get(cell)?.definition.authority()?.1;
        let firsts: Vec<_> = writes.iter().map(|write| first(&write.cell)).collect();
        // Both are one step, so no job starts on a first value that was overwritten long ago.
        core.act(|state| {
            state.machine.apply(plan, removal).map(|()| state.machine.write(&writes))
        })?;
        writes.iter().zip(firsts).for_each(|(write, first)| journal.rebase(&write.cell, first));
        // What a plan only lacks is kept: that may be a file which was read while half saved.
        if let Removal::These(cells) = removal {
            outdated.extend(cells.iter().map(|&cell| cell.to_owned()));
        }
        journal.forget(outdated);
        Ok(())
    }

    /// Call this before `content` is written to the file that gives `cell` its first value. Else a
    /// later edit would be lost in a crash, since the file would seem to have been edited by hand.
    pub(crate) fn echo(&self, cell: &str, content: Content) -> Result<()> {
        lock(&self.core().editing).as_mut().map_or(Ok(()), |journal| journal.echo(cell, content))
    }

    /// Whether the first value of `cell` is the last that the journal has seen go to its file.
    pub(crate) fn starts_with_echo(&self, cell: &str) -> bool {
        let editing = lock(&self.core().editing);
        let setting = editing.as_ref().and_then(|journal| journal.setting(cell));
        setting.is_some_and(|it| it.first.is_some() && it.first == it.echoes[1])
    }
}

/// The cells whose settings the plan overrules by a newer first value, and the settings to restore.
fn compare(journal: &Journal, plan: &Plan, machine: &Machine) -> (Vec<String>, Vec<Write>) {
    let (mut outdated, mut writes) = (Vec::new(), Vec::new());
    for (cell, setting) in journal.cells() {
        let Some(item) = plan.get(cell) else { continue };
        let (defined, is_new) = (item.definition.authority(), machine.authority(cell).is_err());
        let holds = defined.is_some_and(|(kind, first)| {
            let is_echo = is_new && first.is_some() && setting.echoes.contains(&first);
            kind == setting.kind && (first == setting.first || is_echo)
        });
        if !holds {
            outdated.push(cell.to_owned());
        } else if is_new {
            let (content, value) =
                (setting.content, setting.content.and_then(|it| journal.value(it)));
            writes.push(Write {
                cell: cell.into(),
                content,
                value,
                changed: vec![Path::default()],
            });
        }
    }
    (outdated, writes)
}
