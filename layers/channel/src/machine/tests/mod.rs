//! Two machines under seeded interleavings, checked against `spec/channels.md` after every step.

mod invariants;
mod link;
mod party;
mod records;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use self::party::{Move, Party};
use super::State;
use crate::frame::Id;

const SPEC: &str = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../spec/channels.md"));
const SEEDS: u64 = 3000;
const STEPS: usize = 300;

/// The states of a channel's client end and server end.
type Pair = (String, String);

struct World {
    parties: [Party; 2],
    rng: Rng,
    table: BTreeMap<Pair, &'static str>,
    /// Each pair that was seen, and whether nothing was on its way at the time.
    seen: BTreeSet<(Pair, bool)>,
    /// The rare things that happened.
    rare_events: BTreeSet<&'static str>,
}

/// The specification's word for each pair of states.
fn table_of_pairs() -> BTreeMap<Pair, &'static str> {
    let lines = SPEC.lines().skip_while(|line| !line.starts_with("| remote, local"));
    let cells = |line: &'static str| line.trim_matches('|').split('|').map(str::trim).collect();
    let rows: Vec<Vec<_>> = lines.take_while(|line| line.starts_with('|')).map(cells).collect();
    let places = (2..rows.len()).flat_map(|row| (1..rows[0].len()).map(move |at| (row, at)));
    places.map(|(row, at)| ((rows[0][at].into(), rows[row][0].into()), rows[row][at])).collect()
}

impl World {
    fn run(&mut self, seed: u64) {
        (self.parties, self.rng) = ([Party::new(false), Party::new(true)], Rng::with_seed(seed));
        let fault = [Move::Stop, Move::LoseLink].get(self.rng.usize(..8)).copied();
        let fault_step = self.rng.usize(..STEPS);
        // Each run has its own mix, so that some fill windows and others close early.
        let weigh = |&(step, most): &(Move, usize)| vec![step; self.rng.usize(1..=most)];
        let mix: Vec<_> = Move::WEIGHTS.iter().flat_map(weigh).collect();
        for count in 0..STEPS {
            let side = self.rng.usize(..2);
            let step = mix[self.rng.usize(..mix.len())];
            let id = self.rng.choice(self.parties[side].ids());
            match fault.filter(|_| count == fault_step) {
                Some(fault) => (0..2).for_each(|side| self.step(side, fault, None)),
                None => self.step(side, step, id),
            }
            if self.rng.usize(..40) == 0 {
                self.settle();
            }
        }
        self.wind_down();
    }

    fn step(&mut self, side: usize, step: Move, id: Option<Id>) {
        let [client, server] = &mut self.parties;
        let (party, peer) = if side == 0 { (client, server) } else { (server, client) };
        self.rare_events.extend(party.play(step, id, peer, &mut self.rng));
        party.check();
        self.check_pairs();
    }

    fn check_pairs(&mut self) {
        let [client, server] = &self.parties;
        let is_at_rest = client.is_at_rest() && server.is_at_rest();
        for &id in client.users.keys().filter(|id| server.users.contains_key(id)) {
            let pair = (client.state_name(id), server.state_name(id));
            let word = self.table[&pair];
            assert!(word == "stable" || (word == "passing" && !is_at_rest), "{id} is {pair:?}");
            let are_both_deleted = pair.0 == "deleted" && pair.1 == "deleted";
            if is_at_rest && are_both_deleted {
                assert_eq!([client, server].map(|one| one.machine.state(id)), [State::Closed; 2]);
            }
            self.seen.insert((pair, is_at_rest));
        }
    }

    /// Delivers every frame.
    fn settle(&mut self) {
        while !self.parties.iter().all(Party::is_at_rest) {
            for side in 0..2 {
                self.step(side, Move::Flush, None);
                self.step(side, Move::Deliver, None);
            }
        }
    }

    /// Drops every handle, and demands that this is enough to free everything.
    fn wind_down(&mut self) {
        while self.parties.iter().any(|party| party.has_moves() || !party.is_at_rest()) {
            for side in 0..2 {
                for id in self.parties[side].ids() {
                    self.step(side, Move::RunCallback, Some(id));
                    self.step(side, Move::Drop, Some(id));
                }
            }
            self.settle();
        }
        self.parties.iter().for_each(Party::check_freed);
        invariants::check_errors(&self.parties);
    }
}

#[test]
fn every_allowed_pair_is_reached_and_every_invariant_holds() {
    let mut world = World {
        parties: [Party::new(false), Party::new(true)],
        rng: Rng::with_seed(0),
        table: table_of_pairs(),
        seen: BTreeSet::new(),
        rare_events: BTreeSet::new(),
    };
    for seed in 0..SEEDS {
        let run = std::panic::AssertUnwindSafe(|| world.run(seed));
        assert!(std::panic::catch_unwind(run).is_ok(), "seed {seed} failed");
    }
    assert_eq!(world.table.len(), 16);
    for (pair, word) in &world.table {
        let seen = [false, true].map(|at_rest| world.seen.contains(&(pair.clone(), at_rest)));
        assert_eq!(seen, [*word != "never", *word == "stable"], "{pair:?} is {word}");
    }
    assert_eq!(world.rare_events, party::RARE_EVENTS.into());
}
