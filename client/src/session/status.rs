//! Whether a session has ended, and which notices its server has sent, readable without its lock.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_wire::frame::Notice;

/// The session has ended. No notice has this bit.
const HAS_ENDED: u8 = 1;

#[derive(Debug, Default)]
pub(crate) struct SessionStatus {
    /// The [bits](Notice::bit) of the notices so far. They are set under the session's lock, so
    /// whoever has seen a later answer sees them.
    bits: AtomicU8,
    observer: OnceLock<Waker>,
}

impl SessionStatus {
    /// Has `waker` fire whenever the status changes.
    pub(crate) fn observe(&self, waker: Waker) {
        self.observer.get_or_init(|| waker);
    }

    pub(super) fn note(&self, notice: Notice, wakeups: &mut Wakeups) {
        self.set(notice.bit(), wakeups);
    }

    pub(super) fn note_end(&self, wakeups: &mut Wakeups) {
        self.set(HAS_ENDED, wakeups);
    }

    /// Whether the session takes no more requests.
    #[inline]
    pub(crate) fn refuses_requests(&self) -> bool {
        self.bits.load(Relaxed) & !Notice::Members.bit() != 0
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.bits.load(Relaxed) & HAS_ENDED != 0
    }

    pub(crate) fn has(&self, notice: Notice) -> bool {
        self.bits.load(Relaxed) & notice.bit() != 0
    }

    /// Whether a member has joined since this was last asked.
    pub(crate) fn take_new_members(&self) -> bool {
        let bit = Notice::Members.bit();
        self.bits.fetch_and(!bit, Relaxed) & bit != 0
    }

    fn set(&self, bit: u8, wakeups: &mut Wakeups) {
        if self.bits.fetch_or(bit, Relaxed) & bit == 0
            && let Some(observer) = self.observer.get()
        {
            wakeups.push(observer.clone());
        }
    }
}
