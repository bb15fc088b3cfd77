//! Telling a client that reconnects what is happening to its session.
//!
//! Any thread may announce a notice, and the one that reads the link sends it. So a notice never
//! comes before the welcome, and the listener never waits for a session's outbox.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use ringport_wire::frame::{Header, Kind, Notice, RequestId};
use ringport_wire::outbox::Outgoing;

use super::Core;
use crate::state::SessionState;

/// The bit that says that the session's last frame has been sent. No notice uses it.
const IS_CLOSED: u8 = 1;

/// The [bits](Notice::bit) of the notices that wait to be sent. Relaxed accesses are enough: each
/// bit is set under the table's lock and followed by a wake-up, and those order it.
#[derive(Debug, Default)]
pub(super) struct DueNotices(AtomicU8);

impl DueNotices {
    pub(super) fn send(&self, outgoing: &mut Outgoing<'_>) {
        let due = self.0.fetch_and(IS_CLOSED, Relaxed);
        for notice in Notice::ALL.into_iter().filter(|it| due & (it.bit() | IS_CLOSED) == it.bit())
        {
            outgoing.signal(Header {
                code: notice as u16,
                ..Header::new(Kind::Notice, RequestId::default())
            });
            // A client that waits for nothing has not asked to be woken.
            outgoing.force_wake_up();
        }
    }

    /// Sends the notices that are due, and none from then on.
    pub(super) fn send_last(&self, outgoing: &mut Outgoing<'_>) {
        self.send(outgoing);
        self.0.fetch_or(IS_CLOSED, Relaxed);
    }
}

impl Core {
    /// Has `notice` sent, if the client has asked for notices and the session still takes requests.
    pub(crate) fn announce(&self, notice: Notice) {
        if self.identity.extensions.notices {
            self.with_table(|table, wakeups| {
                if matches!(table.state(), SessionState::Idle | SessionState::Processing(_)) {
                    self.notices.0.fetch_or(notice.bit(), Relaxed);
                    table.wake_worker(wakeups);
                }
            });
        }
    }

    #[inline]
    pub(crate) fn has_notices(&self) -> bool {
        self.notices.0.load(Relaxed) > IS_CLOSED
    }

    pub(crate) fn send_notices(&self, outgoing: &mut Outgoing<'_>) {
        if self.has_notices() {
            self.notices.send(outgoing);
        }
    }
}
