//! The start of a connection's thread: the handshake, after which it is the session's worker.

use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use ringport_common::text::printable;
use ringport_ipc::socket::{self, Roster, Socket};
use ringport_ipc::wait::{Spinner, Waiter};
use ringport_ipc::{Segment, link as shm};
use ringport_tcp::{Plain, Stream, Timed};
use ringport_wire::extension::{Extensions, Member};
use ringport_wire::handshake;
use ringport_wire::hook::{Agreement, Extension, Proposal};
use ringport_wire::link::LinkKind;
use ringport_wire::{Code, Deadline, Error, Result};

use crate::Peer;
use crate::mailbox::EndedConnection;
use crate::parts::ServerParts;
use crate::session::Core;
use crate::worker::ReadLoop;

/// A connection that the listener has accepted.
pub(crate) struct Connection {
    pub(crate) id: u64,
    pub(crate) parts: Arc<ServerParts>,
    pub(crate) socket: Socket,
    pub(crate) link: LinkKind,
    /// The members of the address entry that the client connected to, if that entry is shared.
    pub(crate) roster: Option<Roster>,
}

impl Connection {
    /// Does the handshake and serves the session. Returns what the listener is to take over, or
    /// `None` if a substitute has ended the session and told the listener itself.
    pub(crate) fn run(self) -> Option<EndedConnection> {
        let refused = Some(EndedConnection { reader: None, may_join: true });
        let deadline = Deadline::after(self.parts.context.settings.handshake_timeout);
        let plain: Arc<dyn Stream> = Arc::new(Plain(Arc::clone(&self.socket)));
        let stream = match &self.parts.context.settings.tls {
            Some(tls) if self.link == LinkKind::Tls => match tls.wrap(plain, "") {
                Ok(stream) => stream,
                Err(_) => return refused,
            },
            _ => plain,
        };
        let mut timed = Timed { stream: &*stream, deadline };
        match self.admit(&stream, &mut timed) {
            Ok(admitted) => admitted.run(&self.parts, &mut timed),
            Err(error) => {
                self.refuse(&mut timed, &error);
                refused
            }
        }
    }

    /// Reads the hello and sets the session up. Nothing has been sent when this returns.
    fn admit(&self, stream: &Arc<dyn Stream>, timed: &mut Timed<'_>) -> Result<AdmittedSession> {
        let Self { id, parts, socket, link, roster } = self;
        let settings = &parts.context.settings;
        let (mut peer, mut hello) = (self.identify()?, handshake::read_hello(timed)?);
        if let Peer::Network { certificate, .. } = &mut peer {
            *certificate = stream.peer_certificate();
        }
        let mut offer = std::mem::take(&mut hello.extensions);
        let offered = Extensions::take_from(&mut offer);
        let mut identity = settings.access.check_hello(hello, peer, *link)?;
        let proposal = Proposal::new(true, &offer, settings.limits.max_message);
        let agreement = settings.hook.as_ref().map_or(Ok(None), |hook| hook.agree(proposal))?;
        identity.stages = agreement.as_ref().map(Agreement::names).unwrap_or_default();
        identity.extensions = offered.beside_transform(agreement.is_some());

        let ((sender, mut receiver), memory) = if *link == LinkKind::SharedMemory {
            let (segment, descriptor) = Segment::create(parts.context.terms.ring_size)?;
            (shm::server(Arc::clone(socket), segment, offered.refusals), Some(descriptor))
        } else {
            (ringport_tcp::link(Arc::clone(stream)), None)
        };
        let keep_alive = memory.is_none().then_some(settings.keep_alive);
        let waiter = Waiter::new(Arc::clone(socket), Spinner::new(settings.busy_wait), keep_alive)?;
        let is_plain = memory.is_some() && agreement.is_none();
        let waiter = if is_plain { waiter.on_edges() } else { waiter };
        let session = parts.new_session(*id, identity, sender, waiter.waker());
        if let Some(agreement) = &agreement {
            let reader = WorkerOrCollectorWaker {
                worker: waiter.waker(),
                session: Arc::downgrade(&session),
            };
            let (reader, max_message) = (Arc::new(reader).into(), parts.context.terms.max_message);
            receiver = agreement.install(&session.outbox, receiver, max_message, reader);
        }
        parts.registry.register(&session)?;
        let mut extensions = agreement.map(|agreement| agreement.extensions).unwrap_or_default();
        // The session is registered by now, so it gets a notice of any member that joins too late
        // to be in this list.
        if offered.members {
            let roster = roster.as_ref().map(Roster::members).unwrap_or_default();
            extensions.push(
                Member { id: settings.member_id, pid: std::process::id(), roster }.to_extension(),
            );
        }
        let read_loop =
            ReadLoop::new(parts.new_reader(session, receiver), waiter, Arc::clone(socket));
        Ok(AdmittedSession { read_loop, memory, extensions })
    }

