//! The deferred collection: from `shutdown` to `vacant`.
//!
//! The worker thread is gone by now, but the client may still have replies and records to read.
//! So the listener goes on flushing the outbox and reading completions, without ever blocking.

use std::time::{Duration, Instant};

use ringport_ipc::socket::{KeepAlive, Socket};
use ringport_wire::link::WaitFor;
use ringport_wire::{Error, Result};

use crate::reader::{Reader, Step};

/// Frames to read from one session before the listener sees to other things.
const FRAMES_PER_TURN: usize = 64;
/// How long a client has, after a forceful shutdown, to read the answers to what was cancelled.
const GRACE: Duration = Duration::from_secs(1);

/// A session in the state `shutdown`.
#[derive(Debug)]
pub(crate) struct Remains {
    reader: Box<Reader>,
    forced_at: Option<Instant>,
    /// The link's socket, if its peer could vanish without a word.
    tcp: Option<Socket>,
    /// When the client last sent a frame or made room, and the bytes that were then waiting for it.
    activity: Option<(Instant, usize)>,
}

/// What a session needs from the collector next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// Nothing: it is vacant.
    Nothing,
    /// A visit when its socket is ready, or else at this time.
    Visit(Option<Instant>),
}

impl Remains {
    pub(crate) fn new(mut reader: Box<Reader>, tcp: Option<Socket>) -> Self {
        reader.set_patience(Duration::ZERO);
        Self { reader, forced_at: None, tcp, activity: None }
    }

    pub(crate) fn tend(&mut self, now: Instant) -> Need {
        let need = self.serve(now).and_then(|need| match need {
            Need::Visit(None) => self.check_client(now).map(Need::Visit),
            need => Ok(need),
        });
        need.unwrap_or_else(|cause| {
            self.reader.abort(&cause);
            self.reader.session.collect();
            Need::Nothing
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

    fn serve(&mut self, now: Instant) -> Result<Need> {
        if self.reader.session.is_forced() && now >= *self.forced_at.get_or_insert(now) + GRACE {
            return Err(Error::lost("the client did not read its last answers in time"));
        }
        self.reader.link().disarm(true);
        for _ in 0..FRAMES_PER_TURN {
            let is_sent = self.reader.session.outbox.lock().finish();
            if is_sent && self.reader.session.collect() {
                return Ok(Need::Nothing);
            }
            // A session that has shut down admits no request, so no step brings a job.
            if !matches!(self.reader.step()?, Step::Empty) {
                self.activity = None;
                continue;
            }
            // A step that has sent the last of the backlog leaves the link to be finished.
            let outbox = &self.reader.session.outbox;
            let (wants_room, may_rest) = (outbox.wants_room(), is_sent || outbox.has_backlog());
            if may_rest && self.reader.link().arm(wants_room) != WaitFor::Nothing {
                return Ok(Need::Visit(None));
            }
        }
        Ok(Need::Visit(Some(now)))
    }
}
