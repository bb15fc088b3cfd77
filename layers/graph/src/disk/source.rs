//! Input files whose bytes are left where they are until something needs them.
//!
//! Such a file may have changed by then, so it is hashed as it is read. If it has, its bytes count
//! as lost, and no job gets the new ones under the old checksum.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use ringport_common::sync::lock;

use super::stream;
use crate::data::{Buffer, ByChecksum, Checksum};
use crate::limits::{ENTRY_WEIGHT, HELD_BYTES, STREAMED};

/// A user's file, and the bytes that it was found to have.
pub(crate) struct SourceFile {
    pub(crate) path: PathBuf,
    pub(crate) checksum: Checksum,
    pub(crate) len: u64,
    /// The bytes, once they are kept in memory.
    held: OnceLock<Buffer>,
}

impl SourceFile {
    pub(crate) fn new(path: PathBuf, checksum: Checksum, len: u64) -> Arc<Self> {
        Arc::new(Self { path, checksum, len, held: OnceLock::new() })
    }

    /// Keeps the bytes in memory, so that they outlast a change to the file.
    fn hold(&self) {
        if self.held.get().is_none()
            && let Ok((checksum, buffer)) =
                stream::open(&self.path).and_then(|it| stream::snapshot(&it))
            && checksum == self.checksum
        {
            let _ = self.held.set(buffer);
        }
    }

    pub(crate) fn load(&self) -> Option<Buffer> {
        if let Some(held) = self.held.get() {
            return Some(held.clone());
        }
        let read = stream::snapshot(&self.open()?).inspect_err(|cause| self.warn_unreadable(cause));
        read.ok().filter(|it| self.confirm(it.0)).map(|it| it.1)
    }

    /// Writes the bytes into the empty file `to`. If they are gone it returns `false`, and leaves
    /// that empty.
    pub(crate) fn copy(&self, to: &File) -> io::Result<bool> {
        if let Some(held) = self.held.get() {
            return stream::write(held, to).map(|()| true);
        }
        let Some(file) = self.open() else { return Ok(false) };
        if self.confirm(stream::copy(&file, to)?.0) {
            Ok(true)
        } else {
            to.set_len(0).map(|()| false)
        }
    }

    fn open(&self) -> Option<File> {
        stream::open(&self.path).inspect_err(|cause| self.warn_unreadable(cause)).ok()
    }

    fn warn_unreadable(&self, cause: &io::Error) {
        tracing::warn!(file = ?self.path, %cause, "cannot read an input again");
    }

    fn confirm(&self, found: Checksum) -> bool {
        if found != self.checksum {
            tracing::warn!(file = ?self.path, "an input has changed since it was read");
        }
        found == self.checksum
    }
}

/// Keeps the bytes of as many of these files in memory as there is room for, the short ones first.
pub(crate) fn hold<'a>(files: impl IntoIterator<Item = &'a Arc<SourceFile>>) {
    let mut files: Vec<_> = files.into_iter().filter(|file| file.len <= STREAMED).collect();
    files.sort_by_key(|file| file.len);
    let mut total = 0;
    for file in files {
        total += file.len + ENTRY_WEIGHT as u64;
        if total > HELD_BYTES {
            break;
        }
        file.hold();
    }
}

/// The source files of a graph's items.
#[derive(Default)]
pub(crate) struct SourceFiles(Mutex<Registry>);

#[derive(Default)]
struct Registry {
    by_item: HashMap<Arc<str>, Vec<Arc<SourceFile>>, foldhash::fast::RandomState>,
    /// Made from `by_item` when it is first needed.
    by_checksum: Option<ByChecksum<Vec<Arc<SourceFile>>>>,
}

impl SourceFiles {
    /// Forgets the files of the items that are `removed`, or of all, and gives these items new ones.
    pub(crate) fn update(
        &self,
        removed: Option<&[&str]>,
        items: Vec<(Arc<str>, Vec<Arc<SourceFile>>)>,
    ) {
        let mut registry = lock(&self.0);
        registry.by_checksum = None;
        match removed {
            Some(names) => names.iter().for_each(|name| _ = registry.by_item.remove(*name)),
            None => registry.by_item.clear(),
        }
        for (name, files) in items {
            if files.is_empty() {
                registry.by_item.remove(&name)
            } else {
                registry.by_item.insert(name, files)
            };
        }
    }

    /// A few of the files that had the bytes of `checksum`.
    pub(crate) fn find(&self, checksum: &Checksum) -> Vec<Arc<SourceFile>> {
        const FEW: usize = 4;
        let Registry { by_item, by_checksum } = &mut *lock(&self.0);
        let by_checksum = by_checksum.get_or_insert_with(|| {
            let mut all = ByChecksum::<Vec<_>>::default();
            for file in by_item.values().flatten() {
                let equal = all.entry(file.checksum).or_default();
                equal.extend((equal.len() < FEW).then(|| Arc::clone(file)));
            }
            all
        });
        by_checksum.get(checksum).cloned().unwrap_or_default()
    }
}
