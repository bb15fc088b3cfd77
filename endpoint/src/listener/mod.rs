//! The listener thread: it accepts, watches for dead peers and collects ended sessions.
//!
//! It reads nothing from a client that has not been admitted, and never waits for any one client.

mod acceptor;
mod addresses;
pub(crate) mod collector;
mod hang_ups;
mod opening;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::net::Shutdown::Both;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::libc;
use ringport_ipc::socket::{self, Socket};
use ringport_wire::Error;
use ringport_wire::frame::{Notice, Shutdown};
use ringport_wire::link::LinkKind;

pub(crate) use self::acceptor::Acceptor;
use self::acceptor::Purpose;
use self::addresses::AddressRestorer;
use self::collector::{EndedSession, VisitOutcome};
use self::hang_ups::HangUps;
pub(crate) use self::opening::AcceptorOpener;
use crate::connection::{self, Connection};
use crate::mailbox::{EndedConnection, ListenerMessage};
use crate::parts::ServerParts;
use crate::pool::REVIEW_INTERVAL;

/// Handshakes that may be under way at one acceptor. Each has a thread.
const MAX_HANDSHAKES: usize = 512;
/// At an acceptor that has [`MAX_HANDSHAKES`], a handshake this old makes way for a new one.
const EVICTION_AGE: Duration = Duration::from_millis(500);
/// How soon to try an acceptor again that is full, or that failed for want of descriptors.
const RETRY: Duration = Duration::from_millis(10);
/// Connections to accept at one acceptor before turning to other work.
const ACCEPTS_PER_TURN: usize = 32;

// Every other token is the id of a session that has shut down.
const MAILBOX: Token = Token(usize::MAX);
const HANG_UPS: Token = Token(usize::MAX - 1);
const ACCEPTORS: Token = Token(usize::MAX - 2);
const PATHS: Token = Token(usize::MAX - 3);

pub(crate) struct Listener {
    parts: Arc<ServerParts>,
    poll: Poll,
    hang_ups: HangUps,
    /// Each acceptor, and the connections that it has accepted and that may still be in their
    /// handshake. There are none once the server is draining.
    acceptors: Vec<(Acceptor, VecDeque<(u64, Instant)>)>,
    addresses: AddressRestorer,
    /// When to review the pool.
    review_at: Option<Instant>,
    /// When to accept next, whatever the acceptors report.
    accept_at: Option<Instant>,
    /// When to give up on the sessions that are left.
    abandon_at: Option<Instant>,
    /// A descriptor to give up when there is no other, so that a client can be accepted and told
    /// that the server has run out.
    spare_descriptor: Option<OwnedFd>,
    last_id: u64,
    connections: HashMap<u64, ConnectionEntry>,
    /// When each session that has asked for it is to be visited by the collector.
    visits: BTreeMap<u64, Instant>,
}

/// The listener's record of a connection, from its acceptance until it is freed.
struct ConnectionEntry {
    socket: Socket,
    link: LinkKind,
    thread: Option<JoinHandle<()>>,
    /// The session, once no thread reads it any more.
    ended: Option<EndedSession>,
}

impl Listener {
    pub(crate) fn new(
        parts: Arc<ServerParts>,
        mut acceptors: Vec<Acceptor>,
        member: Option<u64>,
    ) -> io::Result<Self> {
        let (poll, hang_ups) = (Poll::new()?, HangUps::new()?);
        watch(&poll, &hang_ups, HANG_UPS, Interest::READABLE)?;
        acceptors
            .iter()
            .try_for_each(|acceptor| watch(&poll, acceptor, ACCEPTORS, Interest::READABLE))?;
        parts.mailbox.set_listener(Some(mio::Waker::new(poll.registry(), MAILBOX)?));
        let mut addresses = AddressRestorer::default();
        addresses.restore(acceptors.iter_mut(), &poll, Instant::now());
        let acceptors = acceptors.into_iter().map(|acceptor| (acceptor, VecDeque::new())).collect();
        let (review_at, accept_at, abandon_at, connections, visits) = Default::default();
        let spare_descriptor = Some(hang_ups.as_fd().try_clone_to_owned()?);
        Ok(Self {
            parts,
            poll,
            hang_ups,
            acceptors,
            addresses,
            review_at,
            accept_at,
            abandon_at,
            spare_descriptor,
            last_id: member.map_or(0, first_id_of_member),
            connections,
            visits,
        })
    }

