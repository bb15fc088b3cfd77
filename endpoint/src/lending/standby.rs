//! The standby: one thread for a whole server, which notices handlers that hold their sessions up.
//!
//! It *listens* for the wake-up byte that a client sends when it has a frame for a lent reader, and
//! then *watches* that session, with a look at each [`TICK`]. Frames that were waiting already ring
//! no bell, and TCP has none, so those sessions are watched from the start of a handler. A tick
//! costs tens of microseconds in a virtual machine, so none comes while nothing is watched.
//!
//! The standby runs no code of users, and logs nothing.

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use ringport_common::sync::lock;
use ringport_ipc::socket::Socket;
use ringport_ipc::spawn_background;
use ringport_wire::{Error, Result};

use super::watchlist::Watchlist;

/// The time between two looks. A handler that is seen twice is relieved, so its session waits for
/// one or two of these, and then for another thread to wake.
const TICK: Duration = Duration::from_micros(450);
/// The timer's token. Every other is the id of a session.
const TIMER: u64 = u64::MAX;

/// A session, as the standby sees it.
pub(crate) trait WatchedSession: Send + Sync {
    /// Checks whether a handler is holding the session up. Returns whether to look again.
    fn look(self: Arc<Self>) -> bool;

    /// A wake-up byte has come on the session's socket, to which the standby no longer listens.
    fn handle_wake_byte(self: Arc<Self>);
}

type ListenedSocket = (Socket, Arc<dyn WatchedSession>);

pub(crate) struct Standby {
    epoll: Epoll,
    /// The sessions that are in `epoll`, by id.
    listened: Mutex<HashMap<u64, ListenedSocket>>,
    list: Watchlist<Arc<dyn WatchedSession>>,
    /// Has [`Standby::tick`] called once, this long from now. It wakes no thread until then.
    timer: OnceLock<Box<dyn Fn(Duration) + Send + Sync>>,
    /// Tells the thread to end. It is set before the timer is, whose system calls order it.
    is_stopped: AtomicBool,
}

/// The standby's thread, which ends when this is dropped.
#[derive(Debug)]
pub(crate) struct StandbyThread(Arc<Standby>, Option<JoinHandle<()>>);

impl Standby {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC);
        let epoll = epoll.map_err(|cause| Error::system("create an epoll set", cause))?;
        let (listened, timer, is_stopped) = Default::default();
        Ok(Arc::new(Self { epoll, listened, list: Watchlist::new(), timer, is_stopped }))
    }

    pub(crate) fn start(self: &Arc<Self>) -> Result<StandbyThread> {
        let expiry = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, TIMER);
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)
            .and_then(|timer| self.epoll.add(&timer, expiry).map(|()| timer))
            .map_err(|cause| Error::system("create a timer", cause))?;
        // Setting the timer fails only for arguments that are not valid.
        self.use_timer(move |time| {
            let _ = timer.set(Expiration::OneShot(time.into()), TimerSetTimeFlags::empty());
        });
        let standby = Arc::clone(self);
        let thread = spawn_background("ringport-watch", move || {
            while !standby.is_stopped.load(Relaxed) {
                standby.wait(EpollTimeout::NONE);
            }
        })?;
        Ok(StandbyThread(Arc::clone(self), Some(thread)))
    }

    pub(crate) fn use_timer(&self, timer: impl Fn(Duration) + Send + Sync + 'static) {
        self.timer.get_or_init(|| Box::new(timer));
    }

    /// Handles the timer and the sockets that are ready. Returns whether any was.
    pub(crate) fn wait(&self, timeout: EpollTimeout) -> bool {
        let mut events = [EpollEvent::empty(); 64];
        let count = self.epoll.wait(&mut events, timeout).unwrap_or(0);
        for token in events[..count].iter().map(EpollEvent::data) {
            if token == TIMER {
                self.tick();
            } else if let Some(watched) = self.stop_listening(token) {
                watched.handle_wake_byte();
            }
        }
        count > 0
    }

    /// Has `watched` told of the next byte on `socket`, or of one that is there. Returns whether the
    /// system allows that.
    ///
    /// A byte for a reader that sleeps wakes only that reader, since its own epoll registration is
    /// exclusive and older.
    pub(super) fn listen(
        &self,
        session: u64,
        socket: Socket,
        watched: Arc<dyn WatchedSession>,
    ) -> bool {
        let events = EpollFlags::EPOLLIN | EpollFlags::EPOLLET | EpollFlags::EPOLLEXCLUSIVE;
        let mut listened = lock(&self.listened);
        let is_added = self.epoll.add(&socket, EpollEvent::new(events, session)).is_ok();
        listened.extend(is_added.then_some((session, (socket, watched))));
        is_added
    }

    pub(super) fn stop_listening(&self, session: u64) -> Option<Arc<dyn WatchedSession>> {
        let mut listened = lock(&self.listened);
        let (socket, watched) = listened.remove(&session)?;
        let _ = self.epoll.delete(&socket);
        Some(watched)
    }

    #[inline(never)]
    pub(super) fn watch(&self, watched: Arc<dyn WatchedSession>) {
        if self.list.add(watched) {
            self.set_timer(TICK);
        }
    }

    /// The timer has fired.
    pub(crate) fn tick(&self) {
        if self.list.tick(|watched| Arc::clone(watched).look()) {
            self.set_timer(TICK);
        }
    }

    fn set_timer(&self, time: Duration) {
        if let Some(set) = self.timer.get() {
            set(time);
        }
    }
}

impl Drop for StandbyThread {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Relaxed);
        self.0.set_timer(Duration::from_nanos(1));
        if let Some(thread) = self.1.take() {
            let _ = thread.join();
        }
        let _left = (self.0.list.close(), std::mem::take(&mut *lock(&self.0.listened)));
    }
}

impl fmt::Debug for Standby {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Standby")
    }
}
