//! Sessions whose handlers have stopped returning, while further requests wait for their turn.
//!
//! That may be a deadlock among servers that call each other, or only slow work. So nothing that is
//! still wanted is refused. Refusing what has been abandoned, where handlers wait for calls of their
//! own, is enough to unwind a deadlock once its callers have gone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringport_common::sync::lock;
use ringport_wire::{Code, Error};

use super::Pool;
use crate::service::Job;
use crate::session::Core;

/// The time between two [reviews](Pool::review).
pub(crate) const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// Reviews in a row without a handler's return, from which a session's abandoned requests are refused.
const REFUSE_FROM: u32 = 3;
/// Reviews in a row without a handler's return, at which the stall is logged even if nothing has
/// been refused.
const LOG_AT: u32 = 6;

impl Pool {
    /// Looks for stalls. Returns whether any request waits, so that another review is due.
    pub(crate) fn review(&self) -> bool {
        let session_of = |job: &Job| Arc::clone(&job.request.session.0);
        let stalls = lock(&self.turns).review(session_of);
        for (session, reviews) in stalls.iter().filter(|(_, reviews)| *reviews >= REFUSE_FROM) {
            let may_be_circular = session.with_table(|table, _| table.has_nested_calls());
            let is_abandoned =
                |job: &Job| may_be_circular && session.is_abandoned(job.responder.id());
            let refused = lock(&self.turns).withdraw_all(session.id, is_abandoned);
            if (*reviews == LOG_AT || !refused.is_empty()) && session.server.may_warn() {
                log(session, reviews - 1, refused.len());
            }
            session.counted_jobs.fetch_sub(refused.len(), Relaxed);
            let cause = "every handler that the session may have is stuck, and whoever caused this \
                         request has gone";
            refused.into_iter().for_each(|job| job.refuse(Error::new(Code::Busy, cause)));
        }
        !stalls.is_empty()
    }
}

fn log(session: &Core, seconds: u32, refused: usize) {
    let (info, mut requests) = (session.info(), BTreeMap::<_, usize>::new());
    for request in &info.requests {
        *requests.entry(&request.service).or_default() += 1;
    }
    tracing::warn!(
        session = session.id,
        peer = info.peer,
        seconds,
        ?requests,
        refused,
        "requests are stuck behind handlers that do not return; if servers call each other in a \
         circle, raise session_handlers and max_handlers or give the calls timeouts"
    );
}
