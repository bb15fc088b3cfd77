//! Sending a submitted request again, on another session of a client that reconnects.
//!
//! Until its first record or its answer, such a call keeps a copy of its request. Every wait starts
//! with [`Call::finish_resending`], which waits for one of the two, and sends the request again if
//! the answer is an error that allows that.

use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, Waker, ready};

use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::Blob;
use ringport_ipc::wait::block_on;
use ringport_wire::{Deadline, Error, Metadata, Result};

use super::canceller::CancelState;
use super::{Call, interrupted};
use crate::reconnect::{Attempts, Reconnector};
use crate::request::{CallStyle, RequestParts};
use crate::session::{Check, Pause, State, timed_out};

/// A request that may have to be sent again.
pub(crate) struct Resend {
    client: Arc<Reconnector>,
    request: Arc<OwnedRequest>,
    attempts: Attempts,
    /// The next try, while it waits for a session. The lock only keeps a [`Call`] `Sync`.
    next: Option<Mutex<NextTry>>,
    /// Shared with the cancellers, if there are any.
    pub(super) cancel_state: OnceLock<Arc<Mutex<CancelState>>>,
}

type NextTry = Pin<Box<dyn Future<Output = (Attempts, Result<Call>)> + Send>>;

/// A copy of a request, from which it can be sent again.
struct OwnedRequest {
    service: Box<str>,
    body: Box<[u8]>,
    blobs: Vec<Blob>,
    metadata: Option<Result<Metadata>>,
}

/// What a call is about to wait for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Records,
    Answer,
}

/// The first thing that happens to a try after it has been sent.
enum FirstEvent {
    /// Headers, a record, a reply, or a failure on this side. The request will not be sent again.
    Final,
    Error(Error),
    Interrupted,
}

impl Resend {
    pub(crate) fn new(
        client: &Arc<Reconnector>,
        parts: &RequestParts<'_>,
        attempts: Attempts,
    ) -> Box<Self> {
        let request = OwnedRequest {
            service: parts.service.into(),
            body: parts.body.into(),
            blobs: parts.blobs.to_vec(),
            metadata: parts.metadata.cloned(),
        };
        let (client, request) = (Arc::clone(client), Arc::new(request));
        Box::new(Self { client, request, attempts, next: None, cancel_state: OnceLock::new() })
    }

    fn is_cancelled(&self) -> bool {
        self.cancel_state.get().is_some_and(|shared| lock(shared).is_cancelled)
    }

    fn start_next_try(&mut self, deadline: Deadline) {
        let (client, request, mut attempts) =
            (Arc::clone(&self.client), Arc::clone(&self.request), self.attempts);
        self.next = Some(Mutex::new(Box::pin(async move {
            let OwnedRequest { service, body, blobs, metadata } = &*request;
            let (metadata, style) = (metadata.as_ref(), CallStyle::Submit);
            let parts = RequestParts { service, body, blobs, metadata, deadline, style };
            let call = parts.start_on_any_session_async(&client, &mut attempts).await;
            (attempts, call)
        })));
    }
}

impl Call {
    /// Returns when the request will not be sent again, or fails if `deadline` comes first.
    #[inline(never)]
    pub(super) fn finish_resending(&mut self, wanted: Wanted, deadline: Deadline) -> Result<()> {
        while let Some(resend) = self.pending_resend(wanted)? {
            if resend.next.is_none() {
                let event = self
                    .session
                    .wait(Pause::Until(deadline.min(self.deadline)), self.first_event(wanted));
                let event = event.ok_or_else(|| self.handle_timeout(deadline))?;
                self.handle_first_event(event)?;
                continue;
            }
            // An event loop gives no waker, so it is woken through its event descriptor.
            let event_waker = resend.client.sessions()?.event_waker();
            let poll = |waker: Option<&Waker>| {
                let waker = waker.or(event_waker.as_ref()).unwrap_or(Waker::noop());
                match self.poll_next_try(wanted, &mut Context::from_waker(waker)) {
                    Poll::Ready(outcome) => Some(outcome),
                    Poll::Pending => None,
                }
            };
            block_on(deadline, poll).ok_or_else(|| deadline.missed())??;
        }
        Ok(())
    }

