//! Setting several cells as one change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use ringport_common::sync::lock;
use ringport_ipc::wait::block_on;
use ringport_wire::{Code, Deadline, Error, Result};

use super::Graph;
use super::driver::{Core, State};
use crate::data::{Change, Checksum, Draft, FullContent, Value, split_accessor};
use crate::machine::{Authority, Probe, Write};
use crate::status::Status;
use crate::store::{Journal, JournalEntry, JournalFrame};

/// Changes to cells that [`Graph::commit`] makes all at once, or not at all. No job and no reader
/// sees some of them without the rest.
///
/// ```
/// use ringport_graph::{Cell, Edit, Graph};
///
/// let graph = Graph::new();
/// graph.add("from", Cell::with(10))?;
/// graph.add("to", Cell::with(0))?;
/// let seen = graph.get("from")?.checksum();
/// let transfer = Edit::new().set("from", 7).set("to", 3).only_if("from", seen);
/// graph.commit(transfer.clone())?;
/// assert_eq!(graph.get("to")?, 3.into());
/// assert!(graph.commit(transfer).is_err()); // `from` has changed since it was read.
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Edit {
    pub(crate) changes: Vec<(String, Change)>,
    pub(crate) conditions: Vec<(String, Option<Checksum>)>,
}

impl Edit {
    /// An edit that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// As [`Graph::set`].
    pub fn set(self, accessor: &str, value: impl Into<Value>) -> Self {
        self.with(accessor, Change::Value(value.into()))
    }

    /// Sets `accessor` to what a person has typed. For a whole cell, `text` is parsed as its type.
    ///
    /// At a path it is JSON if it parses as that, and otherwise a string. In place of a string, a
    /// number or a boolean is a string too, so that `3.10` stays as it is.
    pub fn set_text(self, accessor: &str, text: &str) -> Self {
        self.with(accessor, Change::Text(text.into()))
    }

    /// As [`Graph::set_checksum`].
    pub fn set_checksum(self, accessor: &str, checksum: Checksum) -> Self {
        self.with(accessor, Change::Checksum(checksum))
    }

    /// As [`Graph::unset`].
    pub fn unset(self, accessor: &str) -> Self {
        self.with(accessor, Change::Unset)
    }

    /// Refuses the edit with [`Code::Conflict`] unless `accessor` has this checksum, or is void for
    /// `None`. If it is pending, the commit waits for it.
    pub fn only_if(mut self, accessor: &str, checksum: impl Into<Option<Checksum>>) -> Self {
        self.conditions.push((accessor.into(), checksum.into()));
        self
    }

    fn with(mut self, accessor: &str, change: Change) -> Self {
        self.changes.push((accessor.into(), change));
        self
    }
}

/// Who makes an edit: their rights, and when they stop waiting for its conditions.
pub(crate) struct Editor<'a> {
    pub(crate) is_admin: bool,
    /// Polled while a condition is pending. An error ends the commit. If it returns `None`, it must
    /// fire the waker once it has an error.
    pub(crate) poll_abort: &'a mut dyn FnMut(&Waker) -> Option<Error>,
}

impl Graph {
    /// Makes an edit. When this returns, every cell that it affects is pending or up to date.
    pub fn commit(&self, edit: Edit) -> Result<()> {
        self.commit_as(&edit, Editor { is_admin: true, poll_abort: &mut |_| None })
    }

    pub(crate) fn commit_as(&self, edit: &Edit, editor: Editor<'_>) -> Result<()> {
        let core = self.core();
        let conditions = Conditions::new(core, edit)?;
        loop {
            let settled = block_on(Deadline::Never, |waker| {
                let verdict = conditions.poll(&mut lock(&core.state), waker);
                verdict.or_else(|| (editor.poll_abort)(waker?).map(Err))
            });
            settled.transpose()?;
            // Other editors and plans are kept out. A reactor is not: if it edits one of the cells
            // meanwhile, the loop goes round again.
            let mut editing = lock(&core.editing);
            // An edit that is refused must not reach the journal, where a crash would leave it.
            if conditions.poll(&mut lock(&core.state), None).transpose()?.is_none() {
                continue;
            }
            let (bases, writes) = draft(core, edit, editor.is_admin)?;
            let apply = || {
                core.act(|state| {
                    let is_current = |(write, base): (&Write, &Authority)| {
                        state.machine.authority(&write.cell).is_ok_and(|now| now == *base)
                    };
                    writes.iter().zip(&bases).all(is_current).then_some(())?;
                    Some(conditions.poll(state, None)?.map(|()| state.machine.write(&writes)))
                })
                .transpose()
            };
            let committed = match &mut *editing {
                Some(journal) => journal.append(frame(core, journal, &bases, &writes)?, apply),
                None => apply(),
            };
            if committed?.is_some() {
                return Ok(());
            }
        }
    }
}

