//! The deferred collection: from `shutdown` to `vacant`.
//!
//! The worker thread is gone by now, but the client may still have replies and records to read.
//! So the listener goes on flushing the outbox and reading completions, without ever blocking.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use ringport_wire::link::Watch;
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
    pub(crate) fn new(reader: Box<Reader>) -> Self {
        Self { reader, forced_at: None }
    }

    pub(crate) fn tend(&mut self, now: Instant) -> Need {
        let need = self.serve(now).unwrap_or_else(|cause| {
            self.reader.abort(&cause);
            self.collect();
            Need::Nothing
        });
        match (need, self.forced_at) {
            (Need::Visit(None), Some(forced_at)) => Need::Visit(Some(forced_at + GRACE)),
            _ => need,
        }
    }

    fn serve(&mut self, now: Instant) -> Result<Need> {
        if self.reader.session.is_forced() && now >= *self.forced_at.get_or_insert(now) + GRACE {
            return Err(Error::lost("the client did not read its last answers in time"));
        }
        self.reader.link().disarm(true);
        for _ in 0..FRAMES_PER_TURN {
            let is_sent = self.reader.session.outbox.lock().finish();
            if is_sent && self.collect() {
                return Ok(Need::Nothing);
            }
            // A session that has shut down admits no request, so no step brings a job.
            if !matches!(self.reader.step()?, Step::Empty) {
                continue;
            }
            // A step that has sent the last of the backlog leaves the link to be finished.
            let outbox = &self.reader.session.outbox;
            let (wants_room, may_rest) = (outbox.wants_room(), is_sent || outbox.has_backlog());
            if may_rest && self.reader.link().arm(wants_room) != Watch::Nothing {
                return Ok(Need::Visit(None));
            }
        }
        Ok(Need::Visit(Some(now)))
    }

    fn collect(&self) -> bool {
        let values = self.reader.session.collect();
        let is_vacant = values.is_some();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(values)));
        is_vacant
    }
}
