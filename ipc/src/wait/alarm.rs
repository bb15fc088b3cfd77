//! One thread's sleep on a socket, and a wake-up from another thread of the same process.

use std::os::fd::{AsFd, AsRawFd};
use std::ptr;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::task::Wake;

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use ringport_wire::{Deadline, Error, Result};

use super::poll;
use crate::fork::Generation;
use crate::host::{self, ReservedStdio};

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const WOKEN: u8 = 2;

const WAKER: u64 = 0;
const SOCKET: u64 = 1;

/// Interrupts one thread's sleep. It costs a system call only when that thread is asleep.
///
/// Every write to `state` is a read-modify-write, with `Release` in `wake` and `Acquire` where a
/// wake-up is consumed, so the woken thread sees all that came before each wake-up that it
/// consumes.
#[derive(Debug)]
pub(super) struct Alarm {
    state: AtomicU8,
    epoll: Epoll,
    /// An eventfd that is always readable, and is in `epoll` as edge-triggered. To register it
    /// again makes an edge, which wakes the sleeper.
    ready: Arc<EventFd>,
}

/// What an edge-triggered sleep has seen on the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Edge {
    None,
    Bytes,
    HangUp,
}

impl Alarm {
    pub(super) fn new() -> Result<Self> {
        let create = || {
            let (epoll, ready) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, always_ready()?);
            epoll.add(&*ready, EpollEvent::new(EpollFlags::EPOLLET, WAKER))?;
            nix::Result::Ok(Self { state: AtomicU8::new(AWAKE), epoll, ready })
        };
        ReservedStdio::during(create).map_err(|cause| Error::system("create an epoll set", cause))
    }

    /// Prepares for [`Alarm::sleep_on_edges`], and returns whether the system allows that.
    ///
    /// The watch is exclusive: while this thread sleeps here, the socket's bytes wake nobody who has
    /// begun such a watch later.
    pub(super) fn watch_edges(&self, socket: impl AsFd) -> bool {
        let events = EpollFlags::EPOLLIN | EpollFlags::EPOLLET | EpollFlags::EPOLLEXCLUSIVE;
        self.epoll.add(socket, EpollEvent::new(events, SOCKET)).is_ok()
    }

    #[inline]
    pub(super) fn is_woken(&self) -> bool {
        self.state.load(Relaxed) == WOKEN
    }

    /// Consumes a wake-up, if there is one. The caller then checks what it was waiting for.
    #[inline]
    pub(super) fn clear(&self) {
        if self.is_woken() {
            self.state.swap(AWAKE, Acquire);
        }
    }

    /// Sleeps until a wake-up, the timeout or new bytes on the socket. Those that were there before
    /// do not count, so this one system call is all that a sleep needs.
    pub(super) fn sleep_on_edges(&self, timeout: EpollTimeout) -> Edge {
        let is_woken = self.state.swap(ASLEEP, Acquire) == WOKEN;
        let edge = self.take_events(if is_woken { EpollTimeout::ZERO } else { timeout });
        self.state.swap(AWAKE, Acquire);
        edge
    }

    /// Sleeps until a wake-up, the deadline or an event on `socket`, and returns the socket's
    /// events and its edge, if that is watched.
    pub(super) fn sleep(
        &self,
        socket: Option<PollFd<'_>>,
        deadline: Deadline,
    ) -> (PollFlags, Edge) {
        let (epoll, has_socket) =
            (PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN), socket.is_some());
        let mut descriptors = [epoll.clone(), socket.unwrap_or(epoll)];
        // A pending wake-up only cuts the sleep to nothing. The socket is still polled, so that no
        // run of wake-ups can hide its events.
        let is_woken = self.state.swap(ASLEEP, Acquire) == WOKEN;
        let deadline = if is_woken { Deadline::Now } else { deadline };
        let has_slept = poll(&mut descriptors[..1 + usize::from(has_socket)], deadline);
        self.state.swap(AWAKE, Acquire);

        let [epoll, socket] = descriptors
            .map(|polled| polled.revents().filter(|_| has_slept).unwrap_or(PollFlags::all()));
        (socket, if epoll.is_empty() { Edge::None } else { self.take_events(EpollTimeout::ZERO) })
    }

    fn take_events(&self, timeout: EpollTimeout) -> Edge {
        let mut events = [EpollEvent::empty(); 2];
        let mask = host::mask_for_sleep();
        let mask = mask.as_ref().map_or(ptr::null(), |mask| ptr::from_ref(mask.as_ref()));
        let (epoll, buffer) = (self.epoll.0.as_raw_fd(), events.as_mut_ptr().cast());
        // SAFETY: an `EpollEvent` is an `epoll_event`, the buffer holds two, and the mask is live or null.
        let count = unsafe { libc::epoll_pwait(epoll, buffer, 2, timeout.into(), mask) };
        let count = match Errno::result(count) {
            Ok(count) => count as usize,
            Err(Errno::EINTR) => 0,
            // After a hang-up the caller stops sleeping on edges, and uses `sleep` instead.
            Err(_) => return Edge::HangUp,
        };
        match events[..count].iter().find(|event| event.data() == SOCKET) {
            None => Edge::None,
            Some(event) if event.events() == EpollFlags::EPOLLIN => Edge::Bytes,
            Some(_) => Edge::HangUp,
        }
    }
}

/// The descriptor that the alarms of a process share, so that each has only one of its own.
fn always_ready() -> nix::Result<Arc<EventFd>> {
    static SHARED: Mutex<Option<(Generation, Weak<EventFd>)>> = Mutex::new(None);
    let create = || EventFd::from_value_and_flags(1, EfdFlags::EFD_CLOEXEC).map(Arc::new);
    // A fork may have left the lock held for ever, and a child may have closed what it inherited.
    let Ok(mut shared) = SHARED.try_lock() else { return create() };
    let own = shared.as_ref().filter(|(generation, _)| generation.is_current());
    let ready = own.and_then(|(_, ready)| ready.upgrade()).map_or_else(create, Ok)?;
    *shared = Some((Generation::current(), Arc::downgrade(&ready)));
    Ok(ready)
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == ASLEEP {
            let mut edge = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WAKER);
            let _ = self.epoll.modify(&*self.ready, &mut edge);
        }
    }
}
