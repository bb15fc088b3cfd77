//! Letting an async runtime's own reactor watch the link, so that a reply wakes its task directly.
//!
//! Without one, the [driver](super::driver) reads for futures, at the cost of one more wake-up. It
//! still does for futures that are polled elsewhere, and while a backlog waits to be sent.

use std::cell::Cell;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::task::Waker;
use std::{fmt, mem};

use ringport_common::sync::Wakeups;
use ringport_ipc::wait::PollProgress;
use ringport_wire::link::{Receiver, WaitFor};

use super::health::is_disconnected;
use super::{Pause, Session, State};

/// A runtime's hold on a session's link. Once it is dropped, the driver reads for every future.
///
/// It does not keep the session open. The descriptor is to be watched for reading.
#[derive(Debug)]
pub struct Reactor(Arc<Session>);

/// What a session knows of its [`Reactor`].
pub(super) struct AttachedReactor {
    /// Whether the future that this thread is polling belongs to the reactor's runtime.
    is_current: Box<dyn Fn() -> bool + Send>,
    /// The session has one hand-written future and nothing else, which the reactor serves too.
    pub(super) is_for_poll: bool,
    /// Wakes the runtime's task that calls [`Reactor::process`].
    waker: Waker,
    /// The socket has been readable, and the reader has not been told.
    is_signalled: bool,
    /// The link is armed, so the server may send a wake-up with its next frame.
    is_armed: bool,
    /// How far [`Reactor::stay_awake`] has got, and whether it is about to be called again.
    progress: PollProgress,
    stays_awake: bool,
}

impl Session {
    /// `None` if the session has a reactor already, or needs a thread: for TCP's keep-alive checks,
    /// or for the wake-ups of stages.
    pub(crate) fn attach_reactor(
        self: &Arc<Self>,
        is_current: Box<dyn Fn() -> bool + Send>,
        is_for_poll: bool,
    ) -> Option<Reactor> {
        self.check_process().ok().filter(|()| self.keep_alive.is_none() && !self.has_stages)?;
        self.with_state(|state, _| {
            state.reactor.is_none().then(|| {
                state.driver.serves_futures = true;
                let waker = Waker::noop().clone();
                state.reactor = Some(AttachedReactor {
                    is_current,
                    is_for_poll,
                    waker,
                    is_signalled: false,
                    is_armed: false,
                    progress: PollProgress::default(),
                    stays_awake: false,
                });
                Reactor(Arc::clone(self))
            })
        })
    }
}

impl Reactor {
    /// Reads what has arrived, and wakes the futures that it is for. Call it once at the start, and
    /// then when the descriptor `is_readable` or `waker` fires, until it returns `false`.
    pub fn process(&self, waker: &Waker, is_readable: bool) -> bool {
        let Self(session) = self;
        session.check_process().is_ok() && {
            session.with_state(|state, _| {
                if let Some(reactor) = &mut state.reactor {
                    reactor.waker.clone_from(waker);
                    reactor.is_signalled |= is_readable;
                }
                if is_readable {
                    state.end_staying_awake();
                }
            });
            session.wait(Pause::None, is_disconnected()).is_none()
        }
    }

    /// Takes one step of the spinning and yielding that come before a sleep, for a stream whose next
    /// record may be close. If this returns `true`, it must be called again on the runtime's next turn,
    /// since nothing watches the link meanwhile. The first step of a wait `is_new`.
    pub fn stay_awake(&self, is_new: bool) -> bool {
        let Self(session) = self;
        let begin = |state: &mut State, _: &mut Wakeups| {
            if is_new {
                state.end_staying_awake();
            }
            let reactor = state.reactor.as_mut()?;
            reactor.stays_awake = true;
            Some(mem::take(&mut reactor.progress))
        };
        let Some(mut progress) =
            session.check_process().ok().and_then(|()| session.with_state(begin))
        else {
            return false;
        };
        // A record takes the stream's waker.
        let has_come = |state: &mut State, _: Option<&Waker>, _: &mut Wakeups| {
            (!state.table.has_waiters() || state.is_disconnected).then_some(())
        };
        let has_come = session.wait(Pause::Poll(Cell::from_mut(&mut progress)), has_come).is_some();
        let goes_on = progress.take_poll_again() && !has_come;
        session.with_state(|state, wakeups| {
            let Some(reactor) = &mut state.reactor else { return };
            (reactor.progress, reactor.stays_awake) = (progress, goes_on);
            if let Some(reader) = &mut state.turns.reader {
                reactor.arm(reader.inbox.link(), state.table.has_waiters(), wakeups);
            }
            if has_come {
                state.end_staying_awake();
            }
        });
        goes_on
    }
}

impl State {
    /// Tells the spinner how a wait by [`Reactor::stay_awake`] has ended.
    fn end_staying_awake(&mut self) {
        if let (Some(reactor), Some(reader)) = (&mut self.reactor, &mut self.turns.reader)
            && reactor.progress.has_begun()
        {
            reader.waiter.end_polling(mem::take(&mut reactor.progress));
        }
    }
}

impl AttachedReactor {
    pub(super) fn is_current(&self) -> bool {
        (self.is_current)()
    }

    /// Disarms `link` when a thread starts to read it, since the server then need not send
    /// wake-ups.
    #[inline]
    pub(super) fn disarm(&mut self, link: &mut dyn Receiver) {
        if mem::take(&mut self.is_armed) {
            link.disarm(false);
        }
    }

    /// Arms `link` when nobody is reading it. If the session `has_waiters`, the next frame wakes
    /// the reactor.
    #[inline]
    pub(super) fn arm(
        &mut self,
        link: &mut dyn Receiver,
        has_waiters: bool,
        wakeups: &mut Wakeups,
    ) {
        if (!has_waiters || self.stays_awake) && !self.is_signalled {
            return;
        }
        // Arming also empties the socket, and is how its end is noticed.
        if self.is_signalled {
            link.disarm(true);
        }
        self.is_armed = link.arm(false) != WaitFor::Nothing;
        if self.is_armed {
            self.is_signalled = false;
        } else {
            wakeups.push(self.waker.clone());
        }
    }
}

impl AsRawFd for Reactor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.socket.as_raw_fd()
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        if self.0.check_process().is_ok() {
            let _detached = self.0.with_state(|state, wakeups| {
                // Each future that relied on it finds another way when it is next polled.
                state.table.wake_all(wakeups);
                state.reactor.take()
            });
        } else {
            // The session's descriptors are not a forked child's to close.
            mem::forget(Arc::clone(&self.0));
        }
    }
}

impl fmt::Debug for AttachedReactor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AttachedReactor").field("is_armed", &self.is_armed).finish_non_exhaustive()
    }
}
