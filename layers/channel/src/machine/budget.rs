//! The memory that a peer can make this side hold.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::limits::{MAX_HELD, MAX_UNSENT};

/// Counts of bytes that several machines may share. No other memory is published through them, so
/// `Relaxed` is enough.
#[derive(Debug, Default)]
pub(crate) struct Budget {
    pub(super) held: Arc<AtomicUsize>,
    pub(super) unsent: Arc<AtomicUsize>,
}

/// One machine's part of a count.
#[derive(Debug)]
pub(super) struct Share {
    own: usize,
    total: Arc<AtomicUsize>,
    limit: usize,
}

impl Budget {
    /// A share of the count of the peer's items, channels and errors.
    pub(super) fn held(&self) -> Share {
        Share { own: 0, total: Arc::clone(&self.held), limit: MAX_HELD }
    }

    /// A share of the count of frames that the peer has left no room for.
    pub(super) fn unsent(&self) -> Share {
        Share { own: 0, total: Arc::clone(&self.unsent), limit: MAX_UNSENT }
    }
}

impl Share {
    pub(super) fn is_full(&self) -> bool {
        self.total.load(Relaxed) >= self.limit
    }

    pub(super) fn grow(&mut self, bytes: usize) {
        self.own += bytes;
        self.total.fetch_add(bytes, Relaxed);
    }

    pub(super) fn shrink(&mut self, bytes: usize) {
        self.own -= bytes;
        self.total.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.shrink(self.own);
    }
}
