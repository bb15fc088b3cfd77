//! The deferred collection: from `shutdown` to `vacant`.
//!
//! The worker thread is gone by now, but the client may still have replies and records to read.
//! So the listener goes on flushing the outbox and reading completions, without ever blocking.

use std::time::{Duration, Instant};

use ringport_ipc::socket::{KeepAlive, Socket};
use ringport_wire::link::WaitFor;
use ringport_wire::{Error, Result};

use crate::reader::{Reader, Step};

/// Frames to read from one session before the listener turns to other work.
const FRAMES_PER_TURN: usize = 64;
/// How long a client has, after a forceful shutdown, to read the answers to what was cancelled.
const GRACE: Duration = Duration::from_secs(1);

/// A session in the state `shutdown`, which the collector visits until it is vacant.
#[derive(Debug)]
pub(crate) struct EndedSession {
    reader: Box<Reader>,
    /// When the collector first found that the shutdown is forceful.
    forced_at: Option<Instant>,
    /// The link's socket, if its peer could vanish without a word.
    tcp: Option<Socket>,
    /// When the client last sent a frame or made room, and the bytes that were then waiting for it.
    activity: Option<(Instant, usize)>,
}

/// The outcome of one visit of the collector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum VisitOutcome {
    /// The session is vacant, and needs no more visits.
    Vacant,
    /// The session needs another visit when its socket is ready, or else at this time.
    Again(Option<Instant>),
}

impl EndedSession {
    pub(crate) fn new(mut reader: Box<Reader>, tcp: Option<Socket>) -> Self {
        reader.set_blob_timeout(Duration::ZERO);
        Self { reader, forced_at: None, tcp, activity: None }
    }

    /// Sends and reads what it can without blocking, and makes the session vacant if it can be.
    pub(crate) fn visit(&mut self, now: Instant) -> VisitOutcome {
        let outcome = self.flush_and_read(now).and_then(|outcome| match outcome {
            VisitOutcome::Again(None) => self.check_client(now).map(VisitOutcome::Again),
            outcome => Ok(outcome),
        });
        outcome.unwrap_or_else(|cause| {
            self.reader.abort(&cause);
            self.reader.session.collect();
            VisitOutcome::Vacant
        })
    }

    /// Fails if the client has been idle for too long, or has vanished. Returns when to check next.
    fn check_client(&mut self, now: Instant) -> Result<Option<Instant>> {
        let session = &self.reader.session;
        let (settings, backlog) = (&session.server.settings, session.outbox.backlog_bytes());
        let earlier = self.activity.filter(|(_, before)| *before == backlog);
        let (active_at, _) = *self.activity.insert(earlier.unwrap_or((now, backlog)));
        let expiry = settings.idle_timeout.and_then(|timeout| active_at.checked_add(timeout));
        if expiry.is_some_and(|expiry| expiry <= now) {
            tracing::info!(session = session.id, "an idle session expires with records unread");
            return Err(Error::lost("the client has been idle for too long"));
        }
        let (keep_alive, mut check_at) = (KeepAlive::new(settings.keep_alive), None);
        if let Some(socket) = self.tcp.as_ref().filter(|socket| KeepAlive::is_needed(socket)) {
            keep_alive.check(socket)?;
            check_at = now.checked_add(keep_alive.interval());
        }
        Ok([self.forced_at.map(|at| at + GRACE), expiry, check_at].into_iter().flatten().min())
    }

    fn flush_and_read(&mut self, now: Instant) -> Result<VisitOutcome> {
        if self.reader.session.is_forced() && now >= *self.forced_at.get_or_insert(now) + GRACE {
            return Err(Error::lost("the client did not read its last answers in time"));
        }
        self.reader.link().disarm(true);
        for _ in 0..FRAMES_PER_TURN {
            let is_sent = self.reader.session.outbox.lock().finish();
            if is_sent && self.reader.session.collect() {
                return Ok(VisitOutcome::Vacant);
            }
            // A session that has shut down admits no request, so no step brings a job.
            if !matches!(self.reader.step()?, Step::Empty) {
                self.activity = None;
                continue;
            }
            // If the step has sent the last of the backlog, go round again to finish the link.
            let outbox = &self.reader.session.outbox;
            let (wants_room, may_sleep) = (outbox.wants_room(), is_sent || outbox.has_backlog());
            if may_sleep && self.reader.link().arm(wants_room) != WaitFor::Nothing {
                return Ok(VisitOutcome::Again(None));
            }
        }
        Ok(VisitOutcome::Again(Some(now)))
    }
}
