//! The listener thread: it accepts, watches for dead peers and collects ended sessions.
//!
//! It reads nothing from a stranger and never waits for any one client.

mod addresses;
pub(crate) mod collector;
mod door;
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

use self::addresses::AddressKeeper;
use self::collector::{Need, Remains};
pub(crate) use self::door::Door;
use self::door::Purpose;
use self::hang_ups::HangUps;
pub(crate) use self::opening::Opening;
use crate::connection::{self, Connection};
use crate::mailbox::{EndedConnection, ListenerMessage};
use crate::parts::ServerParts;
use crate::pool::REVIEW_INTERVAL;

/// Handshakes under way at one door. Each has a thread.
const MAX_HANDSHAKES: usize = 512;
/// At a full door, a handshake this old makes way for a new one.
const EVICTION_AGE: Duration = Duration::from_millis(500);
/// How soon to try a door again that is full, or that failed for want of descriptors.
const RETRY: Duration = Duration::from_millis(10);
/// Connections to accept at one door before seeing to other things.
const ACCEPTS_PER_TURN: usize = 32;

// Every other token is the id of a session that has shut down.
const MAILBOX: Token = Token(usize::MAX);
const HANG_UPS: Token = Token(usize::MAX - 1);
const DOORS: Token = Token(usize::MAX - 2);
const PATHS: Token = Token(usize::MAX - 3);

pub(crate) struct Listener {
    parts: Arc<ServerParts>,
    poll: Poll,
    hang_ups: HangUps,
    /// Each door, and the connections that came through it and may still be in their handshake.
    /// There are none once the server is draining.
    doors: Vec<(Door, VecDeque<(u64, Instant)>)>,
    addresses: AddressKeeper,
    /// When to review the pool.
    review_at: Option<Instant>,
    /// When to accept next, whatever the doors report.
    accept_at: Option<Instant>,
    /// When to give up on the sessions that are left.
    abandon_at: Option<Instant>,
    /// A descriptor to give up when there is no other, so that a client can be told just that.
    spare: Option<OwnedFd>,
    last_id: u64,
    clients: HashMap<u64, Client>,
    /// When each session that has asked for it is to be tended.
    visits: BTreeMap<u64, Instant>,
}

struct Client {
    socket: Socket,
    link: LinkKind,
    thread: Option<JoinHandle<()>>,
    remains: Option<Remains>,
}

impl Listener {
    pub(crate) fn new(
        parts: Arc<ServerParts>,
        mut doors: Vec<Door>,
        member: Option<u64>,
    ) -> io::Result<Self> {
        let (poll, hang_ups) = (Poll::new()?, HangUps::new()?);
        watch(&poll, &hang_ups, HANG_UPS, Interest::READABLE)?;
        doors.iter().try_for_each(|door| watch(&poll, door, DOORS, Interest::READABLE))?;
        parts.mailbox.set_listener(Some(mio::Waker::new(poll.registry(), MAILBOX)?));
        let mut addresses = AddressKeeper::default();
        addresses.restore(doors.iter_mut(), &poll, Instant::now());
        let doors = doors.into_iter().map(|door| (door, VecDeque::new())).collect();
        let (review_at, accept_at, abandon_at, clients, visits) = Default::default();
        let spare = Some(hang_ups.as_fd().try_clone_to_owned()?);
        Ok(Self {
            parts,
            poll,
            hang_ups,
            doors,
            addresses,
            review_at,
            accept_at,
            abandon_at,
            spare,
            last_id: member.map_or(0, first_id_of_member),
            clients,
            visits,
        })
    }

