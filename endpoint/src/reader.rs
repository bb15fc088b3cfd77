//! Checking each frame from a client and acting on it. Nothing that a client says is trusted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ringport_ipc::blob::BlobReceiver;
use ringport_ipc::board::Count;
use ringport_wire::batch::Received;
use ringport_wire::frame::{ABANDONED, ABORTED, Header, Kind, RequestId, Shutdown, UPLOAD};
use ringport_wire::inbox::{self, Inbox};
use ringport_wire::limits::SMALL_BODY;
use ringport_wire::link::Receiver;
use ringport_wire::{Bytes, Code, Error, Result};

use crate::lending::Pace;
use crate::pool::{Permit, Pool};
use crate::preamble::Preamble;
use crate::registry::SessionRegistry;
use crate::service::{Job, Placement, RequestExtras, Services, Speed};
use crate::session::Core;
use crate::state::RequestEvent;
use crate::{Request, Responder, Session};

/// Unsent frames, for each request that may be in flight, past which a client is dropped. For
/// an honest client, at most an answer, an end, a completion, a lane and two credits are waiting.
const UNSENT_PER_REQUEST: usize = 8;
/// A further allowance of unsent frames for blobs, which take up to two entries each.
const UNSENT_FOR_BLOBS: usize = 1 << 14;

/// The outcome of one [`Reader::step`].
#[derive(Debug)]
pub(crate) enum Step {
    /// No frame has arrived.
    Empty,
    /// A frame has been dealt with.
    Done,
    /// A request has come whose handler this thread is to run, once it has lent the reader.
    Run(Job, Permit),
}

/// Reads a session's link. The worker owns it until the session shuts down, and the collector
/// after that.
#[derive(Debug)]
pub(crate) struct Reader {
    pub(crate) session: Arc<Core>,
    services: Arc<Services>,
    pool: Arc<Pool>,
    /// Counts the clients that are dropped.
    registry: Arc<SessionRegistry>,
    inbox: Inbox,
    blobs: BlobReceiver,
    preamble: Option<Preamble>,
    /// Inline jobs that wait for the client to read earlier replies.
    held: VecDeque<Job>,
    pub(crate) pace: Pace,
}

impl Reader {
    pub(crate) fn new(
        session: Arc<Core>,
        link: Box<dyn Receiver>,
        pool: Arc<Pool>,
        registry: Arc<SessionRegistry>,
    ) -> Self {
        let terms = session.server.terms;
        let (inbox, blobs) =
            (Inbox::new(link, terms.max_message), BlobReceiver::per_session(terms));
        let (services, held, pace) =
            (Arc::clone(pool.services()), VecDeque::new(), Pace::default());
        Self { session, services, pool, registry, inbox, blobs, preamble: None, held, pace }
    }

    /// How long a step may wait for the session's handlers to drop blobs.
    pub(crate) fn set_blob_timeout(&mut self, timeout: Duration) {
        self.blobs.set_room_timeout(timeout);
    }

    pub(crate) fn link(&mut self) -> &mut dyn Receiver {
        self.inbox.link()
    }

    /// Sends what it can of the backlog and handles at most one frame. An error is the end of the
    /// link, and goes to [`Reader::abort`].
    #[inline(always)]
    pub(crate) fn step(&mut self) -> Result<Step> {
        if self.session.outbox.has_backlog() || !self.held.is_empty() || self.session.has_notices()
        {
            self.flush_and_run_held()?;
        }
        let mut body = Bytes::new();
        match self.inbox.step(&mut body)? {
            inbox::Step::Empty => {
                self.pace.caught_up();
                Ok(Step::Empty)
            }
            inbox::Step::Partial => Ok(Step::Done),
            inbox::Step::Whole(header) if header.kind == Kind::Request => {
                self.handle_request(header, body)
            }
            inbox::Step::Whole(header) => {
                self.handle_other_frame(header, body).map(|()| Step::Done)
            }
        }
    }

    /// Ends the link for `cause`, which is a forceful shutdown.
    pub(crate) fn abort(&mut self, cause: &Error) {
        let Core { id, server, identity, outbox, .. } = &*self.session;
        let is_dropped = cause.code() != Code::ConnectionLost;
        if is_dropped {
            self.registry.count(|totals| totals.sessions_dropped += 1);
        }
        if is_dropped && server.may_warn() {
            tracing::warn!(session = id, peer = %identity.peer, %cause, "dropped a client");
        } else {
            tracing::debug!(session = id, %cause, "link ended");
        }
        let mut outgoing = outbox.lock();
        if is_dropped {
            outgoing.send_error(Header::new(Kind::Closed, RequestId::default()), cause);
        }
        outgoing.close();
        drop(outgoing);
        self.session.shut_down(Shutdown::Forceful);
        self.held.drain(..).for_each(|job| job.refuse(Error::cancelled()));
    }

