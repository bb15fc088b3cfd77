//! The loop that reads a session's link: on its worker or, for a while, on a substitute.

use std::net::Shutdown::Both;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use ringport_ipc::fork::Generation;
use ringport_ipc::socket::Socket;
use ringport_ipc::wait::{Waiter, block_on};
use ringport_wire::frame::{Notice, Shutdown};
use ringport_wire::link::Receiver;
use ringport_wire::{Deadline, Error, Result};

use crate::lending::{Lender, ReadsLink};
use crate::mailbox::{EndedConnection, ListenerMailbox, ListenerMessage};
use crate::parts::ServerParts;
use crate::reader::{Reader, Step};
use crate::session::Core;

/// How long an arriving blob waits for room within the session's limits. A client that keeps to
/// them may send a blob as soon as it has an earlier request's answer, but that request's handler
/// drops its own blobs only after answering.
const BLOB_ROOM_TIMEOUT: Duration = Duration::from_millis(500);

/// The state of the loop that reads a session's link. One thread at a time has it: the worker or a
/// substitute.
#[derive(Debug)]
pub(crate) struct ReadLoop {
    pub(crate) reader: Reader,
    waiter: Waiter,
    pub(crate) socket: Socket,
    /// A handler that may block has run on a thread of this loop, and may have left thread-locals
    /// behind.
    has_lent: bool,
}

type LoopLender = Arc<Lender<Box<ReadLoop>>>;

impl ReadsLink for Box<ReadLoop> {
    #[inline]
    fn link(&mut self) -> &mut dyn Receiver {
        self.reader.link()
    }

    fn socket(&self) -> Option<&Socket> {
        Some(&self.socket)
    }
}

impl ReadLoop {
    pub(crate) fn new(mut reader: Reader, waiter: Waiter, socket: Socket) -> Box<Self> {
        reader.set_blob_timeout(BLOB_ROOM_TIMEOUT);
        Box::new(Self { reader, waiter, socket, has_lent: false })
    }

    /// Runs the loop on the session's worker, which takes it back after each substitute. Returns
    /// `None` if a substitute saw the session to its end.
    pub(crate) fn run(
        self: Box<Self>,
        parts: &ServerParts,
        handshake_outcome: Result<()>,
    ) -> Option<EndedConnection> {
        let session = Arc::clone(&self.reader.session);
        let mailbox = Arc::clone(&parts.mailbox);
        let substitute = move |lender: &LoopLender, read_loop: Box<Self>| {
            read_loop.run_as_substitute(lender, &mailbox)
        };
        let lender = parts.new_lender(session, self.waiter.waker(), substitute);
        if let Err(cause) = handshake_outcome {
            return Some(self.finish(&lender, Err(cause)));
        }
        let (mut read_loop, generation) = (self, Generation::current());
        loop {
            if let Some(ended) = read_loop.read_and_finish(&lender) {
                return Some(ended);
            }
            generation.is_current().then_some(())?;
            read_loop = block_on(Deadline::Never, |waker| match lender.poll_return(waker?) {
                Poll::Ready(read_loop) => Some(read_loop),
                Poll::Pending => None,
            })??;
        }
    }

    fn run_as_substitute(self: Box<Self>, lender: &LoopLender, mailbox: &ListenerMailbox) {
        if let Some(ended) = self.read_and_finish(lender) {
            let ended = EndedConnection { may_join: false, ..ended };
            mailbox.send(ListenerMessage::Ended(lender.session.id, ended));
        }
    }

    /// Reads until the session ends, or returns `None` when the reader has gone to another thread.
    fn read_and_finish(self: Box<Self>, lender: &LoopLender) -> Option<EndedConnection> {
        // This catches the panic of a waker or a log subscriber. `Service::run` catches a handler's.
        let ended = catch_unwind(AssertUnwindSafe(|| {
            self.read(lender).map(|(read_loop, outcome)| read_loop.finish(lender, outcome))
        }));
        ended.unwrap_or_else(|_| {
            lender.end();
            Some(EndedConnection { reader: None, may_join: false })
        })
    }

    /// Reads the link until the session shuts down, the link ends or the reader changes hands.
    fn read(mut self: Box<Self>, lender: &LoopLender) -> Option<(Box<Self>, Result<()>)> {
        let (session, generation) = (&*lender.session, Generation::current());
        let mut expiry = Deadline::after(session.server.settings.idle_timeout);
        session.reading_role().set_current();
        lender.session.become_origin();
        while !session.has_shut_down() {
            if lender.is_worker_waiting() {
                lender.give_back(self);
                return None;
            }
            match self.reader.step() {
                Ok(Step::Empty) => match self.wait(session, &mut expiry) {
                    Ok(()) => continue,
                    Err(cause) => return Some((self, Err(cause))),
                },
                Ok(Step::Done) => {}
                Ok(Step::Run(job, permit)) => {
                    self.has_lent = true;
                    let loan = lender.lend(self, &job, permit);
                    let looks = loan.looks();
                    session.lending_role().set_current();
                    lender.services.run(job);
                    // A child that the handler has forked must leave the parent's link alone.
                    generation.is_current().then_some(())?;
                    self = lender.reclaim(loan)?;
                    session.reading_role().set_current();
                    self.reader.pace.ran(looks);
                }
                Err(cause) => return Some((self, Err(cause))),
            }
            // Any frame is activity: a long message may be arriving, or a stream being read.
            expiry = Deadline::after(session.server.settings.idle_timeout);
        }
        Some((self, Ok(())))
    }

    /// Waits for the link, and shuts the session down if it has been idle for too long.
    #[inline]
    fn wait(&mut self, session: &Core, expiry: &mut Deadline) -> Result<()> {
        self.waiter.wait(self.reader.link(), session.outbox.wants_room(), *expiry)?;
        let Some(timeout) = session.server.settings.idle_timeout else { return Ok(()) };
        if self.reader.link().is_busy() {
            *expiry = Deadline::after(timeout);
        } else if expiry.has_passed() {
            let left = timeout.saturating_sub(session.idle_for());
            if left.is_zero() {
                tracing::info!(session = session.id, "an idle session expires");
                session.announce(Notice::Idle);
                session.shut_down(Shutdown::Graceful);
            }
            *expiry = Deadline::after(left);
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, lender: &LoopLender, outcome: Result<()>) -> EndedConnection {
        let session = &*lender.session;
        // The listener may have seen the link end, and shut the session down, before it was read.
        match self.reader.link().refusal().map_or(outcome, Err) {
            Ok(()) => session.send_closed(),
            Err(cause) => self.abort(session, &cause),
        }
        tracing::debug!(session = session.id, "session shut down");
        lender.end();
        EndedConnection { may_join: !self.has_lent, reader: Some(Box::new(self.reader)) }
    }

    /// Ends the link, and waits until the handlers have answered: the state machine releases the
    /// worker only then.
    fn abort(&mut self, session: &Core, cause: &Error) {
        self.reader.abort(cause);
        let _ = self.socket.shutdown(Both);
        while !session.has_shut_down() {
            self.waiter.wait_for_waker();
        }
    }
}
