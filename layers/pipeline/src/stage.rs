//! What the author of a stage sees.

use std::sync::Arc;
use std::{fmt, thread};

use ringport_wire::{Code, Error, Result};

use super::machine::Ticket;
use super::runner::Runner;

/// One step of a pipeline, in both directions.
///
/// It is given each direction's messages in order, and may be given the next before it has finished
/// the last. Its methods are never called at the same time, and run on whichever thread made them
/// due. They should be quick: slow work belongs on another thread, as [`Parallel`](super::Parallel)
/// does it. In a session they run under its locks, and must not use it.
pub trait Stage<M = Vec<u8>>: Send + 'static {
    /// Takes a message that is on its way from the application.
    fn outgoing(&mut self, message: M, done: Done<M>);

    /// Takes a message that is on its way to the application.
    fn incoming(&mut self, message: M, done: Done<M>);

    /// Called once, when the stage has finished every message and no more can come. The stage is
    /// dropped right after.
    fn close(&mut self) {}
}

/// Where a stage puts the outcome of one message, during the call or later, from any thread.
///
/// Dropping it is an error. While it is kept, later messages wait and its stage stays open.
#[must_use = "dropping this fails the message"]
pub struct Done<M = Vec<u8>> {
    /// `None` once it has reported.
    runner: Option<Arc<Runner<M>>>,
    ticket: Ticket,
    /// [`Runner::finish`], whose bounds `Drop` could not ask for unless every user repeated them.
    report: fn(&Arc<Runner<M>>, Ticket, Result<M>),
}

impl<M: 'static> Done<M> {
    pub(super) fn new(runner: &Arc<Runner<M>>, ticket: Ticket) -> Self {
        Self { runner: Some(Arc::clone(runner)), ticket, report: Runner::finish }
    }
}

impl<M> Done<M> {
    /// Passes on what became of the message. Later stages may run inside this call.
    pub fn finish(mut self, outcome: Result<M>) {
        if let Some(runner) = self.runner.take() {
            (self.report)(&runner, self.ticket, outcome);
        }
    }
}

impl<M> Drop for Done<M> {
    fn drop(&mut self) {
        if let Some(runner) = self.runner.take() {
            let dropped = || Error::new(Code::Unknown, "it dropped the message");
            let cause = if thread::panicking() { panicked() } else { dropped() };
            (self.report)(&runner, self.ticket, Err(cause));
        }
    }
}

impl<M> fmt::Debug for Done<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Done").field(&self.ticket).finish()
    }
}

/// The panic's own text is left to the panic hook, since this error may go to a peer.
pub(super) fn panicked() -> Error {
    Error::new(Code::Unknown, "it panicked")
}
