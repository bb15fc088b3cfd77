//! The thread that reads the link when no caller will: for futures, and to flush a backlog.
//!
//! It takes turns at the reader like any caller, and is started when it is first needed. It also
//! keeps the deadlines of futures, so that they work under any runtime, and of requests for which
//! nobody waits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::thread::JoinHandle;
use std::time::Instant;

use ringport_common::sync::{Waiters, Wakeups};
use ringport_ipc::spawn_background;
use ringport_ipc::wait::block_on;
use ringport_wire::{Deadline, Result};

use super::{Pause, Session, State};

#[derive(Debug, Default)]
pub(crate) struct Driver {
    thread: Option<JoinHandle<()>>,
    /// A simulation has one thread, and a clock of its own.
    is_disabled: bool,
    /// The thread may run other people's wakers, which may wait for anything.
    pub(super) serves_futures: bool,
    /// A future relies on the thread to read the link. This lasts until nothing is awaited.
    pub(super) reads_for_futures: bool,
    /// The thread's waker, while it is asleep for want of work.
    idle: Waiters,
    /// The thread's waker, while it wants to read and another caller has the reader.
    following: Waiters,
    timers: BTreeMap<TimerKey, Waker>,
    last_timer: u64,
    /// The time that the thread will wait until, unless it is woken.
    wakes_at: Option<Instant>,
}

/// A deadline, and a number that tells it from others at the same instant.
pub(crate) type TimerKey = (Instant, u64);

impl Session {
    /// Has `waker` fire at `instant`. `key` holds the timer from one poll to the next.
    pub(super) fn set_timer(
        self: &Arc<Self>,
        key: &mut Option<TimerKey>,
        instant: Instant,
        waker: &Waker,
        state: &mut State,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        let driver = &mut state.driver;
        driver.last_timer += 1;
        driver.timers.insert(*key.get_or_insert((instant, driver.last_timer)), waker.clone());
        if driver.wakes_at.is_none_or(|planned| instant < planned) {
            driver.wakes_at = Some(instant);
            driver.wake(wakeups);
            wakeups.push(self.alarm.clone());
        }
        self.start_driver(driver)
    }

    /// Has the thread read the link for a future that has left its waker.
    pub(crate) fn have_driver_read_for_future(
        self: &Arc<Self>,
        state: &mut State,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        (state.driver.serves_futures, state.driver.reads_for_futures) = (true, true);
        self.wake_or_start_driver(state, wakeups)
    }

    /// Makes sure that somebody flushes what a caller who is not going to wait has sent.
    #[inline]
    pub(crate) fn schedule_flush(self: &Arc<Self>) {
        if let Some(notifier) = self.notifier.get() {
            notifier.start_peer_timer();
        }
        if self.outbox.has_backlog() {
            match self.notifier.get() {
                // The event loop has stopped. Every record is here already, so a hang-up tells the
                // server all that the backlog would have.
                Some(_) if self.with_state(|state, _| state.table.end(None).is_some()) => {
                    self.close();
                }
                Some(notifier) => notifier.waker().wake(),
                // Without a thread, the next wait on this session flushes it.
                None => drop(
                    self.with_state(|state, wakeups| self.wake_or_start_driver(state, wakeups)),
                ),
            }
        }
    }

    /// Like [`Session::schedule_flush`], after a wait that has timed out. It leaves an event
    /// descriptor alone: the wait has armed that to report room, and to make it readable at once
    /// would have the event loop spin for as long as the link is full.
    pub(crate) fn schedule_flush_after_timeout(self: &Arc<Self>) {
        if self.notifier.get().is_none() {
            self.schedule_flush();
        }
    }

    fn wake_or_start_driver(
        self: &Arc<Self>,
        state: &mut State,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        wakeups.take(&mut state.driver.idle);
        self.start_driver(&mut state.driver)
    }

    fn start_driver(self: &Arc<Self>, driver: &mut Driver) -> Result<()> {
        if driver.thread.is_none() && !driver.is_disabled {
            let session = Arc::clone(self);
            driver.thread =
                Some(spawn_background("ringport-client", move || session.run_driver())?);
        }
        Ok(())
    }

    #[cfg(feature = "harness")]
    pub(crate) fn disable_driver(&self) {
        self.with_state(|state, _| state.driver.is_disabled = true);
    }

    /// Waits for the thread of a closed session, so that nothing of the session outlasts its last
    /// handle. One that serves futures is left to end by itself: it might be waiting for the caller.
    pub(super) fn join_driver(&self) {
        let thread = self.with_state(|State { driver, .. }, _| {
            driver.thread.take_if(|_| !driver.serves_futures)
        });
        if let Some(thread) = thread {
            let _ = thread.join();
        }
    }

    fn run_driver(&self) {
        let has_work = |state: &mut State| {
            state.driver.reads_for_futures &= state.table.has_waiters();
            state.driver.reads_for_futures || self.outbox.has_backlog()
        };
        while let Some((next_timer, reads)) = self.with_state(|state, wakeups| {
            let next_timer = state.driver.fire_timers(Instant::now(), wakeups);
            (!state.is_disconnected).then(|| (next_timer, has_work(state)))
        }) {
            let has_changed = |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
                let Driver { following, idle, wakes_at, .. } = &mut state.driver;
                if reads { following } else { idle }.register(waker);
                (state.is_disconnected || *wakes_at != next_timer || has_work(state) != reads)
                    .then_some(())
            };
            let deadline = next_timer.map_or(Deadline::Never, Deadline::At);
            if reads {
                self.wait(Pause::Until(deadline), has_changed);
            } else {
                block_on(deadline, |waker| {
                    self.with_state(|state, wakeups| has_changed(state, waker, wakeups))
                });
            }
        }
    }
}

impl Driver {
    /// Fires the timers whose time has come, and returns when the next one's will.
    fn fire_timers(&mut self, now: Instant, wakeups: &mut Wakeups) -> Option<Instant> {
        while let Some(timer) = self.timers.first_entry().filter(|timer| timer.key().0 <= now) {
            wakeups.push(timer.remove());
        }
        self.wakes_at = self.timers.first_key_value().map(|((instant, _), _)| *instant);
        self.wakes_at
    }

    pub(super) fn cancel_timer(&mut self, key: Option<TimerKey>) {
        if let Some(key) = key {
            self.timers.remove(&key);
        }
    }

    pub(super) fn wake(&mut self, wakeups: &mut Wakeups) {
        wakeups.take(&mut self.idle);
        wakeups.take(&mut self.following);
    }
}
