//! A pipeline as its user holds it.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ringport_common::sync::{Waiters, WakerRegistration};
use ringport_ipc::wait::block_on;
use ringport_wire::hook::Direction;
use ringport_wire::{Deadline, Error, Result};

use super::runner::{Runner, State};
use super::stage::Stage;

/// Messages in each direction unless the user says otherwise: enough for many cores.
const DEFAULT_CAPACITY: usize = 64;

/// Stages in a row, with a bounded line of messages in each direction. Threads may share it.
///
/// Dropping it drops the messages inside, and closes each stage once that has stopped working.
///
/// ```
/// use ringport_pipeline::{Direction, Parallel, Pipeline};
/// # use ringport_wire::Code;
///
/// let negate = Parallel::new(|n: i32| Ok(-n), |n: i32| Ok(-n));
/// let pipeline = Pipeline::<i32>::builder().stage("negate", negate).capacity(1).build();
/// pipeline.send(Direction::Outgoing, 1)?;
///
/// // The direction is full until that message is received, so the next is handed back.
/// let refused = pipeline.try_send(Direction::Outgoing, 2).unwrap_err();
/// assert_eq!((refused.message, refused.error.code()), (2, Code::WouldBlock));
///
/// pipeline.close();
/// assert_eq!(pipeline.receive(Direction::Outgoing)?, Some(-1));
/// assert_eq!(pipeline.receive(Direction::Outgoing)?, None);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct Pipeline<M: 'static = Vec<u8>> {
    runner: Arc<Runner<M>>,
}

/// Collects the stages and the capacity of a [`Pipeline`].
#[must_use]
pub struct PipelineBuilder<M = Vec<u8>> {
    pub(super) stages: Vec<(String, Box<dyn Stage<M>>)>,
    capacity: usize,
}

/// A message that did not enter a pipeline, and why.
#[non_exhaustive]
pub struct Refused<M> {
    /// The message, untouched.
    pub message: M,
    /// `WOULD_BLOCK` or `TIMED_OUT` if there was no room. `STREAM_CLOSED` if the pipeline is closed,
    /// or an error has stopped the direction.
    pub error: Error,
}

impl<M: 'static> PipelineBuilder<M> {
    /// Adds a stage, which outgoing messages reach after those added before. Errors give its name.
    pub fn stage(mut self, name: impl Into<String>, stage: impl Stage<M>) -> Self {
        self.stages.push((name.into(), Box::new(stage)));
        self
    }

    /// The most messages in each direction that have been sent and not received. The default is 64,
    /// and the least is 1.
    pub fn capacity(mut self, messages: usize) -> Self {
        self.capacity = messages.max(1);
        self
    }

    /// Makes the pipeline. It has no thread of its own.
    pub fn build(self) -> Pipeline<M> {
        Pipeline { runner: Runner::new(self.stages, self.capacity) }
    }
}

