//! The thread of a mount.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ringport_common::sync::lock;
use ringport_wire::{Error, Result};

use super::changes::{ChangeCollector, PathWatcher, PendingChanges};
use super::outputs::{Output, state_folder};
use super::{GraphFile, Notice, export, listing};
use crate::data::invalid;
use crate::handle::{ContentWatch, Graph};
use crate::plan::Plan;
use crate::status::{Reason, Status};

/// The state of a mount's thread, which reads changed files and writes changed outputs.
pub(super) struct MountThread {
    graph: Graph,
    file: GraphFile,
    collector: Arc<ChangeCollector>,
    watcher: PathWatcher,
    /// The outputs, by cell. One with no watch is written as soon as it is ready, changed or not.
    outputs: BTreeMap<String, (Output, Option<ContentWatch>)>,
    /// While the edited graph file has a mistake, the files that only the edited version names.
    /// They are followed too, since the mistake may be in one of them.
    awaited: BTreeSet<PathBuf>,
    /// The last trouble with each path, which is not told again.
    troubles: BTreeMap<PathBuf, String>,
    observer: Box<dyn Fn(Notice<'_>) + Send>,
}

impl MountThread {
    pub(super) fn new(
        graph: Graph,
        file: GraphFile,
        collector: Arc<ChangeCollector>,
        observer: Box<dyn Fn(Notice<'_>) + Send>,
    ) -> Result<Self> {
        check_state(&graph, &file)?;
        let mut watcher = PathWatcher::new(&collector, &file.files.folder)?;
        watcher.follow(file.files.paths())?;
        graph.replace(file.plan())?;
        let (outputs, awaited, troubles) = Default::default();
        let mut mount_thread =
            Self { graph, file, collector, watcher, outputs, awaited, troubles, observer };
        mount_thread.renew_outputs();
        mount_thread.note_files();
        // A journal may have restored a value that is older than an edit made since the last run.
        for (cell, (output, _)) in &mut mount_thread.outputs {
            if mount_thread.file.files.is_two_way(cell)
                && !mount_thread.graph.starts_with_write_back(cell)
            {
                let (known, _) = output.last_written.load()?;
                let on_disk = &mount_thread.file.files.inputs[cell].on_disk.listing;
                if !known.is_empty() && !listing::has_same_bytes(&known, on_disk) {
                    reset(&mount_thread.graph, &mount_thread.file, cell)?;
                }
            }
        }
        Ok(mount_thread)
    }

    pub(super) fn run(mut self) {
        while let Some(PendingChanges { paths, mut cells, flushes }) = self.collector.wait() {
            if !paths.is_empty() {
                self.read(&paths);
            }
            for cell in paths.iter().filter_map(|path| self.file.files.outputs.get(path)) {
                self.outputs.entry(cell.clone()).and_modify(|output| output.1 = None);
                cells.insert(cell.clone());
            }
            if !flushes.is_empty() {
                cells.extend(self.outputs.keys().cloned());
            }
            cells.iter().for_each(|cell| self.write(cell));
        }
        self.file.files.hashes.save();
    }

    /// Keeps what the graph and its exports may need of the files as they have just been read.
    fn note_files(&self) {
        self.file.hold_inputs();
        *lock(&self.graph.core().exporter) = Some(export::exporter(&self.file.files));
    }

    /// Takes everything that has changed as one change to the graph.
    fn read(&mut self, paths: &BTreeSet<PathBuf>) {
        let graph_folder = self.file.files.folder.clone();
        let renewed = self.watcher.renew(paths);
        self.report_trouble(&graph_folder, renewed.err());

        let (mut edited, mut taken) = (Vec::new(), BTreeSet::new());
        for path in paths {
            for cell in self.file.files.cells_reading(path) {
                let refreshed = self.file.refresh(&cell);
                if let Ok(Some(is_as_first)) = refreshed {
                    edited.push((cell.clone(), is_as_first));
                    taken.insert(path.clone());
                } else if refreshed.is_ok()
                    && matches!(self.graph.status(&cell), Ok(Status::Void(_)))
                {
                    // A job may have looked for its bytes in the middle of a save that changed nothing.
                    let _ = self
                        .graph
                        .core()
                        .act(|it| it.machine.retry(Some(&cell), |why| why == Reason::Lost));
                }
                let kept = format!("`{cell}` keeps its value");
                self.report_trouble(path, refreshed.err().map(|error| error.context(kept)));
            }
        }
        let is_part = |path| self.file.files.parts.contains(path) || self.awaited.contains(path);
        if paths.iter().any(is_part) && self.reload() {
            taken.insert(self.file.files.graph_file.clone());
        }
        if !edited.is_empty() {
            let applied = self.apply(&edited);
            self.report_trouble(&graph_folder, applied.err());
        }
        if !taken.is_empty() {
            self.note_files();
        }
        taken
            .iter()
            .for_each(|it| (self.observer)(Notice::Read { path: self.file.files.shorten(it) }));
    }

    fn apply(&self, edited: &[(String, bool)]) -> Result<()> {
        let mut plan = Plan::new();
        let mut items = edited.iter().filter_map(|(cell, _)| self.file.plan.get(cell));
        items.try_for_each(|item| plan.insert(item.clone()))?;
        self.graph.apply(plan)?;
        // To go back to the first value is no change to the plan, but the cell may have moved on.
        let mut returned = edited.iter().filter(|(_, is_as_first)| *is_as_first);
        returned.try_for_each(|(cell, _)| reset(&self.graph, &self.file, cell))
    }

    /// Reads the graph file again, and returns whether that changed the graph.
    fn reload(&mut self) -> bool {
        let (reread, named) = self.file.reread();
        let taken = reread.and_then(|file| {
            check_state(&self.graph, &file)?;
            let has_changed = !file.has_same_graph(&self.file);
            if has_changed {
                self.graph.replace(file.plan())?;
            }
            self.file = file;
            Ok(has_changed)
        });
        let followed = self.file.files.paths();
        self.awaited = named.keys().filter(|path| !followed.contains_key(*path)).cloned().collect();
        self.troubles.retain(|path, _| followed.contains_key(path));
        let watched = self.watcher.follow(named.into_iter().chain(followed).collect());
        let has_changed = matches!(taken, Ok(true));
        if has_changed {
            self.renew_outputs();
        }
        let mistake = taken.err().map(|error| error.context("the last good graph goes on"));
        self.report_trouble(&self.file.files.graph_file.clone(), mistake.or(watched.err()));
        has_changed
    }

    fn renew_outputs(&mut self) {
        let mut old = std::mem::take(&mut self.outputs);
        for new in self.file.outputs(&self.graph) {
            let old = old.remove(&new.cell).map(|it| it.0).filter(|old| old.path == new.path);
            self.collector.waker(&new.cell).wake();
            self.outputs.insert(new.cell.clone(), (old.unwrap_or(new), None));
        }
    }

    /// Writes the newest state of `cell`, or arranges to be woken when there is a new one.
    fn write(&mut self, cell: &str) {
        let Some((output, watch)) = self.outputs.get_mut(cell) else { return };
        if watch.is_none() {
            *watch = ContentWatch::new(&self.graph, cell).ok();
        }
        let waker = self.collector.waker(cell);
        let Some(state) = watch.as_mut().and_then(|it| it.poll(Some(&waker))) else { return };
        // Only a poll that finds nothing leaves the waker in place.
        waker.wake();
        if let Ok(content) = state {
            let is_two_way = self.file.files.is_two_way(cell);
            let noted =
                if is_two_way { self.graph.note_write_back(cell, content.into()) } else { Ok(()) };
            let written =
                noted.and_then(|()| self.file.write(&self.graph, output, content, &self.observer));
            // A two-way file's troubles as an input are kept under its path, so these need another
            // key.
            let subject = output.path.join(cell);
            self.report_trouble(&subject, written.err());
        }
    }

    /// Tells the observer of a trouble with `subject`, unless it is the same as the last one.
    fn report_trouble(&mut self, subject: &Path, trouble: Option<Error>) {
        let Some(error) = trouble else { return drop(self.troubles.remove(subject)) };
        let last = self.troubles.insert(subject.into(), error.message().into());
        if last.as_deref() != Some(error.message()) {
            (self.observer)(Notice::Trouble(&error));
        }
    }
}

/// Sets `cell` to its first value.
fn reset(graph: &Graph, file: &GraphFile, cell: &str) -> Result<()> {
    let first = file.plan.get(cell).and_then(|item| item.definition.first_value());
    let first = first.map_or_else(|| file.files.inputs[cell].saved_value(), |it| Ok(it.clone()))?;
    graph.set(cell, first)
}

/// Refuses an input folder that holds the state folder. Every job would change that input, and so
/// start another.
fn check_state(graph: &Graph, file: &GraphFile) -> Result<()> {
    let Some(state) = state_folder(graph) else { return Ok(()) };
    let input =
        file.files.input_affected_by(&state, None, false).filter(|input| state.starts_with(input));
    match input.and_then(|input| file.files.cells_reading(input).pop()) {
        Some(cell) => Err(invalid(format!(
            "the state folder `{}` is in the folder that `{cell}` reads; put it elsewhere, or `exclude` it",
            state.display()
        ))),
        None => Ok(()),
    }
}
