//! Keeping the folder within its budget.
//!
//! To know its size takes a scan, and a running total would need a lock between processes. So each
//! write asks for a scan at random instead, with odds that give one scan for every eighth of the
//! budget written.

use std::collections::HashSet;
use std::fs::{self, DirEntry, Metadata};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use ringport_common::sync::lock;

use super::Folder;
use super::folder::{BUFFERS, INCOMING, RESULTS, RUNS, UNFINISHED};
use crate::data::{Checksum, FullContent, Manifest, Type};

/// Bytes that a file takes at least.
const BLOCK: u64 = 4096;
/// The age at which an unfinished file is taken for one that a killed process left.
const ABANDONED: Duration = Duration::from_secs(3600);

impl Folder {
    /// Notes a write of `len` bytes, which may make a trim due. The file's name is the random
    /// number.
    pub(super) fn note_write(&self, name: &Checksum, len: u64) {
        if name.sample() % (self.budget / 8).max(1) < len.max(BLOCK) {
            self.needs_trim.store(true, Relaxed);
        }
    }

    /// Whether to call [`Self::trim`]. It says yes to one caller.
    pub(crate) fn take_trim_request(&self) -> bool {
        self.needs_trim.load(Relaxed) && self.needs_trim.swap(false, Relaxed)
    }

    /// If the folder is over its budget, removes the oldest files that these roots do not reach,
    /// until a quarter of the budget is free.
    pub(crate) fn trim(&self, roots: impl FnOnce() -> (Vec<FullContent>, Vec<Checksum>)) {
        for (entry, file) in files(&self.root.join(INCOMING)) {
            let is_old = modified(&file).elapsed().is_ok_and(|age| age > ABANDONED);
            if is_old && entry.file_name().to_string_lossy().starts_with(UNFINISHED) {
                let _ = fs::remove_file(entry.path());
            }
        }
        let mut stored = Vec::new();
        for part in [BUFFERS, RESULTS, RUNS] {
            for (entry, file) in
                files(&self.root.join(part)).flat_map(|(shard, _)| files(&shard.path()))
            {
                let name = entry.file_name().to_string_lossy().parse::<Checksum>().ok();
                stored.extend(
                    name.map(|name| (modified(&file), name, file.len().max(BLOCK), entry.path())),
                );
            }
        }
        let mut size: u64 = stored.iter().map(|file| file.2).sum();
        if size <= self.budget {
            return;
        }
        // A claim ends only once the machine has the result, so the claims are looked at first.
        let claimed: Vec<_> = lock(&self.claimed)
            .iter()
            .filter(|it| it.1.strong_count() > 0)
            .map(|it| it.0)
            .collect();
        let mut live = self.reachable(roots());
        live.extend(claimed);
        stored.sort();
        for (.., len, path) in stored.iter().filter(|file| !live.contains(&file.1)) {
            if size > self.budget / 4 * 3 && fs::remove_file(path).is_ok() {
                size -= len;
            }
        }
    }

    /// The names of the files that hold these values, their members and these keys' outcomes.
    fn reachable(&self, (values, keys): (Vec<FullContent>, Vec<Checksum>)) -> HashSet<Checksum> {
        let deep: HashSet<_> = values.iter().filter(|value| value.kind == Type::Deep).collect();
        let manifests =
            deep.into_iter().filter_map(|deep| Manifest::parse(&self.load(&deep.checksum)?).ok());
        let values = values.iter().copied().chain(manifests.flatten().map(|member| member.1));
        values.map(|value| value.checksum).chain(keys).collect()
    }
}

/// Whatever can be listed: another process may be removing files too.
fn files(folder: &Path) -> impl Iterator<Item = (DirEntry, Metadata)> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.metadata().ok().map(|metadata| (entry, metadata)))
}

fn modified(file: &Metadata) -> SystemTime {
    file.modified().unwrap_or(SystemTime::UNIX_EPOCH)
}
