//! One end of a channel, and what comes out of it.

use std::panic::resume_unwind;

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};
use ringport::Error;
use ringport::channel::{self, Event};
use ringport_ipc::fork::Generation;

use crate::buffer::Buffer;
use crate::error::OrRaise;
use crate::held::Unhurried;
use crate::interpreter;
use crate::operation::{Moment, Operation};

/// An operation's clone is never the last handle, since its caller has this one until it ends.
///
/// A `TIMED_OUT` is always the wait's own, as [`Moment::block`] needs: a peer that closes with that
/// code is reported as `FAILED`.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Channel(Unhurried<channel::Channel>);

/// Becomes the tuple of an item's bytes and its channel, or `None` in place of that.
pub(crate) struct Item(channel::Item);

/// Becomes the tuple of an [`Item`] and of an error's code and message. An end marker has no item.
pub(crate) struct News(pub(crate) Event);

impl<'py> IntoPyObject<'py> for Item {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let body = PyBytes::new(py, &self.0);
        let channel = self.0.channel().cloned().map(Channel::new);
        drop(self);
        (body, channel).into_pyobject(py)
    }
}

impl<'py> IntoPyObject<'py> for News {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let (item, error) = match self.0 {
            Event::Item(item) => (Some(Item(item)), None),
            Event::End(outcome) => (None, outcome.err()),
        };
        let error = error.as_ref().map(|error| (error.code().number(), error.message()));
        (item, error).into_pyobject(py)
    }
}

impl Channel {
    pub(crate) fn new(channel: channel::Channel) -> Self {
        Self(Unhurried::new(channel))
    }

    pub(crate) fn handle(&self) -> channel::Channel {
        self.0.clone()
    }
}

#[pymethods]
impl Channel {
    fn send(&self, item: Buffer) -> Operation {
        let channel = self.handle();
        Operation::new(async move |moment: Moment| {
            match moment.block(|time| channel.send_timeout(&*item, time)) {
                Some(outcome) => outcome,
                None => channel.send_async(&*item).await,
            }
        })
    }

    fn open(&self, item: Buffer) -> Operation {
        let channel = self.handle();
        Operation::new(async move |moment: Moment| {
            match moment.block(|time| channel.open_timeout(&*item, time)) {
                Some(opened) => opened.map(Self::new),
                None => channel.open_async(&*item).await.map(Self::new),
            }
        })
    }

    fn receive(&self) -> Operation {
        let channel = self.handle();
        Operation::new(async move |moment: Moment| {
            let item = match moment.block(|time| channel.receive_timeout(time)) {
                Some(item) => item,
                None => channel.receive_async().await,
            };
            Ok(item?.map(Item))
        })
    }

    fn wait_closed(&self) -> Operation {
        let channel = self.handle();
        Operation::new(async move |moment: Moment| {
            match moment.block(|time| channel.wait_closed_timeout(time)) {
                Some(outcome) => outcome,
                None => channel.wait_closed_async().await,
            }
        })
    }

    /// For a callback that runs on an event loop, and so cannot wait for its own return.
    fn wait_closed_in_callback(&self) -> Operation {
        let channel = self.handle();
        Operation::new(async move |_| channel.wait_closed_in_callback().await)
    }

    /// `function` is called with each [`News`]. It raises only if it has failed and has no handle
    /// left with which to close the channel.
    fn set_callback(&self, py: Python<'_>, function: Py<PyAny>) -> PyResult<()> {
        crate::host::adopt_stack_size(py);
        let mut function = Some(function);
        let callback = move |event| {
            if interpreter::enter(|py| deliver(py, &mut function, event)) == Some(false) {
                // The one way for a callback to close its channel. Unlike a panic it prints nothing.
                resume_unwind(Box::new(()));
            }
        };
        py.detach(|| self.0.set_callback(callback)).or_raise(py)
    }

    fn close(&self, py: Python<'_>, error: Option<(u16, Vec<u8>)>) {
        py.detach(|| close(&self.0, error));
    }

    /// Closing the last channel waits for the server, which an event loop leaves to a thread.
    fn closing(&self, py: Python<'_>, error: Option<(u16, Vec<u8>)>) -> Option<Operation> {
        if py.detach(|| self.0.open_channels()) > 1 {
            self.close(py, error);
            return None;
        }
        let channel = self.handle();
        Some(Operation::on_thread(move || {
            close(&channel, error);
            Ok(())
        }))
    }

    fn state(&self, py: Python<'_>) -> String {
        py.detach(|| self.0.state()).to_string()
    }

    fn max_item(&self) -> usize {
        self.0.max_item()
    }
}

fn close(channel: &channel::Channel, error: Option<(u16, Vec<u8>)>) {
    match error {
        Some((code, message)) => channel.close_with(Error::from_wire(code, &message)),
        None => channel.close(),
    }
}

/// Returns whether the function took the event. After its last, it is dropped here, with the GIL.
fn deliver(py: Python<'_>, function: &mut Option<Py<PyAny>>, event: Event) -> Option<bool> {
    let (generation, is_end) = (Generation::current(), matches!(event, Event::End(_)));
    let outcome = interpreter::call(function.as_ref()?.bind(py), News(event));
    if !generation.is_current() {
        interpreter::end_forked_child(py, outcome.err());
    }
    function.take_if(|_| is_end || outcome.is_err());
    Some(outcome.is_ok())
}
