//! Other servers that run this graph's jobs, and that may have bytes which it lacks.
//!
//! A peer is only an address. Each job asks the peers in turn, and the first that has room gets it.
//! Whatever goes wrong there, short of the script itself failing, sends the job on to the next.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use ringport_client::{Client, ClientBuilder};
use ringport_common::sync::lock;
use ringport_common::text::printable;
use ringport_wire::{Code, Error, Result};
use serde::de::DeserializeOwned;

use crate::data::{Buffer, Checksum, FullContent, Manifest, Type, Value, first_release};
use crate::limits::{FETCH_TIMEOUT, MAX_JOBS, MAX_ROUTE, MAX_SENT, MAX_VALUE, REMOTE_TIMEOUT};
use crate::operation::{Program, Work};
use crate::outage::Outage;
use crate::pins::{Cancel, Pins};
use crate::protocol::parcel::{Parcel, ReceivedBuffers, unpack};
use crate::protocol::{Ending, Offer, Order, PeerJob, PeerProgram, Recalled, Report};

/// The peers of one graph.
pub(crate) struct Peers {
    /// This graph's random id, as it appears in routes.
    pub(crate) id: u64,
    peers: Vec<Peer>,
    /// Counts jobs, so that each starts by asking a different peer.
    next_peer: AtomicUsize,
    /// Called when [`Peers::places`] has changed.
    on_resize: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// The number of places when `on_resize` was last called.
    announced: AtomicUsize,
}

struct Peer {
    address: String,
    builder: ClientBuilder,
    session: Mutex<Option<Arc<Session>>>,
    outage: Outage,
    /// How many jobs it runs at once, as far as is known.
    places: AtomicUsize,
    has_warned_of_release: AtomicBool,
}

/// A session with a peer.
struct Session {
    client: Client,
    /// Whether the peer knows only the orders of release 0.1.0, once that has been found out.
    is_first_release: OnceLock<bool>,
}

/// A job, as it is offered to one peer after another.
pub(crate) struct OfferedJob<'a> {
    pub(crate) cell: &'a str,
    pub(crate) work: &'a Work,
    pub(crate) pins: &'a Pins<'a>,
    pub(crate) is_retry: bool,
    /// The graphs that it has come through.
    pub(crate) route: &'a [u64],
}

impl Default for Peers {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl Peers {
    pub(crate) fn new(peers: Vec<(String, ClientBuilder)>) -> Self {
        let peer = |(address, builder): (String, ClientBuilder)| {
            let (session, outage) = Default::default();
            Peer {
                address,
                builder: builder.admin(true),
                session,
                outage,
                places: 1.into(),
                has_warned_of_release: false.into(),
            }
        };
        let id = RandomState::new().hash_one(std::process::id());
        let (announced, (next_peer, on_resize)) = (peers.len().into(), Default::default());
        Self { id, peers: peers.into_iter().map(peer).collect(), next_peer, on_resize, announced }
    }

    pub(crate) fn on_resize(&self, hook: impl Fn() + Send + Sync + 'static) {
        let _ = self.on_resize.set(Box::new(hook));
    }

