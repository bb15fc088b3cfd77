//! The levels of the store that are outside memory.
//!
//! Each is a cache: it may lose anything, and nothing that it gives is believed until its checksum
//! has been checked. A level that fails says so once, and work goes on without it.

mod folder;
mod journal;
mod record;
#[cfg(feature = "redis")]
mod redis;
mod trimming;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub(super) use self::folder::Folder;
pub(super) use self::journal::{Frame, Journal, Setting};
pub(super) use self::record::Record;
#[cfg(feature = "redis")]
pub use self::redis::Redis;
#[cfg(feature = "redis")]
pub(super) use self::redis::Shared;
use super::data::{Buffer, Checksum, Manifest, Type, Value};
use super::job::Product;
use super::remote::Peers;
use super::status::Fault;

/// They are asked in this order, and what a later one has is copied into the folder.
#[derive(Default)]
pub(super) struct Store {
    pub(super) folder: Option<Folder>,
    #[cfg(feature = "redis")]
    pub(super) shared: Option<Shared>,
    /// They have bytes only. For a result, one is sent the job.
    pub(super) peers: Peers,
}

/// A level that other machines use too.
trait Level {
    fn recall(&self, key: &Checksum) -> Option<Record>;
    /// Whether it is working, and has no outcome for `key`.
    fn lacks(&self, key: &Checksum) -> bool;
    fn load(&self, checksum: &Checksum) -> Option<Buffer>;
    fn save(&self, key: &Checksum, record: &Record, value: Option<&Value>);
}

impl Store {
    /// Whether it keeps results.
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
        is_wanted: &dyn Fn(&Record) -> bool,
    ) -> Option<Record> {
        if let Some(folder) = &self.folder
            && let Some(record) = folder.recall(key).filter(is_wanted)
        {
            self.shared().into_iter().for_each(|shared| catch_up(shared, folder, key, &record));
            return Some(record);
        }
        let record = self.shared()?.recall(key).filter(is_wanted)?;
        self.folder.iter().for_each(|folder| _ = folder.record(key, &record));
        Some(record)
    }

    /// Stores the result of `key`, and returns whether the folder has its bytes.
    pub(super) fn save(&self, key: &Checksum, product: &Product) -> bool {
        let record = Record::Made(product.content, product.log.clone());
        self.shared()
            .into_iter()
            .for_each(|shared| shared.save(key, &record, product.value.as_ref()));
        let Some(folder) = &self.folder else { return false };
        // The bytes go first, so that a result is never on record without them.
        let mut buffers = product.value.iter().flat_map(Value::buffers);
        buffers.all(|(checksum, buffer)| folder.save(checksum, buffer))
            && folder.record(key, &record)
    }

    pub(super) fn save_failure(&self, key: &Checksum, fault: &Arc<Fault>, is_shared: bool) {
        let record = Record::Failed(Arc::clone(fault));
        self.folder.iter().for_each(|folder| _ = folder.record(key, &record));
        self.shared()
            .filter(|_| is_shared)
            .into_iter()
            .for_each(|shared| shared.save(key, &record, None));
    }

    fn shared(&self) -> Option<&dyn Level> {
        #[cfg(feature = "redis")]
        return self.shared.as_ref().map(|shared| shared as _);
        #[cfg(not(feature = "redis"))]
        None
    }
}

/// Shares a result that was computed while there was no sharing, or that has been evicted.
fn catch_up(shared: &dyn Level, folder: &Folder, key: &Checksum, record: &Record) {
    let load =
        |content: super::Content| Some(Value::known(content, folder.load(&content.checksum)?));
    if let Record::Made(content, _) = record
        && shared.lacks(key)
        && let Some(value) = load(*content)
    {
        let members = (value.kind() == Type::Deep).then(|| Manifest::of(&value).ok()).flatten();
        let members = members.into_iter().flatten().filter_map(|member| load(member.1));
        shared.save(key, record, Some(&value.carrying(members)));
    }
}

/// Keeps a level that keeps failing from filling the log.
#[derive(Default)]
struct Complaint(AtomicBool);

impl Complaint {
    fn is_first(&self) -> bool {
        !self.0.swap(true, Relaxed)
    }
}
