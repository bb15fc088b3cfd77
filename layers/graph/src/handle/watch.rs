//! Following one cell.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ringport_common::sync::lock;
use ringport_ipc::wait::block_on;
use ringport_wire::{Deadline, Result};

use super::driver::Core;
use super::remote_watch::WatchPoller;
use crate::data::Value;
use crate::machine::Probe;
use crate::status::{Cause, Status};

/// The states of a cell, or of a path in one. Made by [`Graph::watch`](super::Graph::watch) or
/// [`Client::watch`](crate::Client::watch).
///
/// Nothing is queued: however slowly it is read, it gives the newest state and holds nobody up.
///
/// ```
/// use ringport_graph::{Cell, Graph};
///
/// let graph = Graph::new();
/// graph.add("n", Cell::with(1))?;
/// let mut watch = graph.watch("n")?;
/// assert_eq!(watch.next_value()?, 1.into());
/// graph.set("n", 2)?;
/// graph.set("n", 3)?;
/// assert_eq!(watch.next_value()?, 3.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct Watch {
    source: Source,
    accessor: String,
    last: Status,
}

enum Source {
    Local(Arc<Core>, Probe),
    Remote(Box<WatchPoller>),
}

impl Watch {
    pub(super) fn local(core: &Arc<Core>, accessor: &str) -> Result<Self> {
        let probe = core.act(|state| state.machine.probe(accessor, true))?;
        Ok(Self {
            source: Source::Local(Arc::clone(core), probe),
            accessor: accessor.into(),
            last: Status::Pending,
        })
    }

    pub(crate) fn remote(accessor: &str, client: Arc<ringport_client::Client>) -> Self {
        Self {
            source: Source::Remote(Box::new(WatchPoller::new(client))),
            accessor: accessor.into(),
            last: Status::Pending,
        }
    }

    /// Waits until the cell is not pending and not as this last found it, and returns its value.
    ///
    /// If it is void the error is [`Code::Void`](ringport_wire::Code::Void), and the watch goes on.
    pub fn next_value(&mut self) -> Result<Value> {
        self.next_value_by(Deadline::Never)
    }

    /// The same, but it does not wait.
    pub fn try_next_value(&mut self) -> Result<Value> {
        self.next_value_by(Deadline::Now)
    }

    /// The same, but for at most `timeout`.
    pub fn next_value_timeout(&mut self, timeout: Duration) -> Result<Value> {
        self.next_value_by(Deadline::after(timeout))
    }

    /// The same, as a future.
    pub async fn next_value_async(&mut self) -> Result<Value> {
        poll_fn(|context| self.poll_next_value(context)).await
    }

    /// The same, for a future or a stream of your own.
    pub fn poll_next_value(&mut self, context: &Context<'_>) -> Poll<Result<Value>> {
        let seen = match &mut self.source {
            Source::Local(core, probe) => {
                let seen =
                    poll_local(core, *probe, &self.accessor, &self.last, Some(context.waker()));
                seen.map_or(Poll::Pending, |seen| Poll::Ready(Ok(seen)))
            }
            Source::Remote(poller) => poller.poll(&self.accessor, context),
        };
        seen.map(|seen| self.note(seen?))
    }

    /// The state that was last returned, with the causes and logs of a void one.
    pub fn status(&self) -> &Status {
        &self.last
    }

    pub(super) fn next_value_by(&mut self, deadline: Deadline) -> Result<Value> {
        let seen = match &mut self.source {
            Source::Local(core, probe) => {
                let seen = block_on(deadline, |waker| {
                    poll_local(core, *probe, &self.accessor, &self.last, waker)
                });
                seen.ok_or_else(|| deadline.missed())
            }
            Source::Remote(poller) => poller.wait(&self.accessor, deadline),
        };
        self.note(seen?)
    }

    fn note(&mut self, (status, value): (Status, Result<Value>)) -> Result<Value> {
        self.last = status;
        value
    }
}

/// The probe's status and value, if it is neither pending nor `last`. Otherwise `waker` is
/// registered.
fn poll_local(
    core: &Core,
    probe: Probe,
    accessor: &str,
    last: &Status,
    waker: Option<&Waker>,
) -> Option<(Status, Result<Value>)> {
    let mut state = lock(&core.state);
    let status = state.machine.probe_status(probe);
    if status == Status::Pending || status == *last {
        if let Some(waker) = waker {
            state.register_waker(probe, waker, matches!(status, Status::Void(_)));
        }
        return None;
    }
    let value = match &status {
        Status::Void(causes) => Err(Cause::error(accessor, causes)),
        _ => Ok(state.machine.value(probe).expect("a probe pins its bytes")),
    };
    Some((status, value))
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Source::Local(core, probe) = &self.source {
            core.act(|state| state.release(*probe));
        }
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("accessor", &self.accessor).field("last", &self.last).finish()
    }
}
