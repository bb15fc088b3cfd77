//! Lets an event loop read a client's link itself, so that a reply wakes its task directly.

use std::os::fd::{AsRawFd, RawFd};
use std::task::Waker;

use pyo3::prelude::*;

use crate::gil;
use crate::wake_list::WakeList;

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Reactor {
    reactor: ringport_client::Reactor,
    waker: Waker,
}

/// Gives a client's sessions their reactors.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Reactors(Source, Waker);

enum Source {
    Client(ringport_client::Reactors),
    Groups(ringport_groups::LoopReader),
}

impl Reactors {
    /// For the loop that owns `wake_list`. `ticket` is woken when there is a new session, and when
    /// a reactor's `process` is due.
    pub(crate) fn new(
        client: &ringport::Client,
        wake_list: &WakeList,
        ticket: u64,
    ) -> Option<Self> {
        let reactors = client.reactors()?;
        reactors.observe(wake_list.waker(ticket));
        Some(Self(Source::Client(reactors), wake_list.waker(ticket)))
    }

    /// The same for a client of a broker.
    pub(crate) fn of_groups(
        client: &ringport_groups::Client,
        wake_list: &WakeList,
        ticket: u64,
    ) -> Option<Self> {
        let reader = client.read_on_loop(wake_list.is_polling(), wake_list.waker(ticket))?;
        Some(Self(Source::Groups(reader), wake_list.waker(ticket)))
    }
}

#[pymethods]
impl Reactors {
    fn take_new(&self, wake_list: &WakeList) -> Vec<Reactor> {
        let new = match &self.0 {
            Source::Client(reactors) => reactors.take_new(wake_list.is_polling()),
            Source::Groups(reader) => reader.take_new().into_iter().collect(),
        };
        new.into_iter().map(|reactor| Reactor { reactor, waker: self.1.clone() }).collect()
    }

    fn may_have_more(&self) -> bool {
        match &self.0 {
            Source::Client(reactors) => reactors.may_have_more(),
            Source::Groups(reader) => reader.may_have_more(),
        }
    }
}

#[pymethods]
impl Reactor {
    fn fileno(&self) -> RawFd {
        self.reactor.as_raw_fd()
    }

    /// Reads what has arrived. Returns whether to go on watching.
    fn process(&self, py: Python<'_>, is_readable: bool) -> bool {
        gil::detach(py, || self.reactor.process(&self.waker, is_readable))
    }

    /// Looks at the link for a moment. Returns whether to do that again on the loop's next turn.
    fn stay_awake(&self, py: Python<'_>, is_new: bool) -> bool {
        gil::detach(py, || self.reactor.stay_awake(is_new))
    }
}
