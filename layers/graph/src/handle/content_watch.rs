//! Following which value a cell has, without loading its bytes.

use std::sync::Arc;
use std::task::Waker;

use ringport_common::sync::lock;
use ringport_ipc::wait::block_on;
use ringport_wire::{Deadline, Result};

use super::Graph;
use super::driver::Core;
use crate::data::FullContent;
use crate::machine::Probe;
use crate::status::{Cause, Status};

/// A cell's content, or why it is void.
pub(crate) type Settled = Result<FullContent, Vec<Cause>>;

pub(crate) struct ContentWatch {
    core: Arc<Core>,
    probe: Probe,
    last: Option<Settled>,
}

impl ContentWatch {
    pub(crate) fn new(graph: &Graph, cell: &str) -> Result<Self> {
        let probe = graph.core().act(|state| state.machine.probe(cell, false))?;
        Ok(Self { core: Arc::clone(graph.core()), probe, last: None })
    }

    /// The cell's state, if it is neither pending nor the last one. Otherwise `waker` is registered.
    pub(crate) fn poll(&mut self, waker: Option<&Waker>) -> Option<Settled> {
        let mut state = lock(&self.core.state);
        let now = match state.machine.probe_status(self.probe) {
            Status::Void(causes) => Some(Err(causes)),
            Status::Ready(_) => state.machine.probe_content(self.probe).map(Ok),
            Status::Pending => None,
        };
        if now.is_some() && now != self.last {
            self.last.clone_from(&now);
            return now;
        }
        if let Some(waker) = waker {
            state.register_waker(self.probe, waker, false);
        }
        None
    }

    pub(crate) fn wait(&mut self) -> Settled {
        block_on(Deadline::Never, |waker| self.poll(waker)).expect("there is no deadline")
    }
}

impl Drop for ContentWatch {
    fn drop(&mut self) {
        self.core.act(|state| state.release(self.probe));
    }
}
