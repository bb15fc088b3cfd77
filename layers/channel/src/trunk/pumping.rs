//! Reading the peer's frames when no waiting thread does.
//!
//! For callbacks, futures and selectors, and on a server always, the trunk *pumps*: it leaves a
//! waker with the source, and the frames are handled by whichever thread fires that. On a server
//! this is the session's worker.

use std::sync::{Arc, MutexGuard};
use std::task::Poll;

use ringport_common::sync::{Wakeups, lock};
use ringport_wire::{Code, Result};

use super::{Side, State, Trunk};

/// The trunk pumps for as long as one of these exists.
pub(crate) struct PumpGuard(Arc<Trunk>);

impl Trunk {
    pub(crate) fn keep_pumping(self: &Arc<Self>) -> PumpGuard {
        if self.check_process().is_ok() {
            lock(&self.state).pump_guards += 1;
            self.pump();
        }
        PumpGuard(Arc::clone(self))
    }

    pub(super) fn handle_readable(self: &Arc<Self>) {
        let mut state = lock(&self.state);
        state.is_armed = false;
        self.pump_from(state);
    }

    /// If the trunk needs pumping, reads until the source is empty and will fire `on_record`.
    pub(super) fn pump(self: &Arc<Self>) {
        self.pump_from(lock(&self.state));
    }

    fn pump_from<'a>(self: &'a Arc<Self>, mut held: MutexGuard<'a, State>) {
        loop {
            let needs_pump = self.needs_pump(&held);
            let Some(mut source) = held.turns.reader.take_if(|_| needs_pump) else { return };
            // Set first, so that a waker which fires during the poll is not missed.
            held.is_armed = true;
            drop(held);
            let polled = source.poll(&self.on_record);
            let (mut wakeups, mut state) = (Wakeups::default(), lock(&self.state));
            match polled {
                Poll::Ready(next) => {
                    state.is_armed = false;
                    state.deliver(next, &mut wakeups);
                }
                Poll::Pending if state.is_armed && state.is_stop_due => state.stop(&mut wakeups),
                Poll::Pending => {}
            }
            state.turns.reader = Some(source);
            state.turns.offer_lead(&mut wakeups);
            self.follow_up(state, wakeups);
            held = lock(&self.state);
        }
    }

    pub(super) fn needs_pump(&self, state: &State) -> bool {
        let machine = &state.machine;
        !state.is_armed
            && state.end.is_none()
            && (matches!(self.side, Side::Server(..))
                || state.pump_guards > 0
                || machine.has_callbacks()
                || machine.open_channels() == 0)
    }
}

impl State {
    /// Passes the result of one read of the source to the machine.
    pub(super) fn deliver(&mut self, next: Result<Option<&[u8]>>, wakeups: &mut Wakeups) {
        let end = match next {
            Ok(Some(record)) => self.machine.on_record(record, wakeups).err().map(Err),
            Ok(None) => Some(Ok(())),
            Err(error) if error.code() == Code::WouldBlock && self.pending_interruptions > 0 => {
                self.pending_interruptions -= 1;
                None
            }
            Err(cause) => Some(Err(cause)),
        };
        if let Some(outcome) = end {
            self.finish(outcome, wakeups);
        }
    }

    fn stop(&mut self, wakeups: &mut Wakeups) {
        if !self.machine.is_stopping() {
            self.machine.stop(wakeups);
        }
    }

    fn finish(&mut self, outcome: Result<()>, wakeups: &mut Wakeups) {
        self.machine.finish(outcome.clone(), wakeups);
        self.end.get_or_insert(outcome);
        wakeups.take(&mut self.end_waiters);
        wakeups.take(&mut self.stalled_senders);
        self.turns.wake_followers(wakeups);
    }
}

impl Drop for PumpGuard {
    fn drop(&mut self) {
        if self.0.check_process().is_ok() {
            lock(&self.0.state).pump_guards -= 1;
        }
    }
}
