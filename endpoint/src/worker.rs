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

/// How long a blob waits for room. A client that keeps to the limits sends it as soon as it has an
/// earlier request's answer, and the handler of that drops its blobs only after answering.
const BLOB_PATIENCE: Duration = Duration::from_millis(500);

/// What it takes to read a session's link. One thread at a time has it.
#[derive(Debug)]
pub(crate) struct Worker {
    pub(crate) reader: Reader,
    waiter: Waiter,
    pub(crate) socket: Socket,
    /// A handler that may block has run with it, and may have left thread-locals behind.
    has_lent: bool,
}

type Lent = Arc<Lender<Box<Worker>>>;

impl ReadsLink for Box<Worker> {
    #[inline]
    fn link(&mut self) -> &mut dyn Receiver {
        self.reader.link()
    }

    fn socket(&self) -> Option<&Socket> {
        Some(&self.socket)
    }
}

impl Worker {
    pub(crate) fn new(mut reader: Reader, waiter: Waiter, socket: Socket) -> Box<Self> {
        reader.set_patience(BLOB_PATIENCE);
        Box::new(Self { reader, waiter, socket, has_lent: false })
    }

    /// Is the session's worker, once the handshake has ended in `greeted`. Returns `None` if a
    /// substitute saw the session to its end.
    pub(crate) fn run(
        self: Box<Self>,
        parts: &ServerParts,
        greeted: Result<()>,
    ) -> Option<EndedConnection> {
        let session = Arc::clone(&self.reader.session);
        let mailbox = Arc::clone(&parts.mailbox);
        let substitute =
            move |lender: &Lent, worker: Box<Self>| worker.substitute(lender, &mailbox);
        let lender = parts.new_lender(session, self.waiter.waker(), substitute);
        if let Err(cause) = greeted {
            return Some(self.finish(&lender, Err(cause)));
        }
        let (mut worker, generation) = (self, Generation::current());
        loop {
            if let Some(ending) = worker.take_shift(&lender) {
                return Some(ending);
            }
            generation.is_current().then_some(())?;
            worker = block_on(Deadline::Never, |waker| match lender.poll_return(waker?) {
                Poll::Ready(worker) => Some(worker),
                Poll::Pending => None,
            })??;
        }
    }

    fn substitute(self: Box<Self>, lender: &Lent, mailbox: &ListenerMailbox) {
        if let Some(ending) = self.take_shift(lender) {
            let ending = EndedConnection { may_join: false, ..ending };
            mailbox.send(ListenerMessage::Ended(lender.session.id, ending));
        }
    }

    /// Reads until the session ends, or returns `None` when the reader has gone to another thread.
    fn take_shift(self: Box<Self>, lender: &Lent) -> Option<EndedConnection> {
        // Handlers' panics are caught nearer to them. This is for a waker or a log subscriber.
        let ending = catch_unwind(AssertUnwindSafe(|| {
            self.serve(lender).map(|(worker, outcome)| worker.finish(lender, outcome))
        }));
        ending.unwrap_or_else(|_| {
            lender.end();
            Some(EndedConnection { reader: None, may_join: false })
        })
    }

    /// Reads the link until the session shuts down, the link ends or the reader changes hands.
    fn serve(mut self: Box<Self>, lender: &Lent) -> Option<(Box<Self>, Result<()>)> {
        let (session, generation) = (&*lender.session, Generation::current());
        let mut expiry = Deadline::after(session.server.settings.idle_timeout);
        session.reading_role().assume();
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
                    session.lending_role().assume();
                    lender.services.run(job);
                    // A child that the handler has forked must leave the parent's link alone.
                    generation.is_current().then_some(())?;
                    self = lender.reclaim(loan)?;
                    session.reading_role().assume();
                    self.reader.pace.ran(looks);
                }
                Err(cause) => return Some((self, Err(cause))),
            }
            // Any frame is activity: a long message may be arriving, or a stream being read.
            expiry = Deadline::after(session.server.settings.idle_timeout);
        }
        Some((self, Ok(())))
    }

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

    fn finish(mut self: Box<Self>, lender: &Lent, outcome: Result<()>) -> EndedConnection {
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

    /// Ends the link, and stays until the handlers have answered, as the state machine has it.
    fn abort(&mut self, session: &Core, cause: &Error) {
        self.reader.abort(cause);
        let _ = self.socket.shutdown(Both);
        while !session.has_shut_down() {
            self.waiter.wait_for_waker();
        }
    }
}