    /// The async form of [`Call::finish_resending`].
    pub(super) async fn finish_resending_async(&mut self, wanted: Wanted) -> Result<()> {
        while let Some(resend) = self.pending_resend(wanted)? {
            if resend.next.is_some() {
                std::future::poll_fn(|context| self.poll_next_try(wanted, context)).await?;
            } else {
                let event =
                    self.session.wait_async(self.deadline, self.first_event(wanted)).await?;
                let event = event.ok_or_else(|| self.fail(timed_out()))?;
                self.handle_first_event(event)?;
            }
        }
        Ok(())
    }

    /// [`Call::finish_resending`], for a hand-written future that reads records.
    pub(super) fn poll_finish_resending(&mut self, waker: &Waker) -> Poll<Result<()>> {
        let (context, wanted) = (&mut Context::from_waker(waker), Wanted::Records);
        while let Some(resend) = self.pending_resend(wanted)? {
            if resend.next.is_some() {
                ready!(self.poll_next_try(wanted, context))?;
            } else {
                let event = ready!(self.session.poll(context, self.first_event(wanted)))?;
                self.handle_first_event(event)?;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// The state for sending the request again, unless that can no longer happen or the caller
    /// wants records and has stopped them.
    fn pending_resend(&self, wanted: Wanted) -> Result<Option<&Resend>> {
        self.check_usable()?;
        let has_no_wait = wanted == Wanted::Records && self.progress.is_completed;
        Ok(self.resend.as_deref().filter(|_| !has_no_wait))
    }

    fn first_event(&self, wanted: Wanted) -> impl Check<State, FirstEvent> + use<> {
        let key = self.progress.key;
        move |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            let slot = state.table.slot(key);
            if slot.failure.is_some() || slot.has_begun_answer() {
                return Some(FirstEvent::Final);
            } else if slot.is_answered {
                return Some(slot.error().map_or(FirstEvent::Final, FirstEvent::Error));
            } else if wanted == Wanted::Records && std::mem::take(&mut slot.is_interrupted) {
                return Some(FirstEvent::Interrupted);
            }
            state.table.register_waker(key, waker);
            None
        }
    }

    fn handle_first_event(&mut self, event: FirstEvent) -> Result<()> {
        let Some(resend) = &mut self.resend else { return Ok(()) };
        let error = match event {
            FirstEvent::Final => None,
            FirstEvent::Interrupted => return Err(interrupted()),
            FirstEvent::Error(error) if resend.is_cancelled() => {
                Some(resend.attempts.final_error(error))
            }
            FirstEvent::Error(error) => match resend.attempts.retry_or_fail(&self.session, error) {
                Ok(()) => {
                    resend.start_next_try(self.deadline);
                    return Ok(());
                }
                Err(error) => Some(error),
            },
        };
        (self.resend, self.failure) = (None, error);
        self.check_usable()
    }

    /// Is ready once the request has been sent again, or has failed.
    fn poll_next_try(&mut self, wanted: Wanted, context: &mut Context<'_>) -> Poll<Result<()>> {
        let Some(resend) = &mut self.resend else { return Poll::Ready(Ok(())) };
        let Some(next) = &resend.next else { return Poll::Ready(Ok(())) };
        if let Some(shared) = resend.cancel_state.get() {
            lock(shared).waiter = Some(context.waker().clone());
        }
        let key = self.progress.key;
        let take_interruption = || {
            self.session
                .with_state(|state, _| std::mem::take(&mut state.table.slot(key).is_interrupted))
        };
        if wanted == Wanted::Records && take_interruption() {
            return Poll::Ready(Err(interrupted()));
        }
        let (attempts, outcome) = match resend.is_cancelled() {
            true => {
                (resend.attempts, Err(resend.attempts.final_error(Error::cancelled().not_run())))
            }
            false => ready!(lock(next).as_mut().poll(context)),
        };
        (resend.attempts, resend.next) = (attempts, None);
        match outcome {
            Ok(call) => self.continue_as(call),
            Err(error) => (self.resend, self.failure) = (None, Some(error)),
        }
        Poll::Ready(self.check_usable())
    }

    /// Replaces this call by `call`, its next try. A cancel, an interruption or a `stop_records` on
    /// the earlier try is applied to the new one.
    fn continue_as(&mut self, mut call: Call) {
        call.start_deadline_timer();
        call.session.schedule_flush();
        if self.progress.is_completed {
            call.stop_records();
        }
        if let Some(shared) = self.resend.as_ref().and_then(|resend| resend.cancel_state.get()) {
            CancelState::move_to(
                shared,
                &self.canceller_of_this_try(),
                call.canceller_of_this_try(),
            );
        }
        call.resend = self.resend.take();
        *self = call;
    }
}
