//! Telling the server that a request is not wanted: by the caller, at its deadline, or because the
//! request that caused it has been abandoned.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Instant;

use ringport_common::sync::Wakeups;
use ringport_ipc::origin::AbandonSubscription;
use ringport_wire::frame::{ABANDONED, Header, Kind};
use ringport_wire::{Code, Deadline, Error};

use super::driver::TimerKey;
use super::{Pause, RequestKey, Session, Slot, State};

/// A waker that does something to one request.
struct RequestWaker(Weak<Session>, RequestKey, fn(&Arc<Session>, RequestKey));

impl Session {
    /// Does nothing once the request has been answered or cancelled.
    pub(crate) fn cancel(self: &Arc<Self>, key: RequestKey) {
        self.send_cancel(key, 0, Slot::cancel);
    }

    /// Has the request time out at `instant`, whether or not anyone waits for it then. Without a
    /// thread to keep the time, it still does at its next wait.
    pub(crate) fn expire_at(
        self: &Arc<Self>,
        key: RequestKey,
        instant: Instant,
    ) -> Option<TimerKey> {
        let (mut timer, waker) = (None, self.waker_for(key, Self::expire));
        let _ = self.with_state(|state, wakeups| {
            self.set_timer(&mut timer, instant, &waker, state, wakeups)
        });
        timer
    }

    /// Cancels the timer that [`Session::expire_at`] set.
    pub(crate) fn cancel_expiry(&self, timer: TimerKey) {
        if self.check_process().is_ok() {
            self.with_state(|state, _| state.driver.cancel_timer(Some(timer)));
        }
    }

    /// Has the server told if the request's origin is abandoned. The origin is the request whose
    /// handler this thread is running.
    pub(crate) fn subscribe_to_origin(
        self: &Arc<Self>,
        key: RequestKey,
    ) -> Option<AbandonSubscription> {
        let abandon = |session: &Arc<Self>, key| {
            session.send_cancel(key, ABANDONED, |slot| !slot.is_answered);
        };
        self.extensions.abandon.then(|| AbandonSubscription::new(self.waker_for(key, abandon)))?
    }

    fn expire(self: &Arc<Self>, key: RequestKey) {
        // An answer that came in time may lie unread.
        self.wait(
            Pause::Until(Deadline::Now),
            |state: &mut State, _: Option<&Waker>, _: &mut Wakeups| {
                state.table.find(key).is_none_or(|slot| slot.is_answered).then_some(())
            },
        );
        self.with_state(|state, wakeups| {
            if let Some(slot) = state.table.find(key).filter(|slot| !slot.is_answered) {
                slot.failure.get_or_insert_with(timed_out);
                state.table.wake(key.id, wakeups);
                wakeups.push(self.leader_and_loop_waker());
            }
        });
        self.cancel(key);
    }

    fn send_cancel(self: &Arc<Self>, key: RequestKey, flags: u8, is_due: fn(&mut Slot) -> bool) {
        // While the outbox is held, no later request in the same slot can get ahead of this.
        let mut outgoing = self.outbox.lock();
        if self.with_state(|state, _| state.table.find(key).is_some_and(is_due)) {
            outgoing.signal(Header { flags, ..Header::new(Kind::Cancel, key.id) });
        }
        drop(outgoing);
        self.schedule_flush();
    }

    fn waker_for(self: &Arc<Self>, key: RequestKey, action: fn(&Arc<Self>, RequestKey)) -> Waker {
        Arc::new(RequestWaker(Arc::downgrade(self), key, action)).into()
    }
}

impl Wake for RequestWaker {
    fn wake(self: Arc<Self>) {
        let Self(session, key, action) = &*self;
        if let Some(session) = session.upgrade() {
            action(&session, *key);
        }
    }
}

pub(crate) fn timed_out() -> Error {
    Error::new(Code::TimedOut, "the request timed out and was cancelled")
}
