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
use super::data::{Buffer, Checksum, Manifest, Type, Value};
use super::job::Product;
use super::remote::Peers;
use super::status::Fault;

/// The levels of the store. They are asked in the order of the fields, and what a later one has is
/// copied into the folder.
#[derive(Default)]
pub(super) struct Store {
    pub(super) folder: Option<Folder>,
    #[cfg(feature = "redis")]
    pub(super) shared: Option<RedisCache>,
    /// Peers are asked only for bytes. To get a result from one, it is sent the job.
    pub(super) peers: Peers,
}

/// A level that other machines use too.
trait SharedCache {
    fn recall(&self, key: &Checksum) -> Option<StoredOutcome>;
    /// Whether it is working, and has no outcome for `key`.
    fn lacks(&self, key: &Checksum) -> bool;
    fn load(&self, checksum: &Checksum) -> Option<Buffer>;
    fn save(&self, key: &Checksum, outcome: &StoredOutcome, value: Option<&Value>);
}

impl Store {
    /// Whether there is any level that keeps results.
    pub(super) fn exists(&self) -> bool {
        self.folder.is_some() || self.shared().is_some()
    }

    /// The bytes of `checksum`, and whether the folder has them.
    pub(super) fn load(&self, checksum: &Checksum) -> Option<(Buffer, bool)> {
        if let Some(buffer) = self.folder.as_ref().and_then(|folder| folder.load(checksum)) {
            return Some((buffer, true));
        }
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
            if let Some(shared) = self.shared() {
                catch_up(shared, folder, key, &outcome);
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
    pub(super) fn save(&self, key: &Checksum, product: &Product) -> bool {
        let outcome = StoredOutcome::Made(product.content, product.log.clone());
        if let Some(shared) = self.shared() {
            shared.save(key, &outcome, product.value.as_ref());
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
            shared.save(key, &outcome, None);
        }
    }

    fn shared(&self) -> Option<&dyn SharedCache> {
        #[cfg(feature = "redis")]
        return self.shared.as_ref().map(|shared| shared as _);
        #[cfg(not(feature = "redis"))]
        None
    }
}

/// Shares a result that was computed while there was no sharing, or that has been evicted.
fn catch_up(shared: &dyn SharedCache, folder: &Folder, key: &Checksum, outcome: &StoredOutcome) {
    let load =
        |content: super::Content| Some(Value::known(content, folder.load(&content.checksum)?));
    if let StoredOutcome::Made(content, _) = outcome
        && shared.lacks(key)
        && let Some(value) = load(*content)
    {
        let members = (value.kind() == Type::Deep).then(|| Manifest::of(&value).ok()).flatten();
        let members = members.into_iter().flatten().filter_map(|member| load(member.1));
        shared.save(key, outcome, Some(&value.carrying(members)));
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
