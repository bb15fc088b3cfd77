//! Clients that reconnect, and servers that are drained, forced and killed under them.
//!
//! The clients are event loops, so a call moves only when its client's descriptor is readable. Once the
//! faults stop every call must end, and must have run as often as its outcome says.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::{Duration, Instant};

use ringport_client::{Call, Client, Reply};
use ringport_common::sync::lock;
use ringport_wire::extension::Extensions;
use ringport_wire::frame::Shutdown;
use ringport_wire::handshake::Hello;
use ringport_wire::limits::Limits;
use ringport_wire::link::WaitFor;
use ringport_wire::{Code, Error, Result, clock};

use super::dice::Dice;
use super::link::{CLIENT, Link, SERVER};
use super::pair::is_ready;
use super::{for_each_seed, pass};
use crate::harness::{Harness, Next, Stepper};
use crate::{Request, Responder, Server};

/// The clients' address. The simulation plays its entries, and nothing is dialled.
const ADDRESS: &str = "first,second";
const STORM_ROUNDS: usize = 200;
const CALM_ROUNDS: usize = 100_000;
const MUST_REACH: &str = "refused waited repeated may-have-run moved";

struct Process {
    server: Harness,
    sessions: Vec<(Stepper, Link, Next)>,
    /// The requests that have run and have not been answered.
    running: Arc<Mutex<Vec<(usize, Responder)>>>,
}

struct Caller {
    client: Client,
    calls: Vec<(usize, Call)>,
}

struct World {
    dice: Dice,
    /// Servers are only ever drained, so no call may fail.
    is_graceful: bool,
    /// The server that listens on each entry.
    listening: [Option<Process>; 2],
    draining: Vec<Process>,
    dead_links: Vec<Link>,
    /// For each request, whether it is idempotent and how often it has run.
    requests: Arc<Mutex<Vec<(bool, u32)>>>,
    /// What each request ended in: `None` for a reply, or whether it may have run.
    outcomes: Vec<(usize, Option<bool>)>,
    reached: BTreeSet<String>,
}

fn limits() -> Limits {
    let mut limits = Limits::default();
    (limits.max_message, limits.ring_size) = (5000, 4096);
    limits
}

impl Process {
    fn start(requests: &Arc<Mutex<Vec<(bool, u32)>>>) -> Self {
        let (requests, running) = (Arc::clone(requests), Arc::<Mutex<Vec<_>>>::default());
        let stash = Arc::clone(&running);
        let handler = move |request: Request, responder| {
            let serial = usize::from_le_bytes(*request.body().first_chunk().unwrap());
            lock(&requests)[serial].1 += 1;
            lock(&stash).push((serial, responder));
        };
        let builder =
            Server::builder().no_auth(true).limits(limits()).inline_service("work", handler);
        Self { server: Harness::new(builder).unwrap(), sessions: Vec::new(), running }
    }

    fn admit(&mut self, dice: &mut Dice) -> Result<Client> {
        let ((link, [near, far]), mut hello) = (Link::new(dice, &limits()), Hello::default());
        Extensions { members: false, ..Extensions::ALL }.add_to(&mut hello.extensions);
        let (stepper, welcome) =
            self.server.admit(hello, link.kind, near, Waker::noop().clone())?;
        let client = Client::over(link.kind, far, link.sockets[CLIENT].clone(), welcome);
        self.sessions.push((stepper, link, Next::Now));
        client
    }

    fn step(&mut self, dice: &mut Dice) {
        for (stepper, link, next) in &mut self.sessions {
            for _ in 0..dice.pick([0, 1, 20]) {
                stepper.wake(is_ready(link.sockets[SERVER].as_fd(), WaitFor::Readable));
                *next = stepper.step(clock::now());
                if matches!(next, Next::Waker | Next::Never) {
                    link.hang_up();
                }
            }
            link.deliver();
        }
        let due: Vec<_> = lock(&self.running).extract_if(.., |_| dice.acts(4)).collect();
        for (serial, responder) in due {
            match responder.is_cancelled() {
                true => responder.error(Error::cancelled()),
                false => responder.body(serial.to_le_bytes()),
            }
        }
    }

    /// What it has sent may or may not arrive, and what it had not answered is never answered.
    fn kill(self, dice: &mut Dice) -> Vec<Link> {
        for (stepper, link, _) in &self.sessions {
            stepper.session.outbox.lock().close();
            link.lose(dice);
            self.server.parts.registry.deregister(stepper.session.id);
        }
        lock(&self.running)
            .drain(..)
            .for_each(|(_, responder)| responder.error(Error::cancelled()));
        self.sessions.into_iter().map(|(_, link, _)| link).collect()
    }
}

impl World {
    fn disturb(&mut self) {
        let entry = self.dice.below(2);
        let Some(process) = self.listening[entry].take_if(|_| self.dice.one_in(25)) else { return };
        match self.dice.below(if self.is_graceful { 1 } else { 4 }) {
            mode @ (0 | 1) => {
                process.server.parts.shut_down([Shutdown::Graceful, Shutdown::Forceful][mode]);
                self.draining.push(process);
            }
            _ => self.dead_links.extend(process.kill(&mut self.dice)),
        }
    }