    fn identify(&self) -> Result<Peer> {
        let settings = &self.parts.context.settings;
        if self.link == LinkKind::SharedMemory {
            let credentials = socket::credentials(&self.socket);
            let credentials =
                credentials.map_err(|cause| Error::system("identify a client", cause))?;
            return settings.access.check_user(credentials);
        }
        ringport_tcp::configure(&self.socket, settings.keep_alive)?;
        let address = self.socket.peer_addr().ok().and_then(|address| address.as_socket());
        let address = address.ok_or_else(|| Error::lost("the client left at once"))?;
        Ok(Peer::Network { address, certificate: None })
    }

    fn refuse(&self, timed: &mut Timed<'_>, error: &Error) {
        // A peer that hangs up is a port scan or a health check, and is neither counted nor logged.
        if error.code() == Code::ConnectionLost {
            return;
        }
        self.parts.registry.count(|totals| totals.sessions_refused += 1);
        // Clients that reconnect often reach a server in the moment when it stops.
        if error.code() != Code::SessionClosed && self.parts.context.may_warn() {
            let peer =
                self.identify().map_or_else(|_| "a stranger".into(), |peer| peer.to_string());
            tracing::warn!(peer, link = %self.link, %error, "refused a connection");
        }
        timed.deadline = Deadline::after(self.parts.context.settings.handshake_timeout);
        let _ = handshake::refuse(timed, error);
    }
}

/// Refuses a connection that has no thread, without waiting. A TLS client is not told why, since
/// that would need a handshake first.
pub(crate) fn refuse_at_once(socket: &Socket, link: LinkKind, error: &Error) {
    if link != LinkKind::Tls {
        // A new socket has room for the refusal, so the write never waits for this deadline.
        let (stream, deadline) =
            (Plain(Arc::clone(socket)), Deadline::after(Duration::from_secs(1)));
        let _ = handshake::refuse(&mut Timed { stream: &stream, deadline }, error);
    }
    if link == LinkKind::SharedMemory {
        socket::discard_input(socket);
    }
}

/// A session that is registered, and whose client has not been told yet.
struct AdmittedSession {
    read_loop: Box<ReadLoop>,
    /// The segment with the rings, to pass to a client over shared memory.
    memory: Option<std::os::fd::OwnedFd>,
    extensions: Vec<Extension>,
}

impl AdmittedSession {
    fn run(self, parts: &ServerParts, timed: &mut Timed<'_>) -> Option<EndedConnection> {
        let Self { read_loop, memory, extensions } = self;
        let session = Arc::clone(&read_loop.reader.session);
        let Core { id, identity, .. } = &*session;
        let welcome = session.welcome(extensions);
        let handshake_outcome = handshake::welcome(timed, welcome).and_then(|()| match memory {
            Some(memory) => {
                socket::send_handshake_descriptor(&read_loop.socket, memory.as_fd(), timed.deadline)
            }
            None => Ok(()),
        });
        let (peer, label) = (&identity.peer, printable(&identity.label));
        tracing::debug!(session = id, %peer, link = %identity.link, %label, "session opened");

        let _mask = session.server.settings.threads.unblock_signals();
        read_loop.run(parts, handshake_outcome)
    }
}

/// Wakes the worker, or the collector once that has the link.
struct WorkerOrCollectorWaker {
    worker: Waker,
    session: Weak<Core>,
}

impl Wake for WorkerOrCollectorWaker {
    fn wake(self: Arc<Self>) {
        self.worker.wake_by_ref();
        if let Some(session) = self.session.upgrade().filter(|session| session.has_shut_down()) {
            session.server.listener.request_visit(session.id);
        }
    }
}
