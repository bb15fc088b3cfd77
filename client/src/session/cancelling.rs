//! Telling the server that a request is not wanted: by the caller, at its deadline, or because the
//! request that caused it has been abandoned.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Instant;

use ringport_common::sync::Wakeups;
use ringport_ipc::origin::AbandonWatch;
use ringport_wire::frame::{ABANDONED, Header, Kind};
use ringport_wire::{Code, Deadline, Error};

use super::driver::TimerKey;
use super::{Pause, Session, Slot, State, Ticket};

/// A waker that does something to one request.
struct RequestWaker(Weak<Session>, Ticket, fn(&Arc<Session>, Ticket));

impl Session {
    /// Does nothing once the request has been answered or cancelled.
    pub(crate) fn cancel(self: &Arc<Self>, ticket: Ticket) {
        self.send_cancel(ticket, 0, Slot::cancel);
    }

    /// Has the request time out at `instant`, whether or not anyone waits for it then. Without a
    /// thread to keep the time, it still does at its next wait.
    pub(crate) fn expire_at(
        self: &Arc<Self>,
        ticket: Ticket,
        instant: Instant,
    ) -> Option<TimerKey> {
        let (mut key, waker) = (None, self.waker_for(ticket, Self::expire));
        let _ = self
            .with_state(|state, wakeups| self.set_timer(&mut key, instant, &waker, state, wakeups));
        key
    }

    /// Takes back what [`Session::expire_at`] gave.
    pub(crate) fn cancel_expiry(&self, key: TimerKey) {
        if self.check_process().is_ok() {
            self.with_state(|state, _| state.driver.cancel_timer(Some(key)));
        }
    }

    /// Ties the request to the one whose handler this thread is in.
    pub(crate) fn watch_origin(self: &Arc<Self>, ticket: Ticket) -> Option<AbandonWatch> {
        let abandon = |session: &Arc<Self>, ticket| {
            session.send_cancel(ticket, ABANDONED, |slot| !slot.is_answered);
        };
        self.extensions.abandon.then(|| AbandonWatch::new(self.waker_for(ticket, abandon)))?
    }

    fn expire(self: &Arc<Self>, ticket: Ticket) {
        // An answer that came in time may lie unread.
        self.wait(
            Pause::Until(Deadline::Now),
            |state: &mut State, _: Option<&Waker>, _: &mut Wakeups| {
                state.table.find(ticket).is_none_or(|slot| slot.is_answered).then_some(())
            },
        );
        self.with_state(|state, wakeups| {
            if let Some(slot) = state.table.find(ticket).filter(|slot| !slot.is_answered) {
                slot.failure.get_or_insert_with(timed_out);
                state.table.wake(ticket.id, wakeups);
                wakeups.push(self.waker_of_readers());
            }
        });
        self.cancel(ticket);
    }

    fn send_cancel(self: &Arc<Self>, ticket: Ticket, flags: u8, is_due: fn(&mut Slot) -> bool) {
        // While the outbox is held, no later request in the same slot can get ahead of this.
        let mut outgoing = self.outbox.lock();
        if self.with_state(|state, _| state.table.find(ticket).is_some_and(is_due)) {
            outgoing.signal(Header { flags, ..Header::new(Kind::Cancel, ticket.id) });
        }
        drop(outgoing);
        self.see_to_backlog();
    }

    fn waker_for(self: &Arc<Self>, ticket: Ticket, action: fn(&Arc<Self>, Ticket)) -> Waker {
        Arc::new(RequestWaker(Arc::downgrade(self), ticket, action)).into()
    }
}

impl Wake for RequestWaker {
    fn wake(self: Arc<Self>) {
        let Self(session, ticket, action) = &*self;
        if let Some(session) = session.upgrade() {
            action(&session, *ticket);
        }
    }
}

pub(crate) fn timed_out() -> Error {
    Error::new(Code::TimedOut, "the request timed out and was cancelled")
}
