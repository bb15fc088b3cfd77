//! The places for jobs on this machine, when jobs also come from peers or go to them.

use std::sync::{Arc, Condvar, Mutex, PoisonError};

use ringport_common::sync::lock;
use ringport_wire::{Error, Result};

use crate::pins::Cancel;

/// A semaphore that bounds how many jobs run on this machine. A wait for it can be cancelled.
#[derive(Default)]
pub(crate) struct Places {
    pub(crate) count: usize,
    taken: Arc<(Mutex<usize>, Condvar)>,
}

/// The right to run one job, which is given back on drop.
pub(crate) struct Place<'a>(&'a Places);

impl Places {
    pub(crate) fn new(count: usize) -> Self {
        Self { count, taken: Arc::default() }
    }

    pub(crate) fn has_room(&self) -> bool {
        *lock(&self.taken.0) < self.count
    }

    pub(crate) fn try_take(&self) -> Option<Place<'_>> {
        let mut taken = lock(&self.taken.0);
        (*taken < self.count).then(|| {
            *taken += 1;
            Place(self)
        })
    }

    pub(crate) fn take(&self, cancel: &Cancel) -> Result<Place<'_>> {
        let shared = Arc::clone(&self.taken);
        let _armed = cancel.arm(move || {
            drop(lock(&shared.0));
            shared.1.notify_all();
        });
        let must_wait = |taken: &mut usize| *taken >= self.count && !cancel.is_set();
        let waited = self.taken.1.wait_while(lock(&self.taken.0), must_wait);
        let mut taken = waited.unwrap_or_else(PoisonError::into_inner);
        if cancel.is_set() {
            return Err(Error::cancelled());
        }
        *taken += 1;
        Ok(Place(self))
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        *lock(&self.0.taken.0) -= 1;
        self.0.taken.1.notify_all();
    }
}