    fn step_servers(&mut self) {
        self.dead_links.iter().for_each(Link::deliver);
        for place in self.listening.iter_mut().filter(|place| place.is_none()) {
            *place = self.dice.acts(30).then(|| Process::start(&self.requests));
        }
        for process in self.listening.iter_mut().flatten().chain(&mut self.draining) {
            process.step(&mut self.dice);
        }
    }

    fn submit(&mut self, caller: &mut Caller) {
        let (serial, is_idempotent) = (lock(&self.requests).len(), self.dice.one_in(3));
        lock(&self.requests).push((is_idempotent, 0));
        let body = [&serial.to_le_bytes(), self.dice.message(1200)].concat();
        match caller.client.request("work").idempotent(is_idempotent).try_submit(body) {
            Ok(call) => caller.calls.push((serial, call)),
            Err(error) => {
                assert_eq!((error.code(), error.may_have_run()), (Code::WouldBlock, false));
                self.reached.insert("waited".into());
                self.outcomes.push((serial, Some(false)));
            }
        }
    }

    fn step_client(&mut self, Caller { client, calls }: &mut Caller) {
        let absent = || Error::new(Code::Unreachable, "no server");
        if self.dice.acts(3) {
            client.keep_sessions(|entry| {
                self.listening[entry].as_mut().ok_or_else(absent)?.admit(&mut self.dice)
            });
        }
        if !self.dice.acts(3) || !is_ready(client.event_fd().unwrap(), WaitFor::Readable) {
            return;
        }
        client.process_events().unwrap();
        calls.retain_mut(|(serial, call)| {
            let before = format!("{call:?}");
            let outcome = call.try_wait();
            if before != format!("{call:?}") {
                self.reached.insert("moved".into());
            }
            self.note(*serial, outcome).is_none()
        });
    }

    fn note(&mut self, serial: usize, outcome: Result<Reply>) -> Option<()> {
        match outcome {
            Ok(reply) => {
                assert_eq!(reply, serial.to_le_bytes());
                self.outcomes.push((serial, None));
            }
            Err(error) if error.code() == Code::WouldBlock => return None,
            Err(error) => {
                assert!(!self.is_graceful && error.may_have_run(), "{serial} failed: {error:?}");
                self.reached.insert("may-have-run".into());
                self.outcomes.push((serial, Some(true)));
            }
        }
        Some(())
    }

    fn check_runs(&mut self) {
        let requests = lock(&self.requests);
        assert_eq!(self.outcomes.len(), requests.len());
        for &(serial, failure) in &self.outcomes {
            let (is_idempotent, runs) = requests[serial];
            let most = if is_idempotent && !self.is_graceful { 4 } else { 1 };
            let allowed =
                failure.map_or(1..=most, |may_have_run| 0..=most * u32::from(may_have_run));
            assert!(
                allowed.contains(&runs),
                "{serial} has run {runs} times, and ended in {failure:?}"
            );
            self.reached.extend((runs > 1).then(|| "repeated".into()));
        }
        let has_refused =
            |process: &Process| process.server.parts.registry.stats().traffic.errors > 0;
        self.reached.extend(
            (self.is_graceful && self.draining.iter().any(has_refused)).then(|| "refused".into()),
        );
    }
}

fn run(seed: u64) -> BTreeSet<String> {
    clock::set(Instant::now());
    let mut dice = Dice::new(seed);
    let (is_graceful, (listening, draining, requests, outcomes, reached)) =
        (dice.one_in(2), Default::default());
    let mut world = World {
        dice,
        is_graceful,
        listening,
        draining,
        dead_links: Vec::new(),
        requests,
        outcomes,
        reached,
    };
    let mut callers = [false, true].map(|balance| {
        let options =
            Client::builder().reconnect(true).balance(balance).reconnect_timeout(Duration::MAX);
        let client = Client::without_keeper(&options, ADDRESS).unwrap();
        client.event_fd().unwrap();
        Caller { client, calls: Vec::new() }
    });
    for round in 0.. {
        if round == STORM_ROUNDS {
            world.dice.calm_down();
        }
        let has_sessions = |process: &Process| !process.server.parts.registry.sessions().is_empty();
        let is_done = callers.iter().all(|it| it.calls.is_empty() && it.client.is_connected())
            && !world.draining.iter().any(has_sessions);
        if round < STORM_ROUNDS {
            world.disturb();
            let caller = world.dice.below(2);
            world.submit(&mut callers[caller]);
        } else if is_done {
            break;
        }
        assert!(round < STORM_ROUNDS + CALM_ROUNDS, "stalled: {:?}", callers.map(|it| it.calls));
        world.step_servers();
        callers.iter_mut().for_each(|caller| world.step_client(caller));
        pass(Duration::from_micros(world.dice.below(3000) as u64));
    }
    world.check_runs();
    for process in world.listening.into_iter().flatten() {
        process
            .server
            .parts
            .registry
            .sessions()
            .iter()
            .for_each(|it| process.server.parts.registry.deregister(it.id));
    }
    world.reached
}

#[test]
fn each_call_runs_as_often_as_its_outcome_says_and_a_drain_fails_none() {
    for_each_seed(MUST_REACH, |seed, _| run(seed));
}
