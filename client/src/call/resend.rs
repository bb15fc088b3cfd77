//! Sending a submitted request again, on another session of a client that reconnects.
//!
//! Until its first record or its answer, such a call keeps a copy of its request. Every wait starts
//! by *settling* that: it waits for one of the two, and starts afresh if the answer calls for it.

use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, Waker, ready};

use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::Blob;
use ringport_ipc::wait::block_on;
use ringport_wire::{Deadline, Error, Result};

use super::canceller::Redirection;
use super::{Call, interrupted};
use crate::reconnect::{Attempts, Reconnector};
use crate::request::{Form, Parts};
use crate::session::{Check, Pause, State, timed_out};

/// A request that may have to be sent again.
pub(crate) struct Resend {
    client: Arc<Reconnector>,
    request: Arc<Copy>,
    attempts: Attempts,
    /// The next try, while it waits for a session. The lock only keeps a [`Call`] `Sync`.
    next: Option<Mutex<NextTry>>,
    /// Shared with the cancellers, if there are any.
    pub(super) redirection: OnceLock<Arc<Mutex<Redirection>>>,
}

type NextTry = Pin<Box<dyn Future<Output = (Attempts, Result<Call>)> + Send>>;

struct Copy {
    service: Box<str>,
    body: Box<[u8]>,
    blobs: Vec<Blob>,
}

/// What a call is about to wait for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Records,
    Answer,
}

/// The first thing to come of a try.
enum Sign {
    /// A record, a reply, or a failure on this side.
    Final,
    Error(Error),
    Interrupted,
}

impl Resend {
    pub(crate) fn new(
        client: &Arc<Reconnector>,
        parts: &Parts<'_>,
        attempts: Attempts,
    ) -> Box<Self> {
        let request = Copy {
            service: parts.service.into(),
            body: parts.body.into(),
            blobs: parts.blobs.to_vec(),
        };
        let (client, request) = (Arc::clone(client), Arc::new(request));
        Box::new(Self { client, request, attempts, next: None, redirection: OnceLock::new() })
    }

    fn is_cancelled(&self) -> bool {
        self.redirection.get().is_some_and(|shared| lock(shared).is_cancelled)
    }

    fn start_next_try(&mut self, deadline: Deadline) {
        let (client, request, mut attempts) =
            (Arc::clone(&self.client), Arc::clone(&self.request), self.attempts);
        self.next = Some(Mutex::new(Box::pin(async move {
            let Copy { service, body, blobs } = &*request;
            let parts = Parts { service, body, blobs, deadline, form: Form::Submit };
            let call = parts.start_somewhere_async(&client, &mut attempts).await;
            (attempts, call)
        })));
    }
}

impl Call {
    /// Returns when the request will not be sent again, or fails if `deadline` comes first.
    #[inline(never)]
    pub(super) fn settle(&mut self, wanted: Wanted, deadline: Deadline) -> Result<()> {
        while let Some(resend) = self.unsettled(wanted)? {
            if resend.next.is_none() {
                let sign = self
                    .session
                    .wait(Pause::Until(deadline.min(self.deadline)), self.first_sign(wanted));
                let sign = sign.ok_or_else(|| self.give_up(deadline))?;
                self.act_on(sign)?;
                continue;
            }
            // An event loop has no waker to give, and hears through its descriptor.
            let event = resend.client.sessions()?.event_waker();
            let poll = |waker: Option<&Waker>| {
                let waker = waker.or(event.as_ref()).unwrap_or(Waker::noop());
                match self.poll_next_try(wanted, &mut Context::from_waker(waker)) {
                    Poll::Ready(outcome) => Some(outcome),
                    Poll::Pending => None,
                }
            };
            block_on(deadline, poll).ok_or_else(|| deadline.missed())??;
        }
        Ok(())
    }

    /// The async form of [`Call::settle`].
    pub(super) async fn settle_async(&mut self, wanted: Wanted) -> Result<()> {
        while let Some(resend) = self.unsettled(wanted)? {
            if resend.next.is_some() {
                std::future::poll_fn(|context| self.poll_next_try(wanted, context)).await?;
            } else {
                let sign = self.session.until(self.deadline, self.first_sign(wanted)).await?;
                let sign = sign.ok_or_else(|| self.fail(timed_out()))?;
                self.act_on(sign)?;
            }
        }
        Ok(())
    }

    /// [`Call::settle`], for a hand-written future that reads records.
    pub(super) fn poll_settle(&mut self, waker: &Waker) -> Poll<Result<()>> {
        let (context, wanted) = (&mut Context::from_waker(waker), Wanted::Records);
        while let Some(resend) = self.unsettled(wanted)? {
            if resend.next.is_some() {
                ready!(self.poll_next_try(wanted, context))?;
            } else {
                let sign = ready!(self.session.poll(context, self.first_sign(wanted)))?;
                self.act_on(sign)?;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn unsettled(&self, wanted: Wanted) -> Result<Option<&Resend>> {
        self.check_usable()?;
        let has_no_wait = wanted == Wanted::Records && self.progress.is_completed;
        Ok(self.resend.as_deref().filter(|_| !has_no_wait))
    }

    fn first_sign(&self, wanted: Wanted) -> impl Check<State, Sign> + use<> {
        let ticket = self.progress.ticket;
        move |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            let slot = state.table.slot(ticket);
            if slot.failure.is_some() || slot.stream.is_some() {
                return Some(Sign::Final);
            } else if slot.is_answered {
                return Some(slot.error().map_or(Sign::Final, Sign::Error));
            } else if wanted == Wanted::Records && std::mem::take(&mut slot.is_interrupted) {
                return Some(Sign::Interrupted);
            }
            state.table.watch(ticket, waker);
            None
        }
    }

    fn act_on(&mut self, sign: Sign) -> Result<()> {
        let Some(resend) = &mut self.resend else { return Ok(()) };
        let error = match sign {
            Sign::Final => None,
            Sign::Interrupted => return Err(interrupted()),
            Sign::Error(error) if resend.is_cancelled() => Some(resend.attempts.conclude(error)),
            Sign::Error(error) => match resend.attempts.judge(&self.session, error) {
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
        if let Some(shared) = resend.redirection.get() {
            lock(shared).waiter = Some(context.waker().clone());
        }
        let ticket = self.progress.ticket;
        let take_interruption = || {
            self.session
                .with_state(|state, _| std::mem::take(&mut state.table.slot(ticket).is_interrupted))
        };
        if wanted == Wanted::Records && take_interruption() {
            return Poll::Ready(Err(interrupted()));
        }
        let (attempts, outcome) = match resend.is_cancelled() {
            true => (resend.attempts, Err(resend.attempts.conclude(Error::cancelled().not_run()))),
            false => ready!(lock(next).as_mut().poll(context)),
        };
        (resend.attempts, resend.next) = (attempts, None);
        match outcome {
            Ok(call) => self.continue_as(call),
            Err(error) => (self.resend, self.failure) = (None, Some(error)),
        }
        Poll::Ready(self.check_usable())
    }

    /// Becomes `call`, with all that has been asked of this one so far.
    fn continue_as(&mut self, mut call: Call) {
        call.keep_deadline();
        call.session.see_to_backlog();
        if self.progress.is_completed {
            call.stop_records();
        }
        if let Some(shared) = self.resend.as_ref().and_then(|resend| resend.redirection.get()) {
            Redirection::move_to(
                shared,
                &self.canceller_of_this_try(),
                call.canceller_of_this_try(),
            );
        }
        call.resend = self.resend.take();
        *self = call;
    }
}