    /// Sends the due notices and the backlog, and runs the held jobs whose replies have room.
    #[inline(never)]
    fn flush_and_run_held(&mut self) -> Result<()> {
        let Core { outbox, server, .. } = &*self.session;
        let mut outgoing = outbox.lock();
        self.session.send_notices(&mut outgoing);
        outgoing.flush();
        let limit = UNSENT_PER_REQUEST * server.terms.max_requests as usize + UNSENT_FOR_BLOBS;
        if outgoing.backlog_frames() > limit {
            return Err(Error::protocol("the client sends requests and reads no answers"));
        }
        drop(outgoing);
        while !self.held.is_empty() && (outbox.has_room(None) || self.session.is_forced()) {
            if let Some(job) = self.held.pop_front() {
                self.services.run(job);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn handle_request(&mut self, header: Header, body: Bytes) -> Result<Step> {
        let (Header { id, code: service, .. }, session) = (header, &self.session);
        self.blobs.check_id(id)?;
        self.preamble.as_ref().map_or(Ok(()), |preamble| preamble.check_id(id))?;
        session.row.add(Count::Requests, 1);
        session.row.add(Count::BytesIn, body.len());
        if !session.admit(id, service)? {
            self.refuse_closed(id);
            return Ok(Step::Done);
        }
        let responder = Responder::new(Arc::clone(session), id, service);
        // The limit on requests bounds small bodies, so they go uncounted.
        let is_plain = header.flags & UPLOAD == 0
            && body.len() <= SMALL_BODY
            && self.blobs.is_empty()
            && self.preamble.is_none();
        let extras = match is_plain {
            true => Ok(None),
            false => RequestExtras::gather(session, header, &mut self.blobs, &mut self.preamble)
                .map(Some),
        };
        if header.flags & UPLOAD != 0 && session.identity.extensions.notices && extras.is_ok() {
            session.outbox.lock().signal(Header::new(Kind::Credit, id));
        }
        let session = Session(Arc::clone(session));
        match (extras, self.services.get(service)) {
            (Ok(extras), Some(target)) => {
                let request = Request { session, service, body, extras };
                match target.placement {
                    Placement::Inline
                        if self.held.is_empty() && self.session.outbox.has_room(None) =>
                    {
                        target.run(request, responder);
                    }
                    Placement::Inline => {
                        self.held.push_back(Job { request, responder, has_waited: true })
                    }
                    placement => {
                        let job = Job { request, responder, has_waited: false };
                        if placement == Placement::Adaptive
                            && self.suits_this_thread(header, target.cost.speed())
                            && let Some(permit) = self.pool.permit(&self.session)
                        {
                            return Ok(Step::Run(job, permit));
                        }
                        self.pool.submit(job, &*self.session.server.listener);
                    }
                }
            }
            (Err(refusal), _) => {
                session.0.log_refusal(&refusal);
                responder.refuse(refusal);
            }
            (_, None) => {
                responder.refuse(Error::new(Code::UnknownService, format!("no service {service}")))
            }
        }
        Ok(Step::Done)
    }

    /// Whether a handler that may block is likely to return before the session needs its reader.
    #[inline]
    fn suits_this_thread(&self, header: Header, speed: Speed) -> bool {
        let is_alone = || self.session.row.running() == 1 && !self.inbox.is_ready(false);
        header.flags & UPLOAD == 0
            && !self.session.outbox.has_backlog()
            && self.held.is_empty()
            && !self.pace.is_behind()
            && (speed == Speed::Quick || (speed == Speed::Slow && is_alone()))
    }

    #[cold]
    fn refuse_closed(&mut self, id: RequestId) {
        drop((self.blobs.take(), self.preamble.take()));
        // Once the session has shut down, its last frame refuses every request that is left.
        if !self.session.has_shut_down() {
            self.session.send_error(
                &mut self.session.outbox.lock(),
                id,
                &Error::session_closed().not_run(),
            );
        }
    }

    #[inline(never)]
    fn handle_other_frame(&mut self, header: Header, body: Bytes) -> Result<()> {
        let (session, id) = (&*self.session, header.id);
        match (header.kind, header.code) {
            (Kind::Record, _) => {
                session.row.add(Count::BytesIn, body.len());
                let backlog = session.outbox.backlog_bytes();
                let body = Received::new(header, body, session.identity.extensions.batches)?;
                session.with_table(|table, wakeups| {
                    table.inflow(id).map_or(Ok(()), |inflow| inflow.push(body, backlog, wakeups))
                })?;
            }
            (Kind::End, _) => session.with_table(|table, wakeups| {
                let is_whole = header.flags & ABORTED == 0;
                if let Some(inflow) = table.inflow(id) {
                    inflow.end(is_whole, wakeups);
                }
            }),
            (Kind::Credit, _) => session.with_table(|table, wakeups| {
                table.outflow(id).map_or(Ok(()), |outflow| outflow.credit(header.value, wakeups))
            })?,
            (Kind::Complete, _) => {
                session
                    .with_table(|table, wakeups| table.notify(id, RequestEvent::Complete, wakeups));
            }
            (Kind::Cancel, _)
                if header.flags & ABANDONED != 0 && session.identity.extensions.abandon =>
            {
                session.with_table(|table, wakeups| table.abandon(id, wakeups));
            }
            (Kind::Cancel, _) => {
                session
                    .with_table(|table, wakeups| table.notify(id, RequestEvent::Cancel, wakeups));
                self.pool.withdraw(session, id);
            }
            (Kind::Shutdown, 0) => session.shut_down(Shutdown::Graceful),
            (Kind::Shutdown, 1) => session.shut_down(Shutdown::Forceful),
            (Kind::Blob | Kind::BlobData, _) => {
                self.blobs.accept(header, &body, self.inbox.link())?
            }
            (Kind::Deadline | Kind::Metadata, _)
                if session.identity.extensions.metadata.is_some() =>
            {
                let preamble = self.preamble.get_or_insert(Preamble { id, ..Preamble::default() });
                preamble.accept(session, header, body)?;
            }
            (kind, code) => {
                return Err(Error::protocol(format!("a client sent {kind:?} with code {code}")));
            }
        }
        Ok(())
    }
}
