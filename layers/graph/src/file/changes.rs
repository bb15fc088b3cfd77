//! Learning that a path has changed, and waiting for that with no polling.
//!
//! Folders are watched, never files: an editor that saves by rename replaces the file.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Wake, Waker};
use std::time::Instant;

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use ringport_common::sync::lock;
use ringport_ipc::host::{ReservedStdio, SignalMask};
use ringport_wire::{Code, Error, Result};

use super::inputs::overlapping;
use crate::disk::{Filter, Found, links, walk};
use crate::limits::{MOUNT_DELAY, MOUNT_MAX_DELAY, MOUNT_WRITE_DELAY};

/// What has happened since the last look. Each set is bounded by what is followed.
#[derive(Default)]
pub(super) struct PendingChanges {
    pub(super) paths: BTreeSet<PathBuf>,
    pub(super) cells: BTreeSet<String>,
    /// Each is dropped once every output that is ready has been written.
    pub(super) flushes: Vec<Sender<()>>,
}

/// Collects changes to paths and cells from other threads, until the mount's thread takes them.
#[derive(Default)]
pub(super) struct ChangeCollector {
    state: Mutex<State>,
    wakeup: Condvar,
}

#[derive(Default)]
struct State {
    /// Each place where a change can be seen, and the followed paths that lead there.
    places: BTreeMap<PathBuf, BTreeSet<PathBuf>>,
    pending: PendingChanges,
    /// When the first of the paths changed, and when they are to be handed over.
    burst: Option<(Instant, Instant)>,
    is_closed: bool,
}

impl ChangeCollector {
    /// Waits for changes, or gives `None` once it is closed. Paths come when their saves seem
    /// whole.
    pub(super) fn wait(&self) -> Option<PendingChanges> {
        let mut state = lock(&self.state);
        while !state.is_closed {
            let left = state.burst.map(|(_, due)| due.saturating_duration_since(Instant::now()));
            if left.is_some_and(|left| left.is_zero()) {
                state.burst = None;
                return Some(mem::take(&mut state.pending));
            }
            if !state.pending.cells.is_empty() || !state.pending.flushes.is_empty() {
                return Some(PendingChanges {
                    cells: mem::take(&mut state.pending.cells),
                    flushes: mem::take(&mut state.pending.flushes),
                    ..PendingChanges::default()
                });
            }
            state = match left {
                Some(left) => {
                    self.wakeup.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner).0
                }
                None => self.wakeup.wait(state).unwrap_or_else(PoisonError::into_inner),
            };
        }
        None
    }

    pub(super) fn close(&self) {
        let mut state = lock(&self.state);
        state.is_closed = true;
        state.pending.flushes.clear();
        self.wakeup.notify_one();
    }

    /// Asks for the outputs to be written. The receiver is disconnected once they are.
    pub(super) fn flush(&self) -> Receiver<()> {
        let (sender, receiver) = mpsc::channel();
        lock(&self.state).pending.flushes.push(sender);
        self.wakeup.notify_one();
        receiver
    }

    /// A waker that reports `cell` as changed.
    pub(super) fn waker(self: &Arc<Self>, cell: &str) -> Waker {
        Arc::new(CellWaker(Arc::clone(self), cell.into())).into()
    }

    fn receive(&self, event: notify::Result<Event>) {
        let quiet = match event.as_ref().map(|event| event.kind) {
            Ok(EventKind::Access(AccessKind::Close(AccessMode::Write))) => MOUNT_DELAY,
            Ok(EventKind::Access(_)) => return,
            Ok(EventKind::Modify(ModifyKind::Data(_))) => MOUNT_WRITE_DELAY,
            _ => MOUNT_DELAY,
        };
        let state = &mut *lock(&self.state);
        let changed: Vec<_> = match &event {
            Ok(event) if !event.need_rescan() => {
                let places = event.paths.iter().flat_map(|path| overlapping(&state.places, path));
                places.flat_map(|place| place.1).collect()
            }
            // Events were lost, so anything may have changed.
            _ => state.places.values().flatten().collect(),
        };
        if !changed.is_empty() {
            state.pending.paths.extend(changed.into_iter().cloned());
            let now = Instant::now();
            let start = state.burst.map_or(now, |burst| burst.0);
            state.burst = Some((start, (now + quiet).min(start + MOUNT_MAX_DELAY)));
            self.wakeup.notify_one();
        }
    }
}

struct CellWaker(Arc<ChangeCollector>, String);

impl Wake for CellWaker {
    fn wake(self: Arc<Self>) {
        lock(&self.0.state).pending.cells.insert(self.1.clone());
        self.0.wakeup.notify_one();
    }
}

