//! Keeping equal jobs from running side by side, when they come from several graphs.

use std::collections::HashSet;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use ringport_common::sync::lock;
use ringport_wire::{Error, Result};

use crate::data::Checksum;
use crate::pins::Cancel;

/// The keys of the jobs that are running on this machine.
///
/// A key is never held while its job is offered to a peer, so graphs that name each other cannot
/// wait for each other.
#[derive(Default)]
pub(crate) struct KeyLocks(Arc<(Mutex<HashSet<Checksum>>, Condvar)>);

pub(crate) struct KeyLock<'a>(&'a KeyLocks, Checksum);

impl KeyLocks {
    pub(crate) fn is_held(&self, key: &Checksum) -> bool {
        lock(&self.0.0).contains(key)
    }

    pub(crate) fn take(&self, key: &Checksum, cancel: &Cancel) -> Result<KeyLock<'_>> {
        let shared = Arc::clone(&self.0);
        let _armed = cancel.arm(move || {
            drop(lock(&shared.0));
            shared.1.notify_all();
        });
        let waited =
            self.0.1.wait_while(lock(&self.0.0), |held| held.contains(key) && !cancel.is_set());
        match waited.unwrap_or_else(PoisonError::into_inner).insert(*key) {
            true => Ok(KeyLock(self, *key)),
            false => Err(Error::cancelled()),
        }
    }
}

impl Drop for KeyLock<'_> {
    fn drop(&mut self) {
        lock(&self.0.0.0).remove(&self.1);
        self.0.0.1.notify_all();
    }
}
