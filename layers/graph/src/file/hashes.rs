//! The checksums of files that have been read before, so that an unchanged one is not read again.
//!
//! A file counts as unchanged while it has the same inode, size and times. No program can set a
//! change time back. The table is only a cache: on any error it is empty, or is not saved.

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::hash::BuildHasher;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use ringport_common::change_time::is_settled;
use ringport_common::sync::lock;

use super::writing::write_whole;
use crate::data::{Checksum, Type};
use crate::limits::STREAMED;

const FORMAT: &[u8] = b"ringport graph hashes 1\n";
/// Bytes in a saved entry: its key, its metadata, its facts and its checksum.
const ENTRY: usize = 8 + 5 * 8 + 8 + 32;
/// Entries that may go unused, beyond as many as are used, before they are dropped.
const SLACK: usize = 10_000;

/// What is known of a file's bytes.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Known {
    pub(super) checksum: Checksum,
    /// A bit for each type that they are a value of as they stand, and [`Self::RECORDED`].
    pub(super) facts: u64,
}

impl Known {
    /// The fact that the file is an output, whose record has this checksum.
    pub(super) const RECORDED: u64 = 1 << 63;

    /// The fact that the bytes are a value of this type.
    pub(super) fn fits(kind: Type) -> u64 {
        1 << kind as u8
    }

    pub(super) fn has(&self, fact: u64) -> bool {
        self.facts & fact != 0
    }
}

/// The metadata that tell whether a file has changed.
fn version(file: &Metadata) -> [u64; 5] {
    let nanoseconds =
        |seconds: i64, rest: i64| seconds.wrapping_mul(1_000_000_000).wrapping_add(rest) as u64;
    let (modified, changed) = (
        nanoseconds(file.mtime(), file.mtime_nsec()),
        nanoseconds(file.ctime(), file.ctime_nsec()),
    );
    [file.dev(), file.ino(), file.len(), modified, changed]
}

struct Entry {
    version: [u64; 5],
    known: Known,
    is_used: bool,
}

/// A clone shares the table.
#[derive(Clone, Default)]
pub(super) struct Hashes(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    /// Where it is saved.
    file: Option<PathBuf>,
    /// By a hash of the path. Two paths with one hash only push each other out.
    entries: HashMap<u64, Entry, foldhash::fast::RandomState>,
    has_changed: bool,
}

fn key(path: &Path) -> u64 {
    foldhash::quality::FixedState::default().hash_one(path.as_os_str().as_bytes())
}

impl Hashes {
    /// The table that the state folder has for a graph file.
    pub(super) fn load(state: &Path, graph_file: &Path) -> Self {
        let file =
            state.join(format!("hashes/{}", Checksum::of(graph_file.as_os_str().as_bytes())));
        let bytes = fs::read(&file).unwrap_or_default();
        let body = bytes.strip_prefix(FORMAT).and_then(<[u8]>::split_first_chunk);
        let body = body.filter(|(checksum, body)| *checksum == Checksum::of(body).as_bytes());
        let entry = |bytes: &[u8; ENTRY]| {
            let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
            let checksum = Checksum::from_bytes(*bytes.last_chunk().expect("an entry is longer"));
            let known = Known { checksum, facts: word(6) };
            (word(0), Entry { version: [1, 2, 3, 4, 5].map(word), known, is_used: false })
        };
        let entries = body.map_or(&[][..], |it| it.1.as_chunks().0).iter().map(entry).collect();
        Self(Arc::new(Mutex::new(Table { file: Some(file), entries, has_changed: false })))
    }

    /// What is known of the file at `path`, which now has this metadata.
    pub(super) fn get(&self, path: &Path, file: &Metadata) -> Option<Known> {
        let mut table = lock(&self.0);
        let entry = table.entries.get_mut(&key(path)).filter(|it| it.version == version(file))?;
        entry.is_used = true;
        Some(entry.known)
    }

    /// Notes what was found in a file that had this metadata before it was read from `start` on.
    ///
    /// A file that had only just changed is left out, since a further change might not show.
    pub(super) fn note(&self, path: &Path, file: &Metadata, start: SystemTime, known: Known) {
        if is_settled((file.ctime(), file.ctime_nsec()), start) {
            let mut table = lock(&self.0);
            let old = table
                .entries
                .insert(key(path), Entry { version: version(file), known, is_used: true });
            table.has_changed |=
                old.is_none_or(|old| (old.version, old.known) != (version(file), known));
        }
    }

    /// Saves the table if it has changed, and the state folder is there.
    pub(super) fn save(&self) {
        let Table { file, entries, has_changed } = &mut *lock(&self.0);
        let has_state = |file: &&PathBuf| file.ancestors().nth(2).is_some_and(Path::is_dir);
        let Some(file) = file.as_ref().filter(|_| *has_changed).filter(has_state) else { return };
        if entries.len() > 2 * entries.values().filter(|it| it.is_used).count() + SLACK {
            entries.retain(|_, it| it.is_used || it.version[2] > STREAMED);
        }
        let mut body = Vec::with_capacity(entries.len() * ENTRY);
        for (key, Entry { version, known, .. }) in entries {
            for word in [key].into_iter().chain(&*version).chain([&known.facts]) {
                body.extend_from_slice(&word.to_le_bytes());
            }
            body.extend_from_slice(known.checksum.as_bytes());
        }
        *has_changed =
            write_whole(file, &[FORMAT, Checksum::of(&body).as_bytes(), &body].concat()).is_err();
    }
}