/// The inotify watches on the folders around the followed paths.
pub(super) struct PathWatcher {
    watcher: RecommendedWatcher,
    collector: Arc<ChangeCollector>,
    /// Below this, every folder on the way to a path is watched, since it may be replaced.
    graph_folder: PathBuf,
    /// Each path that is followed, and the folders that are watched for it.
    followed: BTreeMap<PathBuf, BTreeSet<PathBuf>>,
    /// What counts below each of those paths.
    filters: BTreeMap<PathBuf, Vec<Filter>>,
}

impl PathWatcher {
    pub(super) fn new(collector: &Arc<ChangeCollector>, graph_folder: &Path) -> Result<Self> {
        let receiver = Arc::clone(collector);
        // The watcher opens descriptors, and starts a thread that inherits the mask.
        let (_reserved, _blocked) = (ReservedStdio::hold(), SignalMask::block_all());
        let watcher = notify::recommended_watcher(move |event| receiver.receive(event))
            .map_err(|cause| refusal(graph_folder, &cause))?;
        Ok(Self {
            watcher,
            collector: Arc::clone(collector),
            graph_folder: graph_folder.into(),
            followed: BTreeMap::new(),
            filters: BTreeMap::new(),
        })
    }

    /// Follows these paths and no others. A new one is reported as changed, since it was read
    /// before it was watched.
    pub(super) fn follow(&mut self, filters: BTreeMap<PathBuf, Vec<Filter>>) -> Result<()> {
        let paths: BTreeSet<_> = filters.keys().cloned().collect();
        let mut unused = BTreeSet::new();
        self.followed.retain(|path, folders| {
            if !paths.contains(path) {
                unused.append(folders);
            }
            paths.contains(path)
        });
        self.followed.values().flatten().for_each(|folder| _ = unused.remove(folder));
        unused.iter().for_each(|folder| _ = self.watcher.unwatch(folder));
        lock(&self.collector.state).places.retain(|_, leading| {
            leading.retain(|path| paths.contains(path));
            !leading.is_empty()
        });

        let new =
            paths.into_iter().filter(|path| self.filters.get(path) != filters.get(path)).collect();
        self.filters = filters;
        let renewed = self.renew(&new);
        let mut state = lock(&self.collector.state);
        if !new.is_empty() {
            state.pending.paths.extend(new);
            state.burst.get_or_insert((Instant::now(), Instant::now()));
        }
        renewed
    }

    /// Watches whichever folders are now around and in these paths. Call it before reading them.
    pub(super) fn renew(&mut self, paths: &BTreeSet<PathBuf>) -> Result<()> {
        let (mut watched, mut outcome) = (BTreeSet::new(), Ok(()));
        for path in paths {
            let mut folders = BTreeSet::new();
            let mut watch = |folder: &Path| {
                folders.insert(folder.to_owned());
                if watched.insert(folder.to_owned())
                    && let Err(cause) = self.watcher.watch(folder, RecursiveMode::NonRecursive)
                    && folder.is_dir()
                {
                    outcome = Err(refusal(folder, &cause));
                }
            };
            let follow = |link: &Path, watch: &mut dyn FnMut(&Path)| {
                let links::Route { links, end } = links::route(link);
                for place in links.into_iter().chain([end]) {
                    let around = folders_around(&place, &self.graph_folder);
                    lock(&self.collector.state)
                        .places
                        .entry(place)
                        .or_default()
                        .insert(path.clone());
                    around.iter().for_each(|folder| watch(folder));
                }
            };
            follow(path, &mut watch);
            for filter in self.filters.get(path).into_iter().flatten().filter(|_| path.is_dir()) {
                // Whoever reads the folder reports what stops this.
                let _ = walk(path, filter, |found| {
                    match found {
                        Found::Folder(folder) => watch(folder),
                        // A link to a folder around it is not a part of the input, and nor is that folder.
                        Found::Link(link)
                            if link.canonicalize().is_ok_and(|it| link.starts_with(it)) => {}
                        Found::Link(link) => follow(link, &mut watch),
                        _ => {}
                    }
                    Ok(())
                });
            }
            self.followed.insert(path.clone(), folders);
        }
        outcome
    }
}

/// The folders to watch for a change to `place`. They go from the top down, so that a folder which
/// appears meanwhile is seen.
fn folders_around(place: &Path, graph_folder: &Path) -> Vec<PathBuf> {
    let above: Vec<_> = place.ancestors().skip(1).collect();
    let top = above.iter().position(|it| *it == graph_folder);
    let top = top.or_else(|| above.iter().position(|it| it.is_dir())).unwrap_or(0);
    above.iter().take(top + 1).rev().map(|it| it.to_path_buf()).collect()
}

fn refusal(folder: &Path, cause: &notify::Error) -> Error {
    let cure = "check its permissions, and the limits in /proc/sys/fs/inotify";
    Error::new(Code::System, format!("cannot watch `{}`: {cause}; {cure}", folder.display()))
}
