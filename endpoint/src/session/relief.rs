//! Getting a session's link read while the thread that reads it is in a handler.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Wake, Waker};

/// The lender of a session's reader, as the session sees it. Both methods do nothing unless the
/// reader is lent.
pub(crate) trait Relieve: Send + Sync {
    /// Has another thread read the link if the handler lasts.
    fn relieve_soon(self: Arc<Self>);
    /// Has another thread read the link at once.
    fn relieve_now(self: Arc<Self>);
}

/// Lets a session ask its lender for another thread to read the link.
#[derive(Debug, Default)]
pub(crate) struct Relief {
    lender: OnceLock<Weak<dyn Relieve>>,
    /// The handler for which the reader is lent is sending a short answer. The flag orders nothing.
    is_answering: AtomicBool,
}

/// Wakes the thread that has the reader, or has a lent reader relieved.
struct ReaderWaker {
    alarm: Waker,
    relief: Arc<Relief>,
}

impl Relief {
    pub(crate) fn connect(&self, lender: Weak<dyn Relieve>) {
        self.lender.get_or_init(|| lender);
    }

    /// A waker for whoever reads the link, whose wait `alarm` interrupts.
    pub(crate) fn waker(self: &Arc<Self>, alarm: Waker) -> Waker {
        Arc::new(ReaderWaker { alarm, relief: Arc::clone(self) }).into()
    }

    pub(crate) fn request_soon(&self) {
        if let Some(lender) = self.lender.get().and_then(Weak::upgrade) {
            lender.relieve_soon();
        }
    }

    pub(crate) fn request_now(&self) {
        if let Some(lender) = self.lender.get().and_then(Weak::upgrade) {
            lender.relieve_now();
        }
    }

    /// Marks the time in which the handler sends a short answer, so that the standby waits longer.
    ///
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
        self.alarm.wake_by_ref();
        self.relief.request_soon();
    }
}