    /// Runs until the server has drained or is abandoned.
    pub(crate) fn run(mut self) {
        let mut events = Events::with_capacity(256);
        while !self.doors.is_empty() || !self.clients.is_empty() {
            let timers = [self.accept_at, self.abandon_at, self.review_at, self.addresses.due];
            let next = self.visits.values().copied().chain(timers.into_iter().flatten()).min();
            let timeout = next.map(|next| next.saturating_duration_since(Instant::now()));
            // The only possible error is an interruption, and then there are no events.
            let _ = self.poll.poll(&mut events, timeout);
            let now = Instant::now();
            for event in &events {
                match event.token() {
                    MAILBOX => {}
                    HANG_UPS => self.hang_ups.take().into_iter().for_each(|id| self.cut(id)),
                    DOORS => self.accept_at = Some(now),
                    PATHS => self.addresses.notice(now),
                    Token(id) => drop(self.visits.insert(id as u64, now)),
                }
            }
            while let Some(message) = self.parts.mailbox.pop() {
                self.read(message, now);
            }
            let due: Vec<_> =
                self.visits.iter().filter(|(_, at)| **at <= now).map(|(id, _)| *id).collect();
            due.into_iter().for_each(|id| self.tend(id, now));
            if self.accept_at.is_some_and(|at| at <= now) {
                self.accept_at =
                    (0..self.doors.len()).filter_map(|door| self.accept(door, now)).min();
            }
            if self.addresses.due.is_some_and(|at| at <= now) {
                self.addresses.restore(
                    self.doors.iter_mut().map(|door| &mut door.0),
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
            if self.spare.is_none() {
                self.spare = self.hang_ups.as_fd().try_clone_to_owned().ok();
            }
        }
        self.parts.mailbox.set_listener(None);
        self.parts.pool.stop();
        self.parts.registry.remove_board();
    }

    fn read(&mut self, message: ListenerMessage, now: Instant) {
        match message {
            ListenerMessage::Ended(id, ending) => self.take_over(id, ending, now),
            ListenerMessage::Visit(id) => drop(self.visits.insert(id, now)),
            ListenerMessage::Review => _ = self.review_at.get_or_insert(now + REVIEW_INTERVAL),
            ListenerMessage::Drain => self.close_doors(),
            ListenerMessage::AbandonAt(at, _seen) => _ = self.abandon_at.get_or_insert(at),
        }
    }

    fn close_doors(&mut self) {
        // A member's own doors come last, and must close first: nobody answers there from now on.
        for (door, handshakes) in std::mem::take(&mut self.doors).into_iter().rev() {
            // A socket that lives on in another process would stay in the set.
            let _ = self.poll.registry().deregister(&mut SourceFd(&door.as_fd().as_raw_fd()));
            for (id, _) in handshakes {
                if self.parts.registry.session(id).is_none() {
                    self.cut(id);
                }
            }
        }
    }

    /// Gives a server that is joining the listening socket of `door`, and tells the clients.
    fn welcome_member(&self, newcomer: &Socket, door: usize) {
        self.doors[door].0.offer_to(newcomer);
        socket::discard_input(newcomer);
        let followers =
            self.parts.registry.sessions().into_iter().filter(|it| it.identity.extensions.members);
        followers.for_each(|session| session.announce(Notice::Members));
    }

    fn abandon(&mut self) {
        if !self.clients.is_empty() {
            tracing::warn!("the server stops although some handlers have not answered");
        }
        for id in Vec::from_iter(self.clients.keys().copied()) {
            self.free(id);
        }
    }

    /// Accepts some connections at one door, and returns when to try again unasked.
    fn accept(&mut self, door: usize, now: Instant) -> Option<Instant> {
        for _ in 0..ACCEPTS_PER_TURN {
            if !self.make_way(door, now) {
                return Some(now + RETRY);
            }
            match self.doors[door].0.accept().and_then(|socket| self.let_in(socket, door, now)) {
                Ok(()) => {}
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return None,
                Err(cause) if concerns_one_connection(&cause) => {}
                Err(cause) if is_out_of_descriptors(&cause) && self.spare.is_some() => {
                    // The kernel says so even when nobody is waiting.
                    if !self.doors[door].0.has_caller() {
                        return None;
                    }
                    self.spare = None;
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

    /// Whether a door has room for another handshake, after evicting a stale one if need be.
    fn make_way(&mut self, door: usize, now: Instant) -> bool {
        let (Self { parts, clients, .. }, handshakes) = (&*self, &self.doors[door].1);
        if handshakes.len() < MAX_HANDSHAKES {
            return true;
        }
        let is_under_way =
            |(id, _): &(u64, _)| clients.contains_key(id) && parts.registry.session(*id).is_none();
        let mut handshakes: VecDeque<_> = handshakes.iter().copied().filter(is_under_way).collect();
        if handshakes.len() == MAX_HANDSHAKES && now - handshakes[0].1 >= EVICTION_AGE {
            handshakes.pop_front().into_iter().for_each(|(id, _)| self.cut(id));
        }
        self.doors[door].1 = handshakes;
        self.doors[door].1.len() < MAX_HANDSHAKES
    }

    fn let_in(&mut self, socket: Socket, door: usize, now: Instant) -> io::Result<()> {
        if let Purpose::Newcomers { shared_door } = self.doors[door].0.purpose {
            self.welcome_member(&socket, shared_door);
        } else {
            let id = self.start(socket, door)?;
            self.doors[door].1.push_back((id, now));
        }
        Ok(())
    }

    fn start(&mut self, socket: Socket, door: usize) -> io::Result<u64> {
        let (link, roster) = (self.doors[door].0.link(), self.doors[door].0.roster.clone());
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
                if let Some(ending) = catch_unwind(serve).unwrap_or(panicked) {
                    mailbox.send(ListenerMessage::Ended(id, ending));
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
        self.clients.insert(id, Client { socket, link, thread: Some(thread), remains: None });
        Ok(id)
    }

    /// Treats a client as gone. Whoever reads its link will find that out and do the rest.
    fn cut(&mut self, id: u64) {
        let Some(client) = self.clients.get(&id) else { return };
        // In this order: a client that sees its link end counts on no further request being run.
        if let Some(session) = self.parts.registry.session_or_bar(id) {
            session.stop_admitting(|| drop(client.socket.shutdown(Both)));
            session.shut_down(Shutdown::Forceful);
        } else {
            let _ = client.socket.shutdown(Both);
        }
    }

    /// Takes over a link that no thread reads any more.
    fn take_over(
        &mut self,
        id: u64,
        EndedConnection { reader, may_join }: EndedConnection,
        now: Instant,
    ) {
        let Some(client) = self.clients.get_mut(&id) else {
            return self.parts.registry.deregister(id);
        };
        if let Some(thread) = client.thread.take().filter(|_| may_join) {
            let _ = thread.join();
        }
        let tcp = (client.link != LinkKind::SharedMemory).then(|| Arc::clone(&client.socket));
        client.remains = reader.map(|reader| Remains::new(reader, tcp));
        let interest = Interest::READABLE | Interest::WRITABLE;
        if client.remains.is_none() {
            self.cut(id);
            self.free(id);
        } else if watch(&self.poll, &client.socket, Token(id as usize), interest).is_ok() {
            self.tend(id, now);
        } else {
            self.cut(id);
        }
    }

    fn tend(&mut self, id: u64, now: Instant) {
        self.visits.remove(&id);
        let remains = self.clients.get_mut(&id).and_then(|client| client.remains.as_mut());
        match remains.map(|remains| remains.tend(now)) {
            Some(Need::Nothing) => self.free(id),
            Some(Need::Visit(Some(at))) => drop(self.visits.insert(id, at)),
            Some(Need::Visit(None)) | None => {}
        }
    }

    fn free(&mut self, id: u64) {
        if let Some(Client { socket, link, .. }) = self.clients.remove(&id) {
            self.hang_ups.forget(&socket);
            let _ = self.poll.registry().deregister(&mut SourceFd(&socket.as_raw_fd()));
            let _ = socket.shutdown(Both);
            if link == LinkKind::SharedMemory {
                socket::discard_input(&socket);
            }
        }
        // A session that did not get to be collected still has them, and they may refer to it.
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
