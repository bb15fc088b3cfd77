//! Opening one session, by one entry of an address.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use ringport_common::text::{printable, truncate};
use ringport_ipc::host::ReservedStdio;
use ringport_ipc::monotonic::ClockReading;
use ringport_ipc::socket::{self, Place, Roster, Socket};
use ringport_ipc::wait::{Spinner, Waiter};
use ringport_tcp::{Plain, Stream, Timed};
use ringport_wire::address::{self, Entry, HostPort};
use ringport_wire::extension::{Extensions, Member};
use ringport_wire::handshake::{self, Hello};
use ringport_wire::hook::{Agreement, Proposal};
use ringport_wire::limits::MAX_NAME;
use ringport_wire::link::LinkKind;
use ringport_wire::{Code, Deadline, Error, Result, Token};

use crate::ClientBuilder;
use crate::session::SessionHandle;

/// Dials of a shared TCP port for each of its members. The kernel picks a member at random, and
/// with this many dials the chance of missing one is about one in a million.
pub(crate) const TRIES_PER_MEMBER: usize = 20;

/// An entry of the address that was passed over, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fallback {
    /// The entry.
    pub address: String,
    /// Why it gave no session.
    pub error: Error,
}

/// How a session was opened: the entry that gave it, the entries that failed, and the agreed
/// stages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) link: LinkKind,
    pub(crate) address: String,
    pub(crate) fallbacks: Vec<Fallback>,
    pub(crate) stages: Vec<String>,
}

/// A session that has just been opened.
#[derive(Debug)]
pub(crate) struct Opened {
    pub(crate) session: SessionHandle,
    pub(crate) route: Route,
    /// Which member the server is. It is `None` unless the server was asked, and is new enough to
    /// say.
    pub(crate) member: Option<Member>,
}

/// Opens sessions from a client's options and address. Whatever those take from the environment is
/// read only once.
#[derive(Debug)]
pub(crate) struct Dialer {
    pub(crate) options: ClientBuilder,
    pub(crate) entries: Vec<Entry>,
    /// The socket of each entry that has one.
    places: Vec<Option<Place>>,
    label: String,
    token: Result<Option<Token>>,
    offer: Extensions,
}

impl Dialer {
    pub(crate) fn new(
        options: &ClientBuilder,
        address: &str,
        asks_for_members: bool,
    ) -> Result<Self> {
        options.label.as_deref().map_or(Ok(()), handshake::check_label)?;
        let (entries, reconnects) = (address::parse(address)?, options.reconnects());
        let place = |entry: &Entry| match entry {
            Entry::Name(name) => Some(Place::named(name)),
            Entry::Path(path) => Some(Place::at(path.clone())),
            Entry::Tcp(_) | Entry::Tls(_) => None,
        };
        let fix = |place: Place| if reconnects { place.absolute() } else { place };
        Ok(Self {
            places: entries.iter().map(|entry| place(entry).map(fix)).collect(),
            entries,
            label: options.label.clone().unwrap_or_else(program_name),
            token: options.token.clone().map_or_else(Token::from_env, |token| Ok(Some(token))),
            offer: Extensions { notices: reconnects, members: asks_for_members, ..Extensions::ALL },
            options: options.clone(),
        })
    }

    /// Opens a session by the first entry that works. Also returns the index of that entry.
    pub(crate) fn open_first(&self) -> Result<(Opened, usize)> {
        let mut fallbacks = Vec::new();
        for (index, entry) in self.entries.iter().enumerate() {
            match self.open(index, None) {
                Ok(opened) => {
                    return Ok((
                        Opened { route: Route { fallbacks, ..opened.route }, ..opened },
                        index,
                    ));
                }
                Err(error) => fallbacks.push(Fallback { address: entry.to_string(), error }),
            }
        }
        Err(no_session(&fallbacks))
    }

    /// A session with each member of the first entry that works.
    pub(crate) fn open_members(&self) -> Result<(Vec<Opened>, Vec<Error>)> {
        let id = |opened: &Opened| opened.member.as_ref().map(|member| member.id);
        let (first, index) = self.open_first()?;
        let mut missing = first.member.as_ref().map(|it| it.roster.clone()).unwrap_or_default();
        let mut tries = TRIES_PER_MEMBER * missing.len();
        missing.retain(|&member| Some(member) != id(&first));
        let (mut all, mut failures) = (vec![first], Vec::new());
        while let Some(&wanted) = missing.last().filter(|_| tries > 0) {
            tries -= 1;
            match self.open(index, Some(wanted)) {
                Ok(opened) if all.iter().any(|known| id(known) == id(&opened)) => {}
                Ok(opened) => {
                    missing.retain(|&member| Some(member) != id(&opened));
                    all.push(opened);
                }
                Err(error) => {
                    missing.pop();
                    let has_left = matches!(error.code(), Code::Unreachable | Code::SessionClosed);
                    failures.extend((!has_left).then_some(error));
                }
            }
        }
        Ok((all, failures))
    }

