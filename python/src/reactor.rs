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

impl Reactor {
    /// For the loop of `bell`, which rings with `ticket` when `process` is due.
    pub(crate) fn new(client: &ringport::Client, bell: &Bell, ticket: u64) -> Option<Self> {
        Some(Self { reactor: client.reactor(bell.is_polling())?, waker: bell.waker(ticket) })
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
