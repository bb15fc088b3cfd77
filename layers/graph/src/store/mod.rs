//! The levels of the store that are outside memory.
//!
//! Each is a cache: it may lose anything, and nothing that it gives is believed until its checksum
//! has been checked. A level that fails says so once, and work goes on without it.

mod folder;
mod journal;
mod outcome;
#[cfg(feature = "redis")]
mod redis;
mod trimming;

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub(super) use self::folder::Folder;
pub(super) use self::journal::{Journal, JournalEntry, JournalFrame};
pub(super) use self::outcome::StoredOutcome;
#[cfg(feature = "redis")]
pub use self::redis::Redis;
#[cfg(feature = "redis")]
pub(super) use self::redis::RedisCache;
use super::data::{Buffer, Checksum, FullContent, Manifest, Type, Value};
use super::disk::{SourceFiles, stream};
use super::job::Product;
use super::limits::MAX_SHARED;
use super::remote::Peers;
use super::status::Fault;

/// The levels of the store. They are asked in the order of the fields, and what a later one has is
/// copied into the folder.
#[derive(Default)]
pub(super) struct Store {
    /// The input files whose bytes are not in memory. They are not copied into the folder.
    pub(super) sources: SourceFiles,
    pub(super) folder: Option<Folder>,
    #[cfg(feature = "redis")]
    pub(super) shared: Option<RedisCache>,
    pub(super) peers: Peers,
}

type LoadBuffer<'a> = &'a dyn Fn(&Checksum) -> Option<Buffer>;

/// A level that other machines use too.
trait SharedCache {
    fn recall(&self, key: &Checksum) -> Option<StoredOutcome>;
    /// Whether it is working, and has no outcome for `key`.
    fn lacks(&self, key: &Checksum) -> bool;
    fn load(&self, checksum: &Checksum) -> Option<Buffer>;
    /// Writes an outcome, after those of these buffers that `load` gives.
    fn save(
        &self,
        key: &Checksum,
        outcome: &StoredOutcome,
        buffers: &[Checksum],
        load: LoadBuffer<'_>,
    );
}

impl Store {
    /// Whether there is any level that keeps results.
    pub(super) fn exists(&self) -> bool {
        self.folder.is_some() || self.shared().is_some() || !self.peers.is_empty()
    }

    /// The bytes of `checksum`, and whether a file on this machine has them.
    pub(super) fn load(&self, checksum: &Checksum) -> Option<(Buffer, bool)> {
        self.load_from_disk(checksum)
            .map(|buffer| (buffer, true))
            .or_else(|| self.load_from_afar(checksum))
    }

    pub(super) fn load_from_disk(&self, checksum: &Checksum) -> Option<Buffer> {
        let stored = self.folder.as_ref().and_then(|folder| folder.load(checksum));
        stored.or_else(|| self.sources.find(checksum).iter().find_map(|file| file.load()))
    }

    pub(super) fn len_on_disk(&self, checksum: &Checksum) -> Option<u64> {
        let source = self.sources.find(checksum).first().map(|file| file.len);
        source.or_else(|| self.folder.as_ref()?.len_of(checksum))
    }

    /// Writes the bytes of `checksum` into an empty file, and returns whether they were found.
    pub(super) fn copy(&self, checksum: &Checksum, to: &File) -> io::Result<bool> {
        for source in self.sources.find(checksum) {
            if source.copy(to)? {
                return Ok(true);
            }
        }
        if self.folder.as_ref().map_or(Ok(false), |folder| folder.copy(checksum, to))? {
            return Ok(true);
        }
        self.load_from_afar(checksum)
            .map_or(Ok(false), |it| stream::write(&it.0, to).map(|()| true))
    }

    fn load_from_afar(&self, checksum: &Checksum) -> Option<(Buffer, bool)> {
        let buffer = self.shared().and_then(|shared| shared.load(checksum));
        let buffer = buffer.or_else(|| self.peers.fetch(checksum))?;
        let is_saved = self.folder.iter().any(|folder| folder.save(checksum, &buffer));
        Some((buffer, is_saved))
    }

