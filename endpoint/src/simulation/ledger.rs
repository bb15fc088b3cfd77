//! What each side of a session has done, against which what the other side sees is checked.

use std::time::Instant;

use ringport_client::Reply;
use ringport_wire::limits::Limits;
use ringport_wire::{Code, Error, Result, clock};

use super::dice::Message;

#[derive(Default)]
pub(super) struct Ledger {
    /// By the serial number with which each request's body starts.
    pub(super) histories: Vec<RequestHistory>,
    /// Somebody has asked for a shutdown.
    pub(super) is_closing: bool,
    /// It was a forceful one, or the link was lost, or the client left.
    pub(super) is_forced: bool,
}

/// One request.
#[derive(Default)]
pub(super) struct RequestHistory {
    // What the client did.
    pub(super) body: Message,
    pub(super) blob: Option<Message>,
    pub(super) deadline: Option<Instant>,
    pub(super) uploaded: Vec<Message>,
    /// Whether the upload was finished or abandoned, once it has been.
    pub(super) upload_is_whole: Option<bool>,
    pub(super) is_cancelled: bool,
    /// The client has read the sub-channel to its end, or given it up.
    pub(super) is_read: bool,
    /// The client has been told that the request did not run.
    pub(super) was_refused: bool,

    // What the service did.
    pub(super) has_run: bool,
    pub(super) has_opened: bool,
    pub(super) written: Vec<Message>,
    /// Whether the sub-channel was closed or cut short, once it has been.
    pub(super) stream_is_whole: Option<bool>,
    pub(super) wants_no_upload: bool,
    pub(super) answer: Option<Answer>,
}

pub(super) enum Answer {
    Reply { body: Message, blob: Option<Message>, is_congested: bool },
    Error(Error),
    Dropped,
}

impl RequestHistory {
    pub(super) fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= clock::now())
    }
}

impl Ledger {
    /// Whether the service may see the request as cancelled.
    pub(super) fn may_be_cancelled(&self, serial: usize) -> bool {
        let history = &self.histories[serial];
        self.is_forced || history.is_cancelled || history.is_overdue() || history.answer.is_some()
    }

    /// Checks that `outcome` is the request's own.
    pub(super) fn check_outcome(
        &mut self,
        serial: usize,
        outcome: &Result<Reply>,
        limits: &Limits,
    ) {
        match (outcome, &self.histories[serial].answer) {
            (Ok(reply), Some(Answer::Reply { body, blob, .. })) => {
                assert!(reply == body, "request {serial} got a body that is not its own");
                let blobs = reply.blobs().iter().map(|blob| &blob[..]);
                assert!(blobs.eq(*blob), "request {serial} got blobs that are not its own");
            }
            (Ok(_), _) => panic!("request {serial} got a reply that nobody gave it"),
            (Err(error), _) => self.check_error(serial, error, limits),
        }
    }

    /// Checks that the request has a reason to fail with `error`.
    pub(super) fn check_error(&mut self, serial: usize, error: &Error, limits: &Limits) {
        let may_be_cancelled = self.may_be_cancelled(serial);
        let history = &mut self.histories[serial];
        assert!(
            error.may_have_run() || !history.has_run,
            "request {serial} has run, despite {error:?}"
        );
        history.was_refused |= !error.may_have_run();
        let has_reason = match (error.code(), &history.answer) {
            (Code::TimedOut, _) => history.is_overdue(),
            (Code::ConnectionLost, _) => self.is_forced,
            (_, Some(Answer::Error(given))) => error == given,
            (Code::Unknown, Some(Answer::Dropped)) => true,
            (Code::TooLarge, Some(Answer::Reply { body, .. })) => body.len() > limits.max_message,
            (Code::Busy, Some(Answer::Reply { is_congested, .. })) => *is_congested,
            (code, None) if !history.has_run => {
                history.was_refused = true;
                match code {
                    Code::SessionClosed => self.is_closing,
                    Code::Cancelled => may_be_cancelled,
                    Code::Busy => history.blob.is_some() || is_tight(limits),
                    _ => false,
                }
            }
            _ => false,
        };
        assert!(has_reason, "request {serial} failed for no reason with {error:?}");
    }
}

/// Whether a session can run out of memory.
pub(super) fn is_tight(limits: &Limits) -> bool {
    limits.session_memory < limits.max_requests * 2 * (limits.max_message + limits.stream_window)
}
