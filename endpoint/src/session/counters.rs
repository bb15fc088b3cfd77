//! What has crossed a session's link.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ringport_wire::admin::Traffic;

/// A count with one writer at a time, so that adding to it needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        self.0.store(self.get().wrapping_add(amount as u64), Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// The first two are written by the link's reader, and the others under the outbox's lock.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) requests: Counter,
    pub(crate) bytes_in: Counter,
    pub(crate) errors: Counter,
    pub(crate) bytes_out: Counter,
}

impl Counters {
    pub(crate) fn read(&self) -> Traffic {
        let mut traffic = Traffic::default();
        traffic.requests = self.requests.get();
        traffic.errors = self.errors.get();
        traffic.bytes_in = self.bytes_in.get();
        traffic.bytes_out = self.bytes_out.get();
        traffic
    }
}
