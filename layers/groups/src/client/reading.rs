//! Who sleeps on a client's link: the session's own thread, or an event loop.
//!
//! A loop that reads the link itself is woken by the broker, with no thread in between. But it may be
//! stopped or blocked, so it is in charge only while nobody else waits, and for a moment after it has
//! last waited itself.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::Waker;

use ringport_client::{Reactor, Reactors};
use ringport_common::sync::{Wakeups, lock};

use super::{Client, Shared};

#[derive(Debug, Default)]
pub(super) struct Reading {
    /// The session of the present link.
    session: Option<Reactors>,
    event_loop: Option<EventLoop>,
    /// Whether the loop is in charge. The session reads it under its own lock, which orders it.
    is_loop_in_charge: Arc<AtomicBool>,
    /// How many operations are waiting, of each kind of [`Waiter`].
    waiting: [usize; 2],
    /// A wait has ended since the last tick.
    is_active: bool,
}

struct EventLoop {
    /// Whether the future that this thread is polling belongs to the loop.
    is_current: Box<dyn Fn() -> bool + Send>,
    /// Tells the loop that there is a new session, or that there will be none.
    waker: Waker,
}

/// On whose behalf an operation waits.
#[derive(Clone, Copy, Debug)]
pub(super) enum Waiter {
    EventLoop,
    Other,
}

/// An event loop's right to read a client's links. Once it is dropped, a thread reads them again.
#[derive(Debug)]
pub struct LoopReader(Weak<Shared>);

impl Client {
    /// Lets an event loop read the link, unless another does. `is_current` tells whether its caller is
    /// inside a poll by that loop. `waker` fires when there may be a new reactor.
    #[doc(hidden)]
    pub fn read_on_loop(
        &self,
        is_current: impl Fn() -> bool + Send + 'static,
        waker: Waker,
    ) -> Option<LoopReader> {
        self.shared().check_process().ok()?;
        let place = &mut lock(&self.shared().state).reading.event_loop;
        place.is_none().then(|| {
            *place = Some(EventLoop { is_current: Box::new(is_current), waker });
            LoopReader(Arc::downgrade(&self.owner.0))
        })
    }
}

impl LoopReader {
    /// The reactor of the present link, if that can have one and has none.
    pub fn take_new(&self) -> Option<Reactor> {
        let shared = self.shared()?;
        let reading = &lock(&shared.state).reading;
        let is_in_charge = Arc::clone(&reading.is_loop_in_charge);
        reading.session.as_ref()?.take_for_stream(move || is_in_charge.load(Relaxed))
    }

    /// Whether there may yet be new links.
    pub fn may_have_more(&self) -> bool {
        self.shared().is_some_and(|shared| !lock(&shared.state).is_closed)
    }

    fn shared(&self) -> Option<Arc<Shared>> {
        self.0.upgrade().filter(|shared| shared.check_process().is_ok())
    }
}

impl Drop for LoopReader {
    fn drop(&mut self) {
        if let Some(shared) = self.shared() {
            lock(&shared.state).reading.leave_to_thread_for_good(&mut Wakeups::default());
        }
    }
}

impl Reading {
    pub(super) fn set_session(&mut self, session: Option<Reactors>, wakeups: &mut Wakeups) {
        self.session = session;
        if let Some(event_loop) = &self.event_loop {
            wakeups.push(event_loop.waker.clone());
        }
    }

    /// Counts an operation that is being polled and has to wait. One that `needs_thread` is to be read
    /// for even if its loop stops.
    pub(super) fn begin_wait(&mut self, needs_thread: bool) -> Waiter {
        let is_loops =
            !needs_thread && self.event_loop.as_ref().is_some_and(|it| (it.is_current)());
        let waiter = if is_loops { Waiter::EventLoop } else { Waiter::Other };
        self.waiting[waiter as usize] += 1;
        match self.waiting[Waiter::Other as usize] {
            0 => self.is_loop_in_charge.store(true, Relaxed),
            _ => self.leave_to_thread(),
        }
        waiter
    }

    pub(super) fn end_wait(&mut self, waiter: Waiter) {
        self.waiting[waiter as usize] -= 1;
        self.is_active = true;
    }

    /// Takes the link from a loop that has waited for nothing since the last tick.
    pub(super) fn note_tick(&mut self) {
        if !std::mem::take(&mut self.is_active) && self.waiting[Waiter::EventLoop as usize] == 0 {
            self.leave_to_thread();
        }
    }

    /// Whether a tick may change anything.
    pub(super) fn needs_tick(&self) -> bool {
        self.is_loop_in_charge.load(Relaxed) && self.waiting[Waiter::EventLoop as usize] == 0
    }

    pub(super) fn leave_to_thread_for_good(&mut self, wakeups: &mut Wakeups) {
        self.leave_to_thread();
        if let Some(event_loop) = self.event_loop.take() {
            wakeups.push(event_loop.waker);
        }
    }

    fn leave_to_thread(&mut self) {
        if self.is_loop_in_charge.load(Relaxed) {
            self.is_loop_in_charge.store(false, Relaxed);
            if let Some(session) = &self.session {
                session.have_driver_read();
            }
        }
    }
}

impl fmt::Debug for EventLoop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EventLoop")
    }
}