    /// Runs until the server has drained or is abandoned.
    pub(crate) fn run(mut self) {
        let mut events = Events::with_capacity(256);
        while !self.acceptors.is_empty() || !self.connections.is_empty() {
            let timers = [self.accept_at, self.abandon_at, self.review_at, self.addresses.due];
            let next = self.visits.values().copied().chain(timers.into_iter().flatten()).min();
            let timeout = next.map(|next| next.saturating_duration_since(Instant::now()));
            // The only possible error is an interruption, and then there are no events.
            let _ = self.poll.poll(&mut events, timeout);
            let now = Instant::now();
            for event in &events {
                match event.token() {
                    MAILBOX => {}
                    HANG_UPS => self.hang_ups.take().into_iter().for_each(|id| self.disconnect(id)),
                    ACCEPTORS => self.accept_at = Some(now),
                    PATHS => self.addresses.handle_path_event(now),
                    Token(id) => drop(self.visits.insert(id as u64, now)),
                }
            }
            while let Some(message) = self.parts.mailbox.pop() {
                self.handle_message(message, now);
            }
            let due: Vec<_> =
                self.visits.iter().filter(|(_, at)| **at <= now).map(|(id, _)| *id).collect();
            due.into_iter().for_each(|id| self.visit(id, now));
            if self.accept_at.is_some_and(|at| at <= now) {
                self.accept_at = (0..self.acceptors.len())
                    .filter_map(|acceptor| self.accept(acceptor, now))
                    .min();
            }
            if self.addresses.due.is_some_and(|at| at <= now) {
                self.addresses.restore(
                    self.acceptors.iter_mut().map(|acceptor| &mut acceptor.0),
                    &self.poll,
                    now,
                );
            }
            if self.review_at.is_some_and(|at| at <= now) {
                self.review_at = self.parts.pool.review().then(|| now + REVIEW_INTERVAL);
            }
            if self.abandon_at.is_some_and(|at| at <= now) {
                self.abandon();
            }
            if self.spare_descriptor.is_none() {
                self.spare_descriptor = self.hang_ups.as_fd().try_clone_to_owned().ok();
            }
        }
        self.parts.mailbox.set_listener(None);
        self.parts.pool.stop();
        self.parts.registry.remove_board();
    }

    fn handle_message(&mut self, message: ListenerMessage, now: Instant) {
        match message {
            ListenerMessage::Ended(id, ended) => self.take_over(id, ended, now),
            ListenerMessage::Visit(id) => drop(self.visits.insert(id, now)),
            ListenerMessage::Review => _ = self.review_at.get_or_insert(now + REVIEW_INTERVAL),
            ListenerMessage::Drain => self.stop_accepting(),
            ListenerMessage::AbandonAt(at, _seen) => _ = self.abandon_at.get_or_insert(at),
        }
    }

    fn stop_accepting(&mut self) {
        // A member's own sockets come last in the list and must close first, since no other member
        // accepts on them.
        for (acceptor, handshakes) in std::mem::take(&mut self.acceptors).into_iter().rev() {
            // A socket that lives on in another process would stay in the epoll set.
            let _ = self.poll.registry().deregister(&mut SourceFd(&acceptor.as_fd().as_raw_fd()));
            for (id, _) in handshakes {
                if self.parts.registry.session(id).is_none() {
                    self.disconnect(id);
                }
            }
        }
    }

    /// Passes the listening socket of `acceptor` to a server that is joining, and tells the clients.
    fn handle_joining_member(&self, newcomer: &Socket, acceptor: usize) {
        self.acceptors[acceptor].0.offer_to(newcomer);
        socket::discard_input(newcomer);
        let interested =
            self.parts.registry.sessions().into_iter().filter(|it| it.identity.extensions.members);
        interested.for_each(|session| session.announce(Notice::Members));
    }