    pub(super) fn recall(
        &self,
        key: &Checksum,
        is_wanted: &dyn Fn(&StoredOutcome) -> bool,
    ) -> Option<StoredOutcome> {
        if let Some(folder) = &self.folder
            && let Some(outcome) = folder.recall(key).filter(is_wanted)
        {
            // It may have been computed while there was no sharing, or have been evicted since.
            if let StoredOutcome::Made { content, .. } = outcome
                && self.shared().is_some_and(|shared| shared.lacks(key))
                && let Some(buffer) = self.load_to_share(&content.checksum)
            {
                self.share(key, &outcome, &Value::known(content, buffer), true);
            }
            return Some(outcome);
        }
        let outcome = self.shared()?.recall(key).filter(is_wanted)?;
        if let Some(folder) = &self.folder {
            folder.save_outcome(key, &outcome);
        }
        Some(outcome)
    }

    /// Stores the result of `key`, and returns whether the folder has its bytes.
    pub(super) fn save(&self, key: &Checksum, product: &Product, is_of_script: bool) -> bool {
        let outcome = StoredOutcome::Made {
            content: product.content,
            log: product.log.clone(),
            has_modes: is_of_script,
        };
        if let Some(value) = &product.value {
            self.share(key, &outcome, value, is_of_script);
        } else if let Some(shared) = self.shared() {
            shared.save(key, &outcome, &[], &|_| None);
        }
        let Some(folder) = &self.folder else { return false };
        // The bytes go first, so that a result is never stored without them.
        let mut buffers = product.value.iter().flat_map(Value::buffers);
        buffers.all(|(checksum, buffer)| folder.save(checksum, buffer))
            && folder.save_outcome(key, &outcome)
    }

    pub(super) fn save_failure(&self, key: &Checksum, fault: &Arc<Fault>, is_shared: bool) {
        let outcome = StoredOutcome::Failed(Arc::clone(fault));
        if let Some(folder) = &self.folder {
            folder.save_outcome(key, &outcome);
        }
        if let Some(shared) = self.shared().filter(|_| is_shared) {
            shared.save(key, &outcome, &[], &|_| None);
        }
    }

    /// Writes an outcome and its value to the shared cache. With `all_members`, those that the value
    /// does not carry come from the folder.
    fn share(&self, key: &Checksum, outcome: &StoredOutcome, value: &Value, all_members: bool) {
        let Some(shared) = self.shared() else { return };
        let mut buffers: Vec<_> = value.buffers().map(|buffer| *buffer.0).collect();
        if all_members && value.kind() == Type::Deep {
            buffers
                .extend(Manifest::of(value).into_iter().flatten().map(|member| member.1.checksum));
            buffers.sort_unstable();
            buffers.dedup();
        }
        shared.save(key, outcome, &buffers, &|&checksum| match value
            .carried(FullContent::new(Type::Bytes, checksum))
        {
            _ if checksum == value.checksum() => Some(value.buffer().clone()),
            Ok(member) => Some(member.buffer().clone()),
            Err(_) => self.load_to_share(&checksum),
        });
    }

    /// The folder's bytes of `checksum`, unless they are too long for the shared cache.
    fn load_to_share(&self, checksum: &Checksum) -> Option<Buffer> {
        let fits =
            |folder: &&Folder| folder.len_of(checksum).is_some_and(|len| len <= MAX_SHARED as u64);
        self.folder.as_ref().filter(fits)?.load(checksum)
    }

    fn shared(&self) -> Option<&dyn SharedCache> {
        #[cfg(feature = "redis")]
        return self.shared.as_ref().map(|shared| shared as _);
        #[cfg(not(feature = "redis"))]
        None
    }
}

/// Keeps a level that keeps failing from filling the log.
#[derive(Default)]
struct WarnOnce(AtomicBool);

impl WarnOnce {
    fn is_first(&self) -> bool {
        !self.0.swap(true, Relaxed)
    }
}
