//! An event loop's own watch on a client's link.

use std::os::fd::{AsRawFd, RawFd};
use std::task::Waker;

use pyo3::prelude::*;

use crate::bell::Bell;
use crate::held;

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Reactor {
    reactor: ringport_client::Reactor,
    waker: Waker,
}

/// Gives a client's sessions their reactors.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Reactors(ringport_client::Reactors, Waker);

impl Reactors {
    /// For the loop of `bell`, which rings with `ticket` when there is a new session, and when a
    /// reactor's `process` is due.
    pub(crate) fn new(client: &ringport::Client, bell: &Bell, ticket: u64) -> Option<Self> {
        let reactors = client.reactors()?;
        reactors.observe(bell.waker(ticket));
        Some(Self(reactors, bell.waker(ticket)))
    }
}

#[pymethods]
impl Reactors {
    fn take_new(&self, bell: &Bell) -> Vec<Reactor> {
        let new = self.0.take_new(bell.is_polling()).into_iter();
        new.map(|reactor| Reactor { reactor, waker: self.1.clone() }).collect()
    }

    fn may_have_more(&self) -> bool {
        self.0.may_have_more()
    }
}

#[pymethods]
impl Reactor {
    fn fileno(&self) -> RawFd {
        self.reactor.as_raw_fd()
    }

    /// Reads what has arrived. Returns whether to go on watching.
    fn process(&self, py: Python<'_>, is_readable: bool) -> bool {
        held::detach(py, || self.reactor.process(&self.waker, is_readable))
    }
}
