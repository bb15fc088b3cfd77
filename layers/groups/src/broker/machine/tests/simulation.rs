//! Random use and faults. Then the faults stop, and everything must arrive and be cleaned up.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use super::world::{CLIENTS, World};
use crate::Limits;
use crate::client::simulated::{Receiver, SimulatedClient};
use crate::protocol::{Action, Answer, Life, Membership};

const SHARED: [&str; 2] = ["jobs", "chores"];
/// The queues that each client alone receives from, and then the stem of the last two.
const OWN: [[&str; 4]; CLIENTS] = [
    ["r?0", "s.P0!a", "s.P0!b", "s.P0!"],
    ["r?1", "s.P1!a", "s.P1!b", "s.P1!"],
    ["r?2", "s.P2!a", "s.P2!b", "s.P2!"],
];
const LONG: Duration = Duration::from_secs(24 * 3600);

struct Run {
    rng: Rng,
    world: World,
    /// Whether links are lost, messages expire and the like. Otherwise nothing may go missing.
    is_lossy: bool,
    receivers: [Vec<Receiver>; CLIENTS],
    forgotten: [Vec<Receiver>; CLIENTS],
    /// The sends that await an answer: client, ticket and number.
    asked: Vec<(usize, u64, u32)>,
    /// By number: each message's sender, and how many queues are known to have taken it.
    sent: Vec<(usize, Option<u64>)>,
    received: BTreeSet<(u32, String)>,
    /// The last number from each sender in each queue with one reader.
    latest: BTreeMap<(usize, String), u32>,
}

#[test]
fn messages_arrive_at_most_once_and_in_order_and_nothing_is_left() {
    let seeds = std::env::var("RINGPORT_SEEDS").unwrap_or_else(|_| "0..300".into());
    let (first, end) = seeds.split_once("..").map_or((&*seeds, None), |(a, b)| (a, Some(b)));
    let first: u64 = first.parse().unwrap();
    let mut received = 0;
    for seed in first..end.map_or(first + 1, |end| end.parse().unwrap()) {
        let run = std::panic::catch_unwind(|| Run::new(seed).play());
        received += run.unwrap_or_else(|_| panic!("replay it with RINGPORT_SEEDS={seed}"));
    }
    assert!(received > 0);
}

impl Run {
    fn new(seed: u64) -> Self {
        let limits = match seed % 3 {
            0 => Limits { memory: 12_000, process_memory: 1000 },
            _ => Limits::default(),
        };
        let (receivers, forgotten, asked, sent, received, latest) = Default::default();
        let (rng, world, is_lossy) = (Rng::with_seed(seed), World::new(limits), seed % 2 == 1);
        Self { rng, world, is_lossy, receivers, forgotten, asked, sent, received, latest }
    }

    fn play(mut self) -> usize {
        for _ in 0..1500 {
            self.step();
            self.world.broker.audit();
        }
        (0..CLIENTS).for_each(|client| self.world.connect(client));
        self.drain();
        for (number, (_, queued)) in (0..).zip(&self.sent) {
            let count =
                self.received.range((number, String::new())..(number + 1, String::new())).count();
            match *queued {
                Some(queued) if self.is_lossy => assert!(count as u64 <= queued),
                queued => {
                    assert!(self.is_lossy || queued == Some(count as u64), "{number} is lost")
                }
            }
        }
        for client in 0..CLIENTS {
            let left = self.receivers[client].drain(..).chain(self.forgotten[client].drain(..));
            left.for_each(|receiver| drop(self.world.clients[client].end(receiver, false)));
        }
        self.world.pass(LONG);
        self.world.settle();
        assert!(
            self.world.clients.iter().all(SimulatedClient::is_empty),
            "{:#?}",
            self.world.clients
        );
        assert!(self.world.broker.queues.values().all(|queue| queue.slots.is_empty()));
        self.world.clients.iter_mut().for_each(SimulatedClient::close);
        self.world.settle();
        assert!(self.world.broker.is_empty(), "{:#?}", self.world.broker);
        self.received.len()
    }

    fn step(&mut self) {
        let client = self.rng.usize(..CLIENTS);
        let waiting = self.receivers[client].len();
        match self.rng.u32(..1000) {
            ..170 => _ = self.world.move_order(client),
            170..340 => _ = self.world.write_notice(client),
            340..510 => _ = self.world.read_notice(client),
            510..610 => self.ask(client),
            610..690 if waiting < 4 => {
                let names =
                    SHARED.into_iter().chain(OWN[client]).filter(|_| self.rng.bool()).collect();
                self.receivers[client].push(self.world.clients[client].receiver(names));
            }
            690..940 if waiting > 0 => {
                let index = self.rng.usize(..waiting);
                self.run(client, index);
            }
            940..970 if waiting > 0 => {
                let receiver = self.receivers[client].swap_remove(self.rng.usize(..waiting));
                match self.rng.u32(..8) {
                    0 => self.forgotten[client].push(receiver),
                    _ => drop(self.world.clients[client].end(receiver, false)),
                }
            }
            970..980 => self.world.pass(Duration::from_millis(self.rng.u64(..400))),
            980..990 => self.world.connect(client),
            990..993 if self.is_lossy => self.world.cut(client, self.rng.bool()),
            993 if self.is_lossy => self.world.restart(),
            994 if self.is_lossy => self.replace(client),
            995 if self.is_lossy => {
                _ = self.world.clients[client].ask(&Action::Flush, &[], self.world.now)
            }
            _ => {}
        }
    }

