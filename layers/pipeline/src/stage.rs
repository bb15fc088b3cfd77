//! What the author of a stage sees.

use std::sync::Arc;
use std::{fmt, thread};

use ringport_wire::{Code, Error, Result};

use super::machine::WorkId;
use super::runner::Runner;

/// One step of a pipeline, in both directions.
///
/// It is given each direction's messages in order, and may be given the next before it has finished
/// the last. Its methods are never called at the same time, and run on whichever thread made them
/// due. They should be quick: slow work belongs on another thread, as [`Parallel`](super::Parallel)
/// does it. In a session they run under its locks, and must not use it.
///
/// ```
/// use ringport_pipeline::{Direction, Done, Pipeline, Stage};
/// # use ringport_wire::Error;
///
/// /// Ends each outgoing message with a newline, and takes it off each incoming one.
/// struct Newline;
///
/// impl Stage for Newline {
///     fn outgoing(&mut self, mut message: Vec<u8>, done: Done) {
///         message.push(b'\n');
///         done.finish(Ok(message));
///     }
///
///     fn incoming(&mut self, mut message: Vec<u8>, done: Done) {
///         done.finish(match message.pop() {
///             Some(b'\n') => Ok(message),
///             _ => Err(Error::failed("no newline")),
///         });
///     }
/// }
///
/// let pipeline: Pipeline = Pipeline::builder().stage("newline", Newline).build();
/// pipeline.send(Direction::Outgoing, b"hello".to_vec())?;
/// assert_eq!(pipeline.receive(Direction::Outgoing)?.unwrap(), b"hello\n");
/// pipeline.send(Direction::Incoming, b"cut sho".to_vec())?;
/// assert!(pipeline.receive(Direction::Incoming).is_err());
/// # Ok::<(), Error>(())
/// ```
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
    /// `None` once the outcome has been reported.
    runner: Option<Arc<Runner<M>>>,
    work_id: WorkId,
    /// Always [`Runner::finish`]. It is stored because it needs `M: 'static`, and `Drop` could ask
    /// for that only if every user of `Done` repeated the bound.
    report: fn(&Arc<Runner<M>>, WorkId, Result<M>),
}

impl<M: 'static> Done<M> {
    pub(super) fn new(runner: &Arc<Runner<M>>, work_id: WorkId) -> Self {
        Self { runner: Some(Arc::clone(runner)), work_id, report: Runner::finish }
    }
}

impl<M> Done<M> {
    /// Passes on what became of the message. Later stages may run inside this call.
    pub fn finish(mut self, outcome: Result<M>) {
        if let Some(runner) = self.runner.take() {
            (self.report)(&runner, self.work_id, outcome);
        }
    }
}

impl<M> Drop for Done<M> {
    fn drop(&mut self) {
        if let Some(runner) = self.runner.take() {
            let dropped = || Error::new(Code::Unknown, "it dropped the message");
            let cause = if thread::panicking() { panicked() } else { dropped() };
            (self.report)(&runner, self.work_id, Err(cause));
        }
    }
}

impl<M> fmt::Debug for Done<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Done").field(&self.work_id).finish()
    }
}

/// The error for a stage that has panicked. The panic's own text is left to the panic hook, since
/// this error may go to a peer.
pub(super) fn panicked() -> Error {
    Error::new(Code::Unknown, "it panicked")
}