    /// A session by the entry at `index`. Over shared memory it is with `member`, if that is given.
    pub(crate) fn open(&self, index: usize, member: Option<u64>) -> Result<Opened> {
        let (options, entry) = (&self.options, &self.entries[index]);
        let deadline = Deadline::after(options.connect_timeout);
        self.check(entry)?;
        let socket = match (entry, &self.places[index]) {
            (Entry::Tcp(place), _) => self.dial(place, options.insecure, deadline)?,
            (Entry::Tls(place), _) => self.dial(place, true, deadline)?,
            (_, place) => {
                let path = place.as_ref().map_or(Ok(Path::new("")), Place::path)?;
                let own = member.map(|id| Roster::beside(path).socket_of(id));
                socket::connect(own.as_deref().unwrap_or(path), deadline)?
            }
        };
        let is_local = entry.link() == LinkKind::SharedMemory;
        let plain: Arc<dyn Stream> = Arc::new(Plain(Arc::clone(&socket)));
        let stream = match (entry, &options.tls) {
            (Entry::Tls(place), Some(tls)) => tls.wrap(plain, &place.host)?,
            _ => plain,
        };
        let before = ClockReading::now();
        let mut welcome =
            handshake::greet(&mut Timed { stream: &*stream, deadline }, &self.hello(is_local)?)?;
        let member = Member::find(&welcome.extensions);
        let accepted = Extensions::take_from(&mut welcome.extensions);
        // A server on this machine has another clock if it is in a time namespace or behind a tunnel.
        let shared_clock = Some(ClockReading::now()).filter(|after| {
            let handshake = before.nanoseconds..=after.nanoseconds;
            accepted.metadata.is_some_and(|theirs| handshake.contains(&theirs))
                && (is_local || ringport_tcp::require_loopback(&socket).is_ok())
        });
        let link = match is_local {
            true => {
                ringport_ipc::link::client(Arc::clone(&socket), welcome.terms.ring_size, deadline)?
            }
            false => ringport_tcp::link(stream),
        };
        let keep_alive = (!is_local).then_some(options.keep_alive);
        let waiter = Waiter::new(Arc::clone(&socket), Spinner::new(options.busy_wait), keep_alive)?;
        let proposal =
            Proposal::new(false, &welcome.extensions, welcome.terms.max_message as usize);
        let agreement = options.hook.as_ref().map_or(Ok(None), |hook| hook.agree(proposal))?;
        let stages = agreement.as_ref().map(Agreement::names).unwrap_or_default();
        let extensions = accepted.beside_transform(agreement.is_some());
        let waiter = if is_local && agreement.is_none() { waiter.on_edges() } else { waiter };
        let session = SessionHandle::new(
            welcome,
            (extensions, shared_clock),
            socket,
            link,
            waiter.polling_socket(),
            agreement,
        );
        Ok(Opened { session, route: Route { stages, ..self.route(index) }, member })
    }

    /// The route of the entry at `index`, as far as it is known before the entry is dialled.
    pub(crate) fn route(&self, index: usize) -> Route {
        let (entry, (fallbacks, stages)) = (&self.entries[index], Default::default());
        Route { link: entry.link(), address: entry.to_string(), fallbacks, stages }
    }

    /// Refuses an entry that the options can never make work.
    pub(crate) fn check(&self, entry: &Entry) -> Result<()> {
        if entry.link() != LinkKind::Tls || self.options.tls.is_some() {
            return Ok(());
        }
        let cause = "TLS needs the certificate of the server's CA; pass --tls-ca (`tls_ca` in C and Python, `tls` in Rust)";
        Err(Error::new(Code::Invalid, cause))
    }

    fn dial(
        &self,
        place: &HostPort,
        may_leave_machine: bool,
        deadline: Deadline,
    ) -> Result<Socket> {
        let socket =
            socket::share(ReservedStdio::during(|| ringport_tcp::connect(place, deadline))?);
        if !may_leave_machine {
            ringport_tcp::require_loopback(&socket)?;
        }
        ringport_tcp::configure(&socket, self.options.keep_alive).map(|()| socket)
    }

    fn hello(&self, is_local: bool) -> Result<Hello> {
        let ClientBuilder { admin, hook, .. } = &self.options;
        // A local server admits a client by its user, so only an admin shows it the token.
        let token = if is_local && !admin { None } else { self.token.clone()? };
        let mut extensions = hook.as_ref().map(|hook| hook.offer()).unwrap_or_default();
        self.offer.add_to(&mut extensions);
        Ok(Hello { label: self.label.clone(), token, admin: *admin, extensions })
    }
}

/// Lists each entry with its cause, under the code of the first at which there was a server.
pub(crate) fn no_session(fallbacks: &[Fallback]) -> Error {
    let mut codes = fallbacks.iter().map(|fallback| fallback.error.code());
    let code = codes.find(|&code| code != Code::Unreachable).unwrap_or(Code::Unreachable);
    let causes: Vec<_> = fallbacks.iter().map(Fallback::to_string).collect();
    Error::new(code, format!("cannot connect to {}", causes.join("; nor to "))).not_run()
}

fn program_name() -> String {
    let program = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    truncate(&program.file_name().unwrap_or_default().to_string_lossy(), MAX_NAME).to_owned()
}

impl fmt::Display for Fallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`: {}", printable(&self.address), self.error)
    }
}