    fn ask(&mut self, client: usize) {
        let queues = SHARED.iter().chain(OWN.iter().flat_map(|own| &own[..3])).collect::<Vec<_>>();
        let queue = self.rng.choice(queues).unwrap().to_string();
        let (group, capacity) = (format!("g{}", self.rng.u8(..2)), self.rng.u32(1..6));
        let brief = Duration::from_millis(self.rng.u64(..1000));
        let expiry = if self.is_lossy && self.rng.bool() { brief } else { LONG }.into();
        let life = Life { expiry, evicts: self.rng.bool() };
        let action = match self.rng.u8(..10) {
            ..5 => Action::Send { queue, capacity, life },
            5..7 => Action::GroupSend { group, life },
            7..9 => Action::GroupAdd {
                membership: Membership { group, queue, capacity, expiry },
                restores: None,
            },
            _ => Action::GroupDiscard { group, queue },
        };
        let number = self.sent.len() as u32;
        let body = [&number.to_le_bytes()[..], &vec![0; self.rng.usize(..400)]].concat();
        let is_message = matches!(action, Action::Send { .. } | Action::GroupSend { .. });
        let body = if is_message { &body[..] } else { &[] };
        if let Some(ticket) = self.world.clients[client].ask(&action, body, self.world.now)
            && is_message
        {
            self.sent.push((client, None));
            self.asked.push((client, ticket, number));
        }
    }

    /// Returns whether the receiver found a message.
    fn run(&mut self, client: usize, index: usize) -> bool {
        let simulated = &mut self.world.clients[client];
        if !simulated.run(&mut self.receivers[client][index], self.world.now) {
            return false;
        }
        // Others ask for the same queues while the message is on loan.
        let (receiver, mut rival) =
            (self.receivers[client].swap_remove(index), simulated.receiver(SHARED.into()));
        if self.rng.u8(..4) == 0 && !simulated.run(&mut rival, self.world.now) {
            self.receivers[client].push(rival);
        } else {
            simulated.end(rival, false);
        }
        if let Some(message) = simulated.end(receiver, self.rng.u8(..8) > 0) {
            let number = u32::from_le_bytes(*message.body().first_chunk().unwrap());
            let queue = message.queue().to_owned();
            assert!(self.received.insert((number, queue.clone())), "{number} came twice");
            if !SHARED.contains(&message.queue()) {
                let before = self.latest.insert((self.sent[number as usize].0, queue), number);
                assert!(before < Some(number), "{number} came after {before:?}");
            }
        }
        true
    }

    /// The client closes, and another takes over its names.
    fn replace(&mut self, client: usize) {
        self.world.clients[client].close();
        while self.world.move_order(client) {}
        self.note_answers();
        self.asked.retain(|(asker, ..)| *asker != client);
        (self.world.clients[client], self.receivers[client], self.forgotten[client]) =
            Default::default();
    }

    /// Receives until nobody is woken any more, when the broker must have nothing left.
    fn drain(&mut self) {
        let mut quiet_rounds = 0;
        for _ in 0..10_000 {
            self.world.settle();
            self.world.pass(Duration::from_millis(300));
            quiet_rounds += 1;
            for (client, own) in OWN.into_iter().enumerate() {
                let mut index = 0;
                while index < self.receivers[client].len() {
                    match self.run(client, index) {
                        true => quiet_rounds = 0,
                        false => index += 1,
                    }
                }
                if quiet_rounds <= 1 {
                    let names = SHARED.into_iter().chain(own).collect();
                    self.receivers[client].push(self.world.clients[client].receiver(names));
                }
            }
            if quiet_rounds > 12 {
                self.note_answers();
                return assert!(self.world.broker.messages.is_empty(), "{:#?}", self.world.broker);
            }
        }
        panic!("the messages never end");
    }

    fn note_answers(&mut self) {
        self.asked.retain(|&(client, ticket, number)| {
            let Some(answer) = self.world.clients[client].answer(ticket) else { return true };
            self.sent[number as usize].1 = match answer {
                Ok(Answer::Tally(tally)) => Some(tally.queued),
                Ok(_) => Some(1),
                Err(error) => (error.code() == ringport_wire::Code::Full).then_some(0),
            };
            false
        });
    }
}