    /// Frees every connection, whether or not its handlers have answered.
    fn abandon(&mut self) {
        if !self.connections.is_empty() {
            tracing::warn!("the server stops although some handlers have not answered");
        }
        for id in Vec::from_iter(self.connections.keys().copied()) {
            self.free(id);
        }
    }

    /// Accepts some connections at one acceptor, and returns when to try again even without an
    /// event.
    fn accept(&mut self, acceptor: usize, now: Instant) -> Option<Instant> {
        for _ in 0..ACCEPTS_PER_TURN {
            if !self.make_room_for_handshake(acceptor, now) {
                return Some(now + RETRY);
            }
            let accepted = self.acceptors[acceptor].0.accept();
            match accepted.and_then(|socket| self.handle_accepted(socket, acceptor, now)) {
                Ok(()) => {}
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return None,
                Err(cause) if concerns_one_connection(&cause) => {}
                Err(cause) if is_out_of_descriptors(&cause) && self.spare_descriptor.is_some() => {
                    // The kernel reports a lack of descriptors even when no connection is waiting.
                    if !self.acceptors[acceptor].0.has_waiting_connection() {
                        return None;
                    }
                    self.spare_descriptor = None;
                }
                Err(cause) => {
                    if self.parts.context.may_warn() {
                        tracing::warn!(%cause, "cannot accept a connection; check `ulimit -n -u`");
                    }
                    return Some(now + RETRY);
                }
            }
        }
        Some(now)
    }

    /// Whether an acceptor has room for another handshake, after evicting a stale one if need be.
    fn make_room_for_handshake(&mut self, acceptor: usize, now: Instant) -> bool {
        let (Self { parts, connections, .. }, handshakes) = (&*self, &self.acceptors[acceptor].1);
        if handshakes.len() < MAX_HANDSHAKES {
            return true;
        }
        let is_under_way = |(id, _): &(u64, _)| {
            connections.contains_key(id) && parts.registry.session(*id).is_none()
        };
        let mut handshakes: VecDeque<_> = handshakes.iter().copied().filter(is_under_way).collect();
        if handshakes.len() == MAX_HANDSHAKES
            && now - handshakes[0].1 >= EVICTION_AGE
            && let Some((oldest, _)) = handshakes.pop_front()
        {
            self.disconnect(oldest);
        }
        self.acceptors[acceptor].1 = handshakes;
        self.acceptors[acceptor].1.len() < MAX_HANDSHAKES
    }

    fn handle_accepted(&mut self, socket: Socket, acceptor: usize, now: Instant) -> io::Result<()> {
        if let Purpose::JoiningMembers { shared_acceptor } = self.acceptors[acceptor].0.purpose {
            self.handle_joining_member(&socket, shared_acceptor);
        } else {
            let id = self.start_worker(socket, acceptor)?;
            self.acceptors[acceptor].1.push_back((id, now));
        }
        Ok(())
    }

    /// Starts the thread of a new connection, and returns the connection's id.
    fn start_worker(&mut self, socket: Socket, acceptor: usize) -> io::Result<u64> {
        let (link, roster) =
            (self.acceptors[acceptor].0.link(), self.acceptors[acceptor].0.roster.clone());
        self.last_id += 1;
        let (id, mailbox) = (self.last_id, Arc::clone(&self.parts.mailbox));
        let connection = Connection {
            id,
            parts: Arc::clone(&self.parts),
            socket: Arc::clone(&socket),
            link,
            roster,
        };
        let thread = self.hang_ups.watch(&socket, id).and_then(|()| {
            // A stage or a log subscriber may panic during the handshake.
            let serve = AssertUnwindSafe(move || connection.run());
            let run = move || {
                let panicked = Some(EndedConnection { reader: None, may_join: true });
                if let Some(ended) = catch_unwind(serve).unwrap_or(panicked) {
                    mailbox.send(ListenerMessage::Ended(id, ended));
                }
            };
            self.parts.context.settings.threads.spawn("ringport-worker", run)
        });
        let thread = thread.map_err(|cause| {
            let error = Error::system("start a thread for the session", cause);
            self.parts.registry.count(|totals| totals.sessions_refused += 1);
            connection::refuse_at_once(&socket, link, &error);
            // Wrapped, so that a lack of threads is not taken for an empty queue: both are `EAGAIN`.
            io::Error::other(error)
        })?;
        self.connections
            .insert(id, ConnectionEntry { socket, link, thread: Some(thread), ended: None });
        Ok(id)
    }

