//! Where one job finds bytes and outcomes: in memory, and then in the store.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use crate::data::{Buffer, Checksum};
use crate::disk::stream;
use crate::job::Outcome;
use crate::pins::Storage;
use crate::store::{Store, StoredOutcome};

/// What a job can use of the machine's memory.
pub(crate) trait Memory: Sync {
    fn buffer(&self, checksum: &Checksum) -> Option<Buffer>;

    fn outcome(&self, _key: &Checksum) -> Option<StoredOutcome> {
        None
    }

    /// Called with the outcome of a computation, before any equal job may go on.
    fn remember(&self, _key: &Checksum, _outcome: &Outcome) {}
}

impl<F: Fn(&Checksum) -> Option<Buffer> + Sync> Memory for F {
    fn buffer(&self, checksum: &Checksum) -> Option<Buffer> {
        self(checksum)
    }
}

pub(super) struct JobStorage<'a> {
    pub(super) memory: &'a dyn Memory,
    pub(super) store: &'a Store,
    /// While this lives, no trim removes the files that the job has put in the folder.
    pub(super) claim: OnceLock<Arc<()>>,
}

impl Storage for JobStorage<'_> {
    fn find(&self, checksum: &Checksum) -> Option<Buffer> {
        self.memory.buffer(checksum).or_else(|| Some(self.store.load(checksum)?.0))
    }

    fn len_on_disk(&self, checksum: &Checksum) -> Option<u64> {
        self.store.len_on_disk(checksum)
    }

    fn copy(&self, checksum: &Checksum, to: &File) -> io::Result<bool> {
        match self.memory.buffer(checksum) {
            Some(buffer) => stream::write(&buffer, to).map(|()| true),
            None => self.store.copy(checksum, to),
        }
    }

    fn adopt(&self, path: &Path, is_movable: bool) -> Option<(Checksum, File)> {
        self.store.folder.as_ref()?.adopt(path, is_movable, self.claim.get_or_init(Arc::default))
    }
}
