//! A call's records as a `Stream`.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::Stream;
use ringport_common::sync::{Wakeups, poll_cooperate};
use ringport_wire::{Code, Result};

use super::Call;
use super::progress::Progress;
use crate::session::{AsyncWait, Session, State, timed_out};

/// What a call that is read as a `Stream` keeps from poll to poll.
pub(super) struct StreamState {
    session: Arc<Session>,
    wait: AsyncWait,
    has_failed: bool,
}

/// The records, each in a `Vec` of its own. If the stream was cut short, or the request's deadline
/// passes, the last item is that error. [`Call::wait_async`] then gives the answer.
impl Stream for Call {
    type Item = Result<Vec<u8>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        ready!(poll_cooperate(context.waker()));
        // An error here is the call's own from then on, and the stream gives it below.
        if self.resend.is_some()
            && let Err(error) = ready!(self.poll_finish_resending(context.waker()))
            && error.code() == Code::WouldBlock
        {
            return Poll::Ready(Some(Err(error)));
        }
        let mut stream = self.stream.take().unwrap_or_else(|| {
            let (session, wait) = (Arc::clone(&**self.session), AsyncWait::default());
            Box::new(StreamState { session, wait, has_failed: false })
        });
        let next = match stream.has_failed {
            true => Poll::Ready(Ok(None)),
            false => self.poll_owned_record(&mut stream.wait, context.waker()),
        };
        stream.has_failed |= matches!(next, Poll::Ready(Err(_)));
        self.stream = Some(stream);
        next.map(Result::transpose)
    }
}

impl Call {
    fn poll_owned_record(
        &mut self,
        wait: &mut AsyncWait,
        waker: &Waker,
    ) -> Poll<Result<Option<Vec<u8>>>> {
        while !self.advance()? {
            self.check_usable()?;
            let check = |state: &mut State, waker: Option<&Waker>, wakeups: &mut Wakeups| {
                self.progress.poll(&Progress::fetch, state, waker, wakeups)
            };
            let Some(fetched) = self.session.poll_wait(wait, waker, self.deadline, check) else {
                return Poll::Pending;
            };
            self.session.end_wait(wait);
            let fetched = fetched?.unwrap_or_else(|| Err(timed_out()));
            let fetched = fetched.map_err(|failure| self.fail(failure))?;
            if !self.handle_fetched(fetched)? {
                return Poll::Ready(Ok(None));
            }
        }
        Poll::Ready(Ok(self.progress.record().map(<[u8]>::to_vec)))
    }
}

impl Drop for StreamState {
    fn drop(&mut self) {
        self.session.end_wait(&mut self.wait);
    }
}