    /// Treats a client as gone. Whoever reads its link will find that out and do the rest.
    fn disconnect(&mut self, id: u64) {
        let Some(connection) = self.connections.get(&id) else { return };
        // In this order: a client that sees its link end counts on no further request being run.
        if let Some(session) = self.parts.registry.session_or_bar(id) {
            session.stop_admitting(|| drop(connection.socket.shutdown(Both)));
            session.shut_down(Shutdown::Forceful);
        } else {
            let _ = connection.socket.shutdown(Both);
        }
    }

    /// Takes over a link that no thread reads any more.
    fn take_over(
        &mut self,
        id: u64,
        EndedConnection { reader, may_join }: EndedConnection,
        now: Instant,
    ) {
        let Some(connection) = self.connections.get_mut(&id) else {
            return self.parts.registry.deregister(id);
        };
        if let Some(thread) = connection.thread.take().filter(|_| may_join) {
            let _ = thread.join();
        }
        let tcp =
            (connection.link != LinkKind::SharedMemory).then(|| Arc::clone(&connection.socket));
        connection.ended = reader.map(|reader| EndedSession::new(reader, tcp));
        let interest = Interest::READABLE | Interest::WRITABLE;
        if connection.ended.is_none() {
            self.disconnect(id);
            self.free(id);
        } else if watch(&self.poll, &connection.socket, Token(id as usize), interest).is_ok() {
            self.visit(id, now);
        } else {
            self.disconnect(id);
        }
    }

    fn visit(&mut self, id: u64, now: Instant) {
        self.visits.remove(&id);
        let ended = self.connections.get_mut(&id).and_then(|connection| connection.ended.as_mut());
        match ended.map(|ended| ended.visit(now)) {
            Some(VisitOutcome::Vacant) => self.free(id),
            Some(VisitOutcome::Again(Some(at))) => drop(self.visits.insert(id, at)),
            Some(VisitOutcome::Again(None)) | None => {}
        }
    }

    fn free(&mut self, id: u64) {
        if let Some(ConnectionEntry { socket, link, .. }) = self.connections.remove(&id) {
            self.hang_ups.forget(&socket);
            let _ = self.poll.registry().deregister(&mut SourceFd(&socket.as_raw_fd()));
            let _ = socket.shutdown(Both);
            if link == LinkKind::SharedMemory {
                socket::discard_input(&socket);
            }
        }
        // A session that was never collected still has its services' values, which may refer to it.
        if let Some(session) = self.parts.registry.session(id) {
            session.drop_values();
        }
        self.parts.registry.deregister(id);
    }
}

/// Members count their sessions from different millions, so that an admin can name any of them.
fn first_id_of_member(member: u64) -> u64 {
    (100_000 + member % 900_000) * 1_000_000
}

fn is_out_of_descriptors(cause: &io::Error) -> bool {
    matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// Linux gives the error of a connection that failed in the queue as that of `accept`.
fn concerns_one_connection(cause: &io::Error) -> bool {
    const OF_A_CONNECTION: [i32; 9] = [
        libc::ECONNABORTED,
        libc::EHOSTDOWN,
        libc::EHOSTUNREACH,
        libc::ENETDOWN,
        libc::ENETUNREACH,
        libc::ENONET,
        libc::ENOPROTOOPT,
        libc::EOPNOTSUPP,
        libc::EPROTO,
    ];
    cause.raw_os_error().is_some_and(|number| OF_A_CONNECTION.contains(&number))
}

fn watch(poll: &Poll, source: impl AsFd, token: Token, interest: Interest) -> io::Result<()> {
    poll.registry().register(&mut SourceFd(&source.as_fd().as_raw_fd()), token, interest)
}
