//! Waiting for the headers of an answer, or for the answer, without taking either.

use std::time::Duration;

use ringport_common::sync::Wakeups;
use ringport_wire::metadata::AnswerMetadata;
use ringport_wire::{Deadline, Metadata, Result};

use super::Call;
use super::progress::Progress;
use super::resend::Wanted;
use crate::session::State;

impl Call {
    /// Waits for the headers that the service sends ahead of its records and its answer. They are
    /// empty if one of those comes first. If the request fails before any of that, this gives its error.
    pub fn headers(&mut self) -> Result<Metadata> {
        self.wait_for_step(Wanted::Answer, Deadline::Never, copy_headers)?
    }

    /// Like [`Call::headers`], or fails with `WOULD_BLOCK`.
    pub fn try_headers(&mut self) -> Result<Metadata> {
        self.wait_for_step(Wanted::Answer, Deadline::Now, copy_headers)?
    }

    /// Like [`Call::headers`], or fails with `TIMED_OUT`, after which the request goes on.
    pub fn headers_timeout(&mut self, timeout: Duration) -> Result<Metadata> {
        self.wait_for_step(Wanted::Answer, Deadline::after(timeout), copy_headers)?
    }

    /// The async form of [`Call::headers`]. The request goes on if the future is dropped.
    pub async fn headers_async(&mut self) -> Result<Metadata> {
        self.wait_for_step_async(Wanted::Answer, copy_headers).await?
    }

    /// Resolves when the answer has come, and leaves it and the records to be read. It fails only if
    /// the request has failed on this side.
    #[doc(hidden)]
    pub async fn answered(&mut self) -> Result<()> {
        let is_answered = |progress: &mut Progress, state: &mut State, _: &mut Wakeups| {
            state.table.slot(progress.key).is_answered.then_some(())
        };
        self.wait_for_step_async(Wanted::Answer, is_answered).await
    }
}

fn copy_headers(
    progress: &mut Progress,
    state: &mut State,
    _: &mut Wakeups,
) -> Option<Result<Metadata>> {
    let slot = state.table.slot(progress.key);
    let headers = || AnswerMetadata::headers_of(slot.metadata.as_deref()).clone();
    match slot.has_begun_answer() {
        true => Some(Ok(headers())),
        false => slot.is_answered.then(|| slot.error().map_or_else(|| Ok(headers()), Err)),
    }
}