    /// Calls the resize hook if the number of places has changed.
    fn announce(&self) {
        let places = self.places();
        if self.announced.swap(places, Relaxed) != places
            && let Some(hook) = self.on_resize.get()
        {
            hook();
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    /// How many jobs all the peers together run at once.
    pub(crate) fn places(&self) -> usize {
        self.peers.iter().map(|peer| peer.places.load(Relaxed)).sum()
    }

    /// The bytes of `checksum`, from the first peer that has them.
    pub(crate) fn fetch(&self, checksum: &Checksum) -> Option<Buffer> {
        self.peers.iter().find_map(|peer| {
            peer.attempt(|Session { client, .. }| {
                let (request, body) =
                    Parcel::order(client, &Order::Fetch { checksum: *checksum }, &[])?;
                let reply = request.timeout(FETCH_TIMEOUT).call(body)?;
                let ((), buffers) = unpack(&reply, reply.blobs())?;
                match (buffers.is_empty(), ReceivedBuffers::new(buffers).0.remove(checksum)) {
                    (false, None) => {
                        Err(Error::protocol("it sent other bytes than were asked for"))
                    }
                    (_, found) => Ok(found),
                }
            })
        })
    }

    /// The record of the outcome of `key`, from the first peer that has one or is making one.
    pub(crate) fn recall(&self, key: &Checksum, cancel: &Cancel) -> Option<Buffer> {
        let mut peers = self.peers.iter().take_while(|_| !cancel.is_set());
        peers.find_map(|peer| peer.attempt(|session| session.recall(key, cancel)))
    }

    /// The result or the failure of `job`, if some peer has run it to its end.
    pub(crate) fn run(&self, job: &OfferedJob<'_>) -> Option<Result<Value>> {
        let route = [job.route, &[self.id]].concat();
        if self.is_empty() || route.len() > MAX_ROUTE {
            return None;
        }
        let (inputs, needs_modes) = inputs(job.pins).ok()?;
        let first = self.next_peer.fetch_add(1, Relaxed) % self.peers.len();
        let peers = self.peers[first..].iter().chain(&self.peers[..first]);
        let on = |peer: &Peer, session: &Session| {
            if session.is_first_release(job.pins.cancel)?
                && needs_modes
                && matches!(job.work.code, Program::Shell(_))
            {
                return Ok(None);
            }
            let Some(offer) = peer.propose(&session.client, &inputs, job.pins.cancel)? else {
                return Ok(None);
            };
            self.announce();
            peer.run(session, job, offer, &inputs, &route)
        };
        let mut peers = peers.take_while(|_| !job.pins.is_cancelled());
        let outcome = peers.find_map(|peer| peer.attempt(|session| on(peer, session)));
        self.announce();
        outcome
    }
}

/// Every input and every member of one, and whether a script would see more of them than their bytes.
fn inputs(pins: &Pins<'_>) -> Result<(Vec<FullContent>, bool)> {
    let (mut all, mut needs_modes) = (Vec::new(), false);
    for (index, content) in pins.contents().enumerate() {
        all.push(content);
        needs_modes |= content.is_executable && index < pins.names().len();
        if content.kind == Type::Deep {
            let manifest = Manifest::of(&pins.fetcher.input(index)?)?;
            needs_modes |= manifest.has_notes();
            all.extend(manifest.iter().map(|member| member.1));
        }
    }
    all.sort_by_key(|content| content.checksum);
    all.dedup_by_key(|content| content.checksum);
    Ok((all, needs_modes))
}

impl Session {
    fn recall(&self, key: &Checksum, cancel: &Cancel) -> Result<Option<Buffer>> {
        for waits in
            [false, true].into_iter().filter(|_| self.is_first_release.get() != Some(&true))
        {
            let answer = ask(&self.client, &Order::Recall { key: *key, waits }, &[], cancel);
            if answer.as_ref().is_err_and(|error| error.code() == Code::Invalid) {
                let _ = self.is_first_release.set(true);
                break;
            }
            let Some((recalled, mut buffers)) = answer? else { break };
            let _ = self.is_first_release.set(false);
            match recalled {
                Recalled::Unknown => break,
                Recalled::Running => {}
                Recalled::Stored => return Ok(buffers.pop()),
            }
        }
        Ok(None)
    }

    fn is_first_release(&self, cancel: &Cancel) -> Result<bool> {
        if self.is_first_release.get().is_none() {
            self.recall(&Checksum::of(b""), cancel)?;
        }
        Ok(self.is_first_release.get() == Some(&true))
    }
}

impl Peer {
    /// Runs `action` on a session with the peer, connecting if need be. After an error the peer is
    /// left alone for a while, and then gets a new session.
    fn attempt<T>(&self, action: impl Fn(&Session) -> Result<Option<T>>) -> Option<T> {
        let mut session = lock(&self.session);
        let attempted = self.outage.attempt()?;
        let mut is_reused = session.is_some();
        loop {
            if session.is_none() {
                let connected = self.builder.connect(&self.address);
                let client = connected.inspect_err(|error| self.fail(error)).ok()?;
                *session = Some(Arc::new(Session { client, is_first_release: OnceLock::new() }));
            }
            let client = session.clone()?;
            drop(session);
            let error = match action(&client) {
                Ok(outcome) => {
                    self.outage.end(attempted);
                    return outcome;
                }
                Err(error) => error,
            };
            // Other jobs that are running there keep the session open.
            session = lock(&self.session);
            session.take_if(|current| Arc::ptr_eq(current, &client));
            // The peer may have been restarted since the session was last used.
            let has_ended = matches!(error.code(), Code::ConnectionLost | Code::SessionClosed);
            if !(std::mem::take(&mut is_reused) && has_ended) {
                self.fail(&error);
                return None;
            }
        }
    }

    fn fail(&self, error: &Error) {
        self.places.store(1, Relaxed);
        if self.outage.begin(error.code() == Code::TimedOut) {
            let peer = printable(&self.address);
            tracing::warn!(%peer, %error, "cannot use a peer; its jobs run elsewhere");
        }
    }

    fn propose(
        &self,
        client: &Client,
        inputs: &[FullContent],
        cancel: &Cancel,
    ) -> Result<Option<Offer>> {
        let proposal = Order::Propose { inputs: inputs.iter().map(|it| it.checksum).collect() };
        let attempted = Instant::now();
        let offer = ask::<Offer>(client, &proposal, &[], cancel)?.map(|it| it.0);
        Ok(offer.inspect(|offer| {
            // End the outage before the job runs, so that other jobs can use this peer meanwhile.
            self.outage.end(attempted);
            self.places.store((offer.places as usize).clamp(1, MAX_JOBS), Relaxed);
        }))
    }

    fn run(
        &self,
        session: &Session,
        job: &OfferedJob<'_>,
        offer: Offer,
        inputs: &[FullContent],
        route: &[u64],
    ) -> Result<Option<Result<Value>>> {
        let (pins, cancel) = (job.pins, job.pins.cancel);
        let program = match &job.work.code {
            _ if route.contains(&offer.id) => return Ok(None),
            Program::Shell(environment) if offer.has_room => {
                PeerProgram::Shell { environment: environment.clone() }
            }
            Program::Worker(name, version) => {
                PeerProgram::Worker { name: name.clone(), version: version.clone() }
            }
            _ => return Ok(None),
        };
        let mut lacks = offer.lacks;
        lacks.sort_unstable();
        lacks.dedup();
        let lacking = lacks.iter().filter_map(|&index| inputs.get(index as usize));
        let len = |it: &FullContent| pins.fetcher.storage.len_on_disk(&it.checksum).unwrap_or(0);
        if lacking.clone().any(|it| len(it) > MAX_VALUE as u64)
            || lacking.clone().map(len).sum::<u64>() > MAX_SENT
        {
            return Ok(None);
        }
        let Ok(buffers) =
            lacking.map(|&it| Ok(pins.load(it)?.buffer().clone())).collect::<Result<Vec<_>>>()
        else {
            return Ok(None);
        };
        let peer_job = PeerJob {
            cell: job.cell.into(),
            program,
            pins: job.work.pins.to_vec(),
            inputs: pins.contents().map(Into::into).collect(),
            result: job.work.result,
            is_retry: job.is_retry,
            route: route.into(),
        };
        let is_first_release = session.is_first_release(cancel)?;
        let answer = if is_first_release {
            if !self.has_warned_of_release.swap(true, Relaxed) {
                let peer = printable(&self.address);
                tracing::warn!(%peer, "a peer is of release 0.1.0, and may drop empty folders and executable bits from results; upgrade it");
            }
            ask(&session.client, &Order::Run(peer_job), &buffers, cancel)?
                .map(|(report, buffers)| ((report, false), buffers))
        } else {
            let executable =
                (0..).zip(pins.contents()).filter(|it| it.1.is_executable).map(|it| it.0).collect();
            ask(
                &session.client,
                &Order::RunWithModes { job: peer_job, executable },
                &buffers,
                cancel,
            )?
        };
        let Some(((Report { ending, log }, is_executable), buffers)) = answer else {
            return Ok(None);
        };
        let result = match ending {
            Ending::Made(content) => {
                let (content, received) =
                    (FullContent::from(content), ReceivedBuffers::new(buffers));
                let is_script = matches!(job.work.code, Program::Shell(_));
                if is_first_release
                    && is_script
                    && first_release::may_be_wrong(content, &|it| received.0.get(it).cloned())
                {
                    return Ok(None);
                }
                Ok(received.value(content.executable(is_executable))?)
            }
            Ending::Failed(message)
                if is_first_release && first_release::may_be_wrong_refusal(&message) =>
            {
                return Ok(None);
            }
            Ending::Failed(message) => Err(Error::failed(message)),
            Ending::Interrupted(why) => {
                tracing::debug!(peer = self.address, why = %printable(&why), "a peer gave a job back");
                return Ok(None);
            }
        };
        pins.write_log(log.as_bytes());
        Ok(Some(result))
    }
}

/// Sends `order` and waits for its answer. That is `None` if the job is cancelled meanwhile, or is
/// too large for this peer.
fn ask<T: DeserializeOwned>(
    client: &Client,
    order: &Order,
    buffers: &[Buffer],
    cancel: &Cancel,
) -> Result<Option<(T, Vec<Buffer>)>> {
    let exchange = || {
        let (request, body) = Parcel::order(client, order, buffers)?;
        let timeout = matches!(order, Order::Propose { .. } | Order::Recall { waits: false, .. })
            .then_some(REMOTE_TIMEOUT);
        let mut call = request.timeout(timeout).submit(body)?;
        // Dropping the call cancels it, with no wait for a peer that may have stalled.
        let canceller = call.canceller();
        let _armed = cancel.arm(move || canceller.interrupt());
        while call.next_record()?.is_some() {}
        let reply = call.wait()?;
        unpack(&reply, reply.blobs())
    };
    match exchange() {
        Err(error) if cancel.is_set() || error.code() == Code::TooLarge => Ok(None),
        outcome => outcome.map(Some),
    }
}
