//! Cancelling from another thread.

use std::fmt;
use std::sync::Arc;

use crate::session::{Handle, Ticket};

/// Cancels one request. Once that has been answered, it does nothing. It keeps its session open.
#[derive(Clone)]
pub struct Canceller {
    pub(crate) session: Arc<Handle>,
    pub(crate) ticket: Ticket,
}

impl Canceller {
    /// The same as [`Call::cancel`](crate::Call::cancel).
    pub fn cancel(&self) {
        if self.session.check_process().is_ok() {
            self.session.cancel(self.ticket);
        }
    }

    /// Makes the call's current wait for a record, or else its next, fail with `WOULD_BLOCK`. The
    /// request goes on. This is for a reader who has something else to watch too.
    pub fn interrupt(&self) {
        let Self { session, ticket } = self;
        if session.check_process().is_ok() {
            session.with_state(|state, wakeups| {
                let Some(slot) = state.table.find(*ticket) else { return };
                slot.is_interrupted = true;
                state.table.wake(ticket.id, wakeups);
                wakeups.push(session.alarm.clone());
            });
        }
    }
}

impl fmt::Debug for Canceller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.ticket.id.0;
        f.debug_struct("Canceller").field("session", &self.session.id).field("id", &id).finish()
    }
}