/// The journal's frame for these writes.
fn frame(
    core: &Core,
    journal: &Journal,
    bases: &[Authority],
    writes: &[Write],
) -> Result<JournalFrame> {
    let mut frame = JournalFrame::default();
    for (&Authority { kind, first, .. }, Write { cell, content, value, .. }) in
        bases.iter().zip(writes)
    {
        let load = |part: FullContent| match value {
            Some(value) if value.checksum() == part.checksum => Ok(value.clone()),
            Some(value) => value.carried(part).or_else(|_| core.load(part)),
            None => core.load(part),
        };
        let entry = JournalEntry {
            kind,
            first: first.map(Into::into),
            content: content.map(Into::into),
            written_back: journal.written_back(cell),
        };
        journal.add(&mut frame, cell, entry, &load)?;
    }
    Ok(frame)
}

/// The new value of each cell, and what it was made from.
fn draft(core: &Core, edit: &Edit, is_admin: bool) -> Result<(Vec<Authority>, Vec<Write>)> {
    let mut drafts = BTreeMap::new();
    let load = |content| core.load(content);
    for (accessor, change) in &edit.changes {
        let (cell, path) = split_accessor(accessor)?;
        if !drafts.contains_key(cell) {
            let base = lock(&core.state).machine.authority(cell)?;
            drafts.insert(cell, (base, Draft::new(base.kind, base.content)));
        }
        if !is_admin {
            lock(&core.state).machine.check_writable(cell, &path)?;
            if let Change::Checksum(_) = change {
                return Err(Error::new(Code::Denied, "only an admin may set a cell by checksum"));
            }
        }
        let made =
            drafts.get_mut(cell).map_or(Ok(()), |(_, draft)| draft.change(&path, change, &load));
        made.map_err(|error| error.context(format!("cannot set `{accessor:.200}`")))?;
    }
    let finish = |(cell, (base, draft)): (&str, (Authority, Draft))| {
        let (content, value, changed) = draft.finish()?;
        // To take an element out of an array moves the later ones, which may make one a script.
        if !is_admin {
            changed.iter().try_for_each(|it| lock(&core.state).machine.check_writable(cell, it))?;
        }
        Ok((base, Write { cell: cell.into(), content, value, changed }))
    };
    drafts.into_iter().map(finish).collect()
}

/// The conditions of an edit, each with a probe on its accessor.
struct Conditions<'a> {
    core: &'a Arc<Core>,
    wanted: &'a [(String, Option<Checksum>)],
    probes: Vec<Probe>,
}

impl<'a> Conditions<'a> {
    fn new(core: &'a Arc<Core>, edit: &'a Edit) -> Result<Self> {
        let mut conditions = Self { core, wanted: &edit.conditions, probes: Vec::new() };
        for (accessor, _) in &edit.conditions {
            conditions.probes.push(core.act(|state| state.machine.probe(accessor, false))?);
        }
        Ok(conditions)
    }

    /// Whether every condition holds, or `None` while one is pending.
    fn poll(&self, state: &mut State, waker: Option<&Waker>) -> Option<Result<()>> {
        for (&probe, (accessor, wanted)) in self.probes.iter().zip(self.wanted) {
            let found = match state.machine.probe_status(probe) {
                Status::Ready(content) => Some(content.checksum),
                Status::Void(_) => None,
                Status::Pending => {
                    if let Some(waker) = waker {
                        state.register_waker(probe, waker, false);
                    }
                    return None;
                }
            };
            if found != *wanted {
                let now =
                    found.map_or("is void".into(), |found| format!("has the checksum {found}"));
                let message = format!("nothing was set, since `{accessor}` has changed: it {now}");
                return Some(Err(Error::new(Code::Conflict, message)));
            }
        }
        Some(Ok(()))
    }
}

impl Drop for Conditions<'_> {
    fn drop(&mut self) {
        for &probe in &self.probes {
            self.core.act(|state| state.release(probe));
        }
    }
}
