//! The memory that a client can make the server hold.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use ringport_ipc::Blob;
use ringport_wire::flow;
use ringport_wire::limits::SMALL_BLOB;
use ringport_wire::{Code, Error, Result};

/// Bytes that the small ones among `blobs` count as. The others are in memfds, with limits of their own.
pub(crate) fn memory_of_small(blobs: &[Blob]) -> usize {
    let small = blobs.iter().map(|blob| blob.len()).filter(|&len| len <= SMALL_BLOB);
    small.map(|len| flow::cost(len) as usize).sum()
}

/// Bytes held for one session, apart from its outbox. It is only a count, and orders nothing.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: usize,
    held: AtomicUsize,
}

/// A part of a [`Budget`], given back on drop.
#[derive(Debug)]
pub(crate) struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, held: AtomicUsize::new(0) })
    }

    /// A charge of no bytes, which can [grow](Charge::grow).
    pub(crate) fn empty_charge(self: &Arc<Self>) -> Charge {
        Charge { budget: Arc::clone(self), bytes: 0 }
    }

    /// Checks that `bytes` more would be within the limit.
    pub(crate) fn check(&self, bytes: usize) -> Result<()> {
        if self.held.load(Relaxed).saturating_add(bytes) <= self.limit {
            return Ok(());
        }
        let limit = self.limit;
        let cause = format!(
            "the server holds its session_memory of {limit} bytes for this session; have fewer \
             large messages under way"
        );
        Err(Error::new(Code::Busy, cause))
    }
}

impl Charge {
    /// Adds `bytes`, if the budget has room for them and for a further `besides`.
    pub(crate) fn grow(&mut self, bytes: usize, besides: usize) -> Result<()> {
        self.budget.check(bytes.saturating_add(besides))?;
        self.budget.held.fetch_add(bytes, Relaxed);
        self.bytes += bytes;
        Ok(())
    }

    pub(crate) fn shrink(&mut self, bytes: usize) {
        self.budget.held.fetch_sub(bytes, Relaxed);
        self.bytes -= bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink(self.bytes);
    }
}