impl<M: 'static> Pipeline<M> {
    /// Starts a pipeline with no stages.
    pub fn builder() -> PipelineBuilder<M> {
        PipelineBuilder { stages: Vec::new(), capacity: DEFAULT_CAPACITY }
    }

    /// Puts a message in, once its direction has room.
    pub fn send(&self, direction: Direction, message: M) -> Result<(), Refused<M>> {
        self.send_by(Deadline::Never, direction, message)
    }

    /// [`Pipeline::send`], or `WOULD_BLOCK`.
    pub fn try_send(&self, direction: Direction, message: M) -> Result<(), Refused<M>> {
        self.send_by(Deadline::Now, direction, message)
    }

    /// [`Pipeline::send`], or `TIMED_OUT`.
    pub fn send_timeout(
        &self,
        direction: Direction,
        message: M,
        timeout: Duration,
    ) -> Result<(), Refused<M>> {
        self.send_by(Deadline::after(timeout), direction, message)
    }

    /// [`Pipeline::send`] as a future. If that is dropped unfinished, nothing was sent.
    pub async fn send_async(&self, direction: Direction, message: M) -> Result<(), Refused<M>> {
        let mut unsent = Some(message);
        let outcome = self.poll_until(|waker| self.poll_send(direction, &mut unsent, waker)).await;
        hand_back(outcome, unsent)
    }

    /// Waits for the next message to come out, or `None` once the pipeline is closed and all have.
    /// After a stage's error, it gives that error every time.
    pub fn receive(&self, direction: Direction) -> Result<Option<M>> {
        block_until(Deadline::Never, |waker| self.poll_receive(direction, waker))
    }

    /// [`Pipeline::receive`], or `WOULD_BLOCK`.
    pub fn try_receive(&self, direction: Direction) -> Result<Option<M>> {
        block_until(Deadline::Now, |waker| self.poll_receive(direction, waker))
    }

    /// [`Pipeline::receive`], or `TIMED_OUT`.
    pub fn receive_timeout(&self, direction: Direction, timeout: Duration) -> Result<Option<M>> {
        block_until(Deadline::after(timeout), |waker| self.poll_receive(direction, waker))
    }

    /// [`Pipeline::receive`] as a future. Dropping it loses nothing.
    pub async fn receive_async(&self, direction: Direction) -> Result<Option<M>> {
        self.poll_until(|waker| self.poll_receive(direction, waker)).await
    }

    /// Refuses new messages in both directions, and lets those inside drain. It does not wait.
    pub fn close(&self) {
        self.runner.update(|state| state.machine.close());
    }

    /// Waits until the pipeline is closed and empty: every stage is closed, and every message and
    /// error has been received. It fails if a stage panicked while closing.
    pub fn wait(&self) -> Result<()> {
        block_until(Deadline::Never, |waker| self.poll_drained(waker))
    }

    /// [`Pipeline::wait`], or `WOULD_BLOCK`.
    pub fn try_wait(&self) -> Result<()> {
        block_until(Deadline::Now, |waker| self.poll_drained(waker))
    }

    /// [`Pipeline::wait`], or `TIMED_OUT`.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        block_until(Deadline::after(timeout), |waker| self.poll_drained(waker))
    }

    /// [`Pipeline::wait`] as a future.
    pub async fn wait_async(&self) -> Result<()> {
        self.poll_until(|waker| self.poll_drained(waker)).await
    }

    fn send_by(&self, deadline: Deadline, to: Direction, message: M) -> Result<(), Refused<M>> {
        let mut unsent = Some(message);
        hand_back(block_until(deadline, |waker| self.poll_send(to, &mut unsent, waker)), unsent)
    }

    fn poll_send(
        &self,
        direction: Direction,
        unsent: &mut Option<M>,
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        self.runner.update(|State { machine, senders, .. }| {
            let admission = machine.admission(direction);
            if let Some(message) = unsent.take_if(|_| admission == Some(Ok(()))) {
                machine.push(direction, message);
            }
            or_register(admission, &mut senders[direction as usize], waker)
        })
    }

    pub(super) fn poll_receive(
        &self,
        direction: Direction,
        waker: Option<&Waker>,
    ) -> Option<Result<Option<M>>> {
        self.runner.update(|State { machine, receivers, .. }| {
            or_register(machine.take(direction), &mut receivers[direction as usize], waker)
        })
    }

    fn poll_drained(&self, waker: Option<&Waker>) -> Option<Result<()>> {
        self.runner.update(|State { is_drained, close_outcome, drain_waiters, .. }| {
            or_register(is_drained.then(|| close_outcome.clone()), drain_waiters, waker)
        })
    }

    /// Polls until there is a value. If the future is dropped first, its waker is taken off the
    /// lists.
    async fn poll_until<T>(&self, mut poll: impl FnMut(Option<&Waker>) -> Option<T>) -> T {
        let mut registration = WakerRegistration::new(|waker| {
            self.runner.update(|State { senders, receivers, drain_waiters, .. }| {
                let lists = senders.iter_mut().chain(receivers).chain([drain_waiters]);
                lists.fold(false, |is_pruned, list| list.prune(waker) | is_pruned)
            })
        });
        poll_fn(|context| registration.note(context.waker(), poll(Some(context.waker())))).await
    }
}

fn block_until<T>(
    deadline: Deadline,
    poll: impl FnMut(Option<&Waker>) -> Option<Result<T>>,
) -> Result<T> {
    block_on(deadline, poll).unwrap_or_else(|| Err(deadline.missed()))
}

fn or_register<T>(outcome: Option<T>, waiters: &mut Waiters, waker: Option<&Waker>) -> Option<T> {
    waiters.register(waker.filter(|_| outcome.is_none()));
    outcome
}

/// Pairs a failed send's error with the message that was not sent.
fn hand_back<M>(outcome: Result<()>, unsent: Option<M>) -> Result<(), Refused<M>> {
    outcome.err().zip(unsent).map_or(Ok(()), |(error, message)| Err(Refused { message, error }))
}

impl<M: 'static> Drop for Pipeline<M> {
    fn drop(&mut self) {
        self.runner.update(|state| state.machine.abandon());
    }
}

impl<M> fmt::Debug for Pipeline<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pipeline").finish_non_exhaustive()
    }
}

impl<M> fmt::Debug for PipelineBuilder<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.stages.iter().map(|(name, _)| name).collect();
        write!(f, "PipelineBuilder({names:?}, at most {})", self.capacity)
    }
}

impl<M> fmt::Debug for Refused<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Refused").field(&self.error).finish()
    }
}

impl<M> fmt::Display for Refused<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<M> std::error::Error for Refused<M> {}

impl<M> From<Refused<M>> for Error {
    fn from(refused: Refused<M>) -> Self {
        refused.error
    }
}
