//! Getting a session's link read while the thread that reads it is in a handler.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Wake, Waker};

/// Whoever lends the session's reader. Both methods do nothing unless that is lent.
pub(crate) trait Lends: Send + Sync {
    /// Has another thread read the link if the handler lasts.
    fn relieve_soon(self: Arc<Self>);
    /// Has another thread read the link.
    fn relieve_now(self: Arc<Self>);
}

/// A session's way to its lender.
#[derive(Debug, Default)]
pub(crate) struct Relief {
    lender: OnceLock<Weak<dyn Lends>>,
    /// The lender's handler is sending a short answer. It orders nothing.
    is_answering: AtomicBool,
}

/// Wakes the thread that has the reader, or has a lent reader relieved.
struct ReaderWaker(Waker, Arc<Relief>);

impl Relief {
    pub(crate) fn connect(&self, lender: Weak<dyn Lends>) {
        self.lender.get_or_init(|| lender);
    }

    /// A waker for whoever reads the link, whose wait `alarm` interrupts.
    pub(crate) fn waker(self: &Arc<Self>, alarm: Waker) -> Waker {
        Arc::new(ReaderWaker(alarm, Arc::clone(self))).into()
    }

    pub(crate) fn soon(&self) {
        if let Some(lender) = self.lender.get().and_then(Weak::upgrade) {
            lender.relieve_soon();
        }
    }

    pub(crate) fn now(&self) {
        if let Some(lender) = self.lender.get().and_then(Weak::upgrade) {
            lender.relieve_now();
        }
    }

    /// The client that an answer wakes often takes the sender's core, and on a busy machine for a
    /// whole time slice. That is not the handler blocking, and a substitute would only add to it.
    #[inline]
    pub(crate) fn set_answering(&self, is_answering: bool) {
        self.is_answering.store(is_answering, Relaxed);
    }

    pub(crate) fn is_answering(&self) -> bool {
        self.is_answering.load(Relaxed)
    }
}

impl Wake for ReaderWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.wake_by_ref();
        self.1.soon();
    }
}
