//! The real client and server, on one thread and a fake clock, under random work and faults.
//!
//! A seed decides everything. Each run has a storm of requests, cancels, shutdowns and lost links.
//! Then the faults stop and everything must finish. Nobody who is waiting moves until the wake-up
//! that they were promised, so a lost one shows as a run that stalls. Handlers of default and pooled
//! services keep their threads for a random time, some of them until the session ends.
//!
//! `RINGPORT_SEEDS=17` replays a seed and prints its steps. `RINGPORT_SEEDS=0..100000` runs more.

mod caller;
mod dice;
mod handler;
mod ledger;
mod link;
mod pair;
mod restarts;
mod scripted;
mod threads;

use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringport_common::sync::lock;
use ringport_wire::clock;
use ringport_wire::frame::Shutdown;
use ringport_wire::limits::{CONGESTED, Limits};

use self::dice::Dice;
use self::pair::Pair;
use crate::harness::Harness;
use crate::{Request, Responder, Server};

const DEFAULT_SEEDS: Range<u64> = 0..200;
const STORM_ROUNDS: usize = 600;
/// Rounds within which everything must come to rest once the faults have stopped.
const CALM_ROUNDS: usize = 100_000;
const INLINE: &str = "inline";
const SERVICES: [&str; 3] = [INLINE, "default", "pooled"];

/// What the default seeds must reach between them, or they prove too little.
const MUST_REACH: &str = "idle p1 pn cn c1 shutdown vacant processing sco sce scc scf sce_f \
    finished reply blob record upload-record upload-end writer-waits congested SESSION_CLOSED \
    CANCELLED CONNECTION_LOST TIMED_OUT BUSY TOO_LARGE FAILED UNKNOWN \
    lent bell-heard pooled substitute substitute-lends worker-again at-limit blocks-after-answer";

/// What every actor of a run shares.
struct World {
    dice: Dice,
    limits: Limits,
    server: Harness,
    /// What the service has been given, and the simulation has not picked up yet.
    arrivals: Arc<Mutex<Vec<(Request, Responder)>>>,
    reached: BTreeSet<String>,
    is_replay: bool,
}

impl World {
    fn new(seed: u64, is_replay: bool) -> Self {
        let mut dice = Dice::new(seed);
        let mut limits = Limits::default();
        limits.max_message = match dice.one_in(25) {
            true => CONGESTED / 2,
            false => dice.pick([1024, 5000, 20_000]),
        };
        limits.session_memory = limits.max_message * dice.pick([1, 3, 1000]);
        limits.max_requests = dice.pick([1, 3, 8, 32]);
        limits.stream_window = dice.pick([4096, 10_000, 65_536]);
        limits.ring_size = if limits.max_message > 20_000 { 1 << 18 } else { 4096 };
        limits.max_blobs = dice.pick([1, 64]);
        (limits.max_handlers, limits.session_handlers) = dice.pick([(1, 1), (3, 2), (99, 99)]);

        let arrivals = Arc::<Mutex<Vec<_>>>::default();
        let stash = Arc::clone(&arrivals);
        let handler = move |request: Request, responder| {
            // Some handlers are slow, so that the pool learns every speed.
            pass(Duration::from_micros([0, 0, 0, 0, 0, 20][request.body().len() % 6]));
            lock(&stash).push((request, responder));
        };
        let builder = Server::builder()
            .no_auth(true)
            .limits(limits.clone())
            .inline_service(INLINE, handler.clone())
            .service(SERVICES[1], handler.clone())
            .pooled_service(SERVICES[2], handler);
        let server = Harness::new(builder).unwrap();
        Self { dice, limits, server, arrivals, reached: BTreeSet::new(), is_replay }
    }

    fn reach(&mut self, what: &str) {
        if !self.reached.contains(what) {
            self.reached.insert(what.into());
        }
    }

    fn log(&self, step: std::fmt::Arguments<'_>) {
        if self.is_replay {
            println!("{step}");
        }
    }

