//! How a future wakes Python without the GIL: by making a descriptor readable.
//!
//! Python gives each operation that it polls a number, its *ticket*. The operation's waker adds
//! that ticket to a [`WakeList`], whose eventfd the event loop or the blocked thread watches.

use std::cell::Cell;
use std::os::fd::{AsFd, RawFd};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Poll, Wake, Waker};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use pyo3::prelude::*;
use ringport::Error;
use ringport_common::sync::lock;
use ringport_ipc::fork::Checked;
use ringport_ipc::host::ReservedStdio;
use ringport_ipc::wait::poll;
use ringport_wire::Deadline;

use crate::error::OrRaise;

/// How long operations may keep an idle loop from looking at its sockets and timers.
const MAX_LOOP_DELAY: Duration = Duration::from_micros(200);

thread_local! {
    /// The operation that this thread's loop is polling: its wake list's address, and its ticket.
    static POLLED: Cell<Option<(usize, u64)>> = const { Cell::new(None) };
    /// Whether the operation in `POLLED` has woken itself during the poll.
    static IS_DUE_AGAIN: Cell<bool> = const { Cell::new(false) };
    /// When an operation that woke itself last gave way to this thread's loop.
    static LOOP_TURNED_AT: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Collects the tickets of the operations that are worth polling again.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct WakeList(Arc<DueTickets>);

struct DueTickets {
    /// Readable whenever there is a ticket. A forked child that read it would take a wake-up away.
    event: Checked<EventFd>,
    tickets: Mutex<Vec<u64>>,
}

/// Adds its ticket to a wake list. The reference is weak, because a wait that is given up can leave
/// its waker behind, which must not keep the descriptor open.
struct TicketWaker {
    due: Weak<DueTickets>,
    ticket: u64,
}

/// How a loop's poll of an operation went.
pub(crate) enum Polled<T> {
    Ready(T),
    /// The operation is to be polled again on the loop's next turn.
    Again,
    /// Its ticket will be added to the wake list when it can go on.
    Pending,
}

#[pymethods]
impl WakeList {
    #[new]
    pub(crate) fn new(py: Python<'_>) -> PyResult<Self> {
        let event = ReservedStdio::during(|| {
            EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
        });
        let event =
            event.map_err(|cause| Error::system("create an eventfd", cause)).or_raise(py)?;
        Ok(Self(Arc::new(DueTickets {
            event: Checked::until_fork(event),
            tickets: Mutex::default(),
        })))
    }

    fn fileno(&self) -> RawFd {
        self.0.event.number()
    }

    /// The tickets that have been woken since the last call.
    pub(crate) fn take(&self) -> Vec<u64> {
        let _ = self.0.event.get().map(EventFd::read);
        std::mem::take(&mut lock(&self.0.tickets))
    }
}

impl WakeList {
    pub(crate) fn waker(&self, ticket: u64) -> Waker {
        Waker::from(Arc::new(TicketWaker { due: Arc::downgrade(&self.0), ticket }))
    }

    /// Calls `poll`, whose waker is that of `ticket`. An operation that wakes itself during the
    /// poll is not added to the list. It is polled again at once if the loop `is_idle`, since a
    /// turn of the loop takes longer than a call.
    pub(crate) fn poll<T>(
        &self,
        ticket: u64,
        is_idle: bool,
        mut poll: impl FnMut() -> Poll<T>,
    ) -> Polled<T> {
        let outer = POLLED.replace(Some((Arc::as_ptr(&self.0).addr(), ticket)));
        let may_delay_loop =
            || LOOP_TURNED_AT.get().is_some_and(|then| then.elapsed() < MAX_LOOP_DELAY);
        let polled = loop {
            match (poll(), IS_DUE_AGAIN.take()) {
                (Poll::Ready(value), _) => break Polled::Ready(value),
                (Poll::Pending, false) => break Polled::Pending,
                (Poll::Pending, true) if is_idle && may_delay_loop() => {}
                (Poll::Pending, true) => {
                    LOOP_TURNED_AT.set(Some(Instant::now()));
                    break Polled::Again;
                }
            }
        };
        POLLED.set(outer);
        polled
    }

    /// Returns a function that tells whether its caller is inside this list's [`WakeList::poll`].
    pub(crate) fn is_polling(&self) -> impl Fn() -> bool + Clone + Send + use<> {
        // The weak reference keeps another list from getting the same address.
        let due = Arc::downgrade(&self.0);
        move || POLLED.get().is_some_and(|(list, _)| list == due.as_ptr().addr())
    }

    /// Sleeps until a ticket is woken, the deadline passes or a signal arrives.
    pub(crate) fn sleep(&self, deadline: Deadline) {
        if let Some(event) = self.0.event.get() {
            poll(&mut [PollFd::new(event.as_fd(), PollFlags::POLLIN)], deadline);
        }
    }
}

impl Wake for TicketWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if POLLED.get() == Some((self.due.as_ptr().addr(), self.ticket)) {
            return IS_DUE_AGAIN.set(true);
        }
        let Some(due) = self.due.upgrade() else { return };
        let mut tickets = lock(&due.tickets);
        let is_first = tickets.is_empty();
        tickets.push(self.ticket);
        drop(tickets);
        if is_first {
            let _ = due.event.get().map(|event| event.write(1));
        }
    }
}
