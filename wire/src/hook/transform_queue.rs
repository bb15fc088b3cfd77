//! One direction of a transform, with the queue in front of it.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};

use super::{Direction, Transform};
use crate::limits::MAX_TRANSFORMING;
use crate::{Code, Error, Result};

/// Feeds messages to a transform a few at a time, and gives back their outcomes in order. It does
/// not bound the messages that wait, so its owner has to.
#[derive(Debug)]
pub(crate) struct TransformQueue {
    transform: Arc<dyn Transform>,
    direction: Direction,
    max_len: usize,
    waiting: VecDeque<Vec<u8>>,
    in_flight: usize,
    /// Whether a poll may find an outcome although the waker has not fired.
    may_have_outcome: bool,
    waker: Waker,
    flagging_waker: Arc<FlaggingWaker>,
    /// Why the outgoing direction has stopped. The incoming one reports it, as a link's does.
    failure: Arc<OnceLock<Error>>,
}

/// A waker that sets a flag and wakes the link's reader. It fires when an outcome is ready in
/// either direction, since the reader handles both.
#[derive(Debug)]
struct FlaggingWaker {
    /// Only a hint: the transform's own lock orders the messages, and the waker what follows.
    was_woken: AtomicBool,
    reader: Waker,
}

impl TransformQueue {
    /// The outgoing queue and the incoming one.
    pub(super) fn pair(transform: &Arc<dyn Transform>, max_len: usize, reader: Waker) -> [Self; 2] {
        let (failure, flagging_waker) =
            (Arc::default(), Arc::new(FlaggingWaker { was_woken: false.into(), reader }));
        [Direction::Outgoing, Direction::Incoming].map(|direction| Self {
            transform: Arc::clone(transform),
            direction,
            max_len,
            waiting: VecDeque::new(),
            in_flight: 0,
            may_have_outcome: false,
            waker: Arc::clone(&flagging_waker).into(),
            flagging_waker: Arc::clone(&flagging_waker),
            failure: Arc::clone(&failure),
        })
    }

    pub(crate) fn push(&mut self, message: Vec<u8>) {
        self.waiting.push_back(message);
        self.may_have_outcome = true;
        self.feed();
    }

    /// The oldest message's outcome. If that is not ready, the link's reader is woken when it is.
    pub(crate) fn poll(&mut self) -> Option<Result<Vec<u8>>> {
        let outcome = self.transform.poll_next(self.direction, &self.waker);
        self.may_have_outcome = outcome.is_some();
        let outcome = outcome?;
        self.in_flight -= 1;
        self.feed();
        // Any other code would tell callers something untrue, such as that they may try again.
        let fatal = |cause| Error::new(Code::Protocol, cause);
        Some(match outcome {
            Ok(message) if message.len() <= self.max_len => Ok(message),
            Ok(message) => Err(fatal(format!(
                "the stages made an {} message of {} bytes; the limit is {}",
                self.direction,
                message.len(),
                self.max_len
            ))),
            Err(cause) => Err(fatal(cause.message().to_owned())),
        })
    }

    /// Returns whether the waker has fired since the last call. If so, the link's reader must flush
    /// and read again before it sleeps.
    pub(super) fn take_wake_up(&self) -> bool {
        self.flagging_waker.was_woken.swap(false, Relaxed)
    }

    /// Whether something was pushed or taken since a poll last found nothing.
    pub(super) fn may_have_outcome(&self) -> bool {
        self.may_have_outcome
    }

    /// Has the link's reader end the session.
    pub(crate) fn fail(&mut self, cause: Error) {
        self.waiting.clear();
        self.failure.get_or_init(|| cause);
        self.waker.wake_by_ref();
    }

    pub(crate) fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    fn feed(&mut self) {
        while self.in_flight < MAX_TRANSFORMING
            && let Some(message) = self.waiting.pop_front()
        {
            self.in_flight += 1;
            self.transform.push(self.direction, message);
        }
    }
}

impl Wake for FlaggingWaker {
    fn wake(self: Arc<Self>) {
        self.was_woken.store(true, Relaxed);
        self.reader.wake_by_ref();
    }
}