    /// Gives everybody a turn. Returns whether anybody had something to do.
    fn round(&mut self, pairs: &mut [Pair]) -> bool {
        while let Some(id) = self.server.take_visit() {
            pairs.iter_mut().filter(|pair| pair.id == id).for_each(Pair::ask_for_visit);
        }
        pairs.iter().for_each(Pair::deliver);
        let is_standby_due = self.dice.acts(3);
        let has_heard = is_standby_due && self.server.poll_sockets();
        if has_heard {
            self.reach("bell-heard");
        }
        let has_ticked = is_standby_due && self.server.tick();
        if has_ticked {
            pairs.iter_mut().for_each(|pair| pair.note_tick(self));
        }
        let has_task = self.server.has_task();
        while self.server.has_task() && self.dice.acts(2) {
            if let Some((id, thread)) = self.server.start_task(!self.dice.fault(10)) {
                pairs
                    .iter_mut()
                    .find(|pair| pair.id == id)
                    .unwrap()
                    .start_handler(Some(thread), self);
            }
        }
        // The server's limit lets each session have one handler more.
        let threads: usize = pairs.iter().map(|pair| pair.busy_threads().saturating_sub(1)).sum();
        assert!(threads < self.limits.max_handlers, "more handlers than max_handlers: {pairs:#?}");
        pairs
            .iter_mut()
            .fold(has_heard || has_ticked || has_task, |moved, pair| pair.round(self) | moved)
    }

    /// Runs until nothing moves, however much time passes.
    fn settle(&mut self, pairs: &mut [Pair]) {
        let mut pauses = 0;
        for _ in 0..CALM_ROUNDS {
            pauses = if self.round(pairs) { 0 } else { pauses + 1 };
            match pauses {
                0 => {}
                1 => pass(link::MAX_DELAY),
                2 => pass(Duration::from_secs(10)),
                _ => return,
            }
        }
        panic!("still busy after {CALM_ROUNDS} rounds without faults: {pairs:#?}");
    }
}

fn pass(time: Duration) {
    clock::set(clock::now() + time);
}

/// Runs one seed, and returns what it reached and a digest of its course.
fn run(seed: u64, is_replay: bool) -> (BTreeSet<String>, u64) {
    clock::set(Instant::now());
    let (mut world, mut pairs) = (World::new(seed, is_replay), Vec::<Pair>::new());
    for _ in 0..STORM_ROUNDS {
        if pairs.iter().filter(|pair| pair.is_open()).count() < 2 && world.dice.one_in(20) {
            pairs.push(Pair::connect(&mut world));
        }
        pairs.iter_mut().for_each(|pair| pair.disturb(&mut world));
        world.round(&mut pairs);
        let micros = if world.dice.one_in(300) { 2_000_000 } else { world.dice.below(1000) };
        pass(Duration::from_micros(micros as u64));
    }

    world.log(format_args!("the faults stop"));
    world.dice.calm_down();
    world.settle(&mut pairs);
    pairs.iter().for_each(Pair::check_at_rest);

    world.log(format_args!("every session shuts down"));
    pairs.iter_mut().for_each(|pair| pair.shut_down(Shutdown::Graceful, &mut world));
    world.settle(&mut pairs);
    pairs.into_iter().for_each(Pair::check_vacant);
    assert!(world.server.parts.registry.sessions().is_empty(), "a vacant session is still listed");
    (world.reached, world.dice.any())
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RINGPORT_SEEDS") else { return DEFAULT_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("RINGPORT_SEEDS is N or FROM..TO");
    match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(&text)..number(&text) + 1,
    }
}

/// Gives `run` each seed, and whether that is the only one. Between them, the default seeds must
/// reach each word of `must_reach`.
fn for_each_seed(must_reach: &str, run: impl Fn(u64, bool) -> BTreeSet<String>) {
    let (seeds, mut reached) = (seeds(), BTreeSet::new());
    let is_replay = seeds.end == seeds.start + 1;
    for seed in seeds.clone() {
        match catch_unwind(AssertUnwindSafe(|| run(seed, is_replay))) {
            Ok(more) => reached.extend(more),
            Err(_) => panic!("seed {seed} failed; replay it with RINGPORT_SEEDS={seed}"),
        }
    }
    let missed: Vec<_> =
        must_reach.split_whitespace().filter(|what| !reached.contains(*what)).collect();
    assert!(seeds != DEFAULT_SEEDS || missed.is_empty(), "no seed reached {missed:?}");
}

#[test]
fn every_request_gets_its_own_outcome_and_every_session_ends_vacant() {
    for_each_seed(MUST_REACH, |seed, is_replay| run(seed, is_replay).0);
}

#[test]
fn a_seed_always_takes_the_same_course() {
    for seed in 0..10 {
        assert_eq!(run(seed, false), run(seed, false), "seed {seed}");
    }
}
