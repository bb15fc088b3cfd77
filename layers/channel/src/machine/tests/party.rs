//! One side of the simulation: a machine, the application that uses it, and its half of the link.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Wake, Waker};

use fastrand::Rng;
use ringport_common::sync::Wakeups;
use ringport_wire::{Code, Error, Result};

use crate::frame::{FIRST, Frame, Id};
use crate::limits::WINDOW;
use crate::machine::{Budget, Machine, Next, QueuedItem, State};

/// Rare events, each of which must happen in at least one run.
pub(super) const RARE_EVENTS: [&str; 7] = [
    "a full window",
    "a credit",
    "closes cross",
    "last messages cross",
    "an open meets a close",
    "an item for a callback alone",
    "an error is logged",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Move {
    Send,
    Open,
    Receive,
    WaitClosed,
    SetCallback,
    RunCallback,
    Close,
    Drop,
    Flush,
    Deliver,
    Stop,
    LoseLink,
}

impl Move {
    /// The most that each ordinary move may weigh in a run.
    pub(super) const WEIGHTS: [(Self, usize); 10] = [
        (Self::Send, 40),
        (Self::Open, 20),
        (Self::Receive, 40),
        (Self::WaitClosed, 4),
        (Self::SetCallback, 10),
        (Self::RunCallback, 30),
        (Self::Close, 4),
        (Self::Drop, 8),
        (Self::Flush, 20),
        (Self::Deliver, 60),
    ];
}

pub(super) struct Party {
    /// Its callbacks are their channels' ids.
    pub(super) machine: Machine<Id>,
    pub(super) budget: Budget,
    pub(super) users: BTreeMap<Id, User>,
    pub(super) is_server: bool,
    /// Records on their way to the peer. `None` ends the stream.
    pub(super) wire: VecDeque<Option<Vec<u8>>>,
    pub(super) has_ended_stream: bool,
    /// Nothing more will be read.
    pub(super) is_over: bool,
    pub(super) has_lost_link: bool,
    pub(super) errors_raised: Vec<String>,
    /// The errors that were handed out or logged here.
    pub(super) errors_met: Vec<String>,
}

/// What the application knows of one end.
#[derive(Default)]
pub(super) struct User {
    pub(super) has_handle: bool,
    pub(super) has_callback: bool,
    pub(super) is_running: bool,
    pub(super) has_had_marker: bool,
    has_closed: bool,
    sent: u32,
    received: u32,
    pub(super) receiver: Sleeper,
    pub(super) sender: Sleeper,
    pub(super) closer: Sleeper,
}

/// A simulated waiter. It is asleep from a poll that finds nothing until its waker fires.
#[derive(Default)]
pub(super) struct Sleeper(Arc<IsAsleep>);

#[derive(Default)]
struct IsAsleep(AtomicBool);

impl Wake for IsAsleep {
    fn wake(self: Arc<Self>) {
        self.0.store(false, Relaxed);
    }
}

impl Sleeper {
    fn poll<T>(&self, poll: impl FnOnce(Option<&Waker>) -> Option<T>) -> Option<T> {
        let outcome = poll(Some(&Arc::clone(&self.0).into()));
        self.0.0.store(outcome.is_none(), Relaxed);
        outcome
    }

    pub(super) fn is_asleep(&self) -> bool {
        self.0.0.load(Relaxed)
    }
}

impl Party {
    pub(super) fn new(is_server: bool) -> Self {
        let budget = Budget::default();
        Self {
            machine: Machine::new(is_server, usize::MAX, &budget),
            budget,
            users: [(FIRST, User { has_handle: true, ..User::default() })].into(),
            is_server,
            wire: VecDeque::new(),
            has_ended_stream: false,
            is_over: false,
            has_lost_link: false,
            errors_raised: Vec::new(),
            errors_met: Vec::new(),
        }
    }

    /// The ends on which the application can do something.
    pub(super) fn ids(&self) -> Vec<Id> {
        let usable = self.users.iter().filter(|(_, user)| user.has_handle || user.is_running);
        usable.map(|(id, _)| *id).collect()
    }

    pub(super) fn has_moves(&self) -> bool {
        !self.ids().is_empty()
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.wire.is_empty() && !self.machine.effects.has_frames()
    }

    pub(super) fn state_name(&self, id: Id) -> String {
        let end = self.machine.ends.get(&id).filter(|end| end.is_held);
        end.map_or("deleted".into(), |end| end.state.to_string())
    }

    /// Makes a move, if it is possible. Returns which of the [`RARE_EVENTS`] that was.
    pub(super) fn play(
        &mut self,
        step: Move,
        id: Option<Id>,
        peer: &mut Self,
        rng: &mut Rng,
    ) -> Option<&'static str> {
        let (wakeups, mut rare_event) = (&mut Wakeups::default(), None);
        match (step, id) {
            (Move::Flush, _) => self.flush(rng.usize(1..3)),
            (Move::Deliver, _) => rare_event = self.deliver(peer, wakeups),
            (Move::Stop, _) if self.is_server => self.machine.stop(wakeups),
            (Move::LoseLink, _) => {
                // The peer learns of it after what has arrived.
                self.wire.truncate(rng.usize(..=self.wire.len()));
                self.wire.push_back(None);
                (self.has_lost_link, self.has_ended_stream) = (true, true);
            }
            (Move::RunCallback, Some(id)) if self.users[&id].is_running => {
                self.run_callback(id, peer, rng, wakeups);
            }
            (_, Some(id)) if self.users[&id].has_handle => {
                rare_event = self.use_handle(step, id, peer, rng, wakeups);
            }
            _ => {}
        }
        for (id, callback) in std::mem::take(&mut self.machine.effects.due) {
            assert_eq!(id, callback);
            assert!(!std::mem::replace(&mut self.user(id).is_running, true), "it runs twice");
        }
        let logged = std::mem::take(&mut self.machine.effects.unclaimed);
        self.errors_met.extend(logged.iter().map(|error| error.message().to_owned()));
        rare_event.or(logged.first().map(|_| "an error is logged"))
    }

    fn use_handle(
        &mut self,
        step: Move,
        id: Id,
        peer: &Self,
        rng: &mut Rng,
        wakeups: &mut Wakeups,
    ) -> Option<&'static str> {
        let (machine, user) = (&mut self.machine, self.users.get_mut(&id).unwrap());
        match step {
            Move::Send | Move::Open => return self.send(id, step == Move::Open, rng, wakeups),
            Move::Receive => match user.receiver.poll(|waker| machine.receive(id, waker))? {
                refusal if user.has_callback => {
                    assert_eq!(refusal.unwrap_err().code(), Code::Invalid);
                }
                Ok(Some(queued)) => self.take_item(id, queued),
                end => self.take_end(id, end.map(drop), peer),
            },
            Move::WaitClosed => {
                let outcome = user.closer.poll(|waker| machine.poll_closed(id, true, waker))?;
                assert!(!user.has_callback || user.has_had_marker, "the callback has more to do");
                assert!(machine.state(id) != State::Opened || machine.is_stopping());
                self.errors_met.extend(outcome.err().map(|error| error.message().to_owned()));
            }
            Move::SetCallback => {
                let had_one = std::mem::replace(&mut user.has_callback, true);
                assert_eq!(machine.set_callback(id, id, wakeups).is_err(), had_one);
            }
            Move::Close => self.close(id, rng.bool(), wakeups),
            Move::Drop => {
                user.has_handle = false;
                machine.release(id, wakeups);
            }
            _ => {}
        }
        None
    }

    fn send(
        &mut self,
        id: Id,
        opens: bool,
        rng: &mut Rng,
        wakeups: &mut Wakeups,
    ) -> Option<&'static str> {
        self.flush(usize::MAX);
        let len = if rng.usize(..3) == 0 { rng.usize(4..WINDOW as usize) } else { 4 };
        let (machine, user) = (&mut self.machine, &self.users[&id]);
        let Some(readiness) = user.sender.poll(|waker| machine.may_send(id, len, waker)) else {
            return Some("a full window");
        };
        assert_eq!(readiness.is_err(), machine.state(id) == State::Closed);
        readiness.ok()?;
        let opens = machine.spend(id, len, opens).unwrap();
        if self.has_ended_stream || rng.usize(..10) == 0 {
            machine.refund(id, len, opens, wakeups);
            return None;
        }
        let (mut body, mut record) = (vec![0; len], Vec::new());
        body[..4].copy_from_slice(&user.sent.to_le_bytes());
        Frame::Item { id, opens, body: &body }.encode(&mut record);
        self.wire.push_back(Some(record));
        self.user(id).sent += 1;
        if let Some(new) = opens {
            self.user(new).has_handle = true;
        }
        None
    }

    fn close(&mut self, id: Id, with_error: bool, wakeups: &mut Wakeups) {
        let message = format!("error {} of {}", self.errors_raised.len(), self.is_server);
        self.errors_raised.extend(with_error.then(|| message.clone()));
        self.user(id).has_closed |= self.machine.state(id) == State::Opened;
        self.machine.close(id, with_error.then(|| Error::failed(message)), wakeups);
        assert_eq!(self.machine.state(id), State::Closed);
    }

    fn run_callback(&mut self, id: Id, peer: &Self, rng: &mut Rng, wakeups: &mut Wakeups) {
        match self.machine.next_for_callback(id, id, wakeups) {
            Next::Idle => return self.user(id).is_running = false,
            Next::End(outcome, _) => self.take_end(id, outcome, peer),
            Next::Item(queued, _) => {
                self.take_item(id, queued);
                let has_panicked = rng.usize(..20) == 0;
                if !has_panicked {
                    return;
                }
                self.close(id, true, wakeups);
                self.machine.retire_callback(id, wakeups);
            }
        }
        self.machine.finish_callback(id, wakeups);
        self.user(id).is_running = false;
        assert!(!std::mem::replace(&mut self.user(id).has_had_marker, true), "a second marker");
    }

    fn take_item(&mut self, id: Id, queued: QueuedItem) {
        assert_eq!(queued.body[..4], self.users[&id].received.to_le_bytes(), "out of order");
        self.user(id).received += 1;
        if let Some(new) = queued.channel {
            self.user(new).has_handle = true;
        }
    }

    fn take_end(&mut self, id: Id, outcome: Result<()>, peer: &Self) {
        let is_cut_short = outcome.as_ref().is_err_and(|error| error.code() != Code::Failed);
        let (user, sent) = (&self.users[&id], peer.users.get(&id).map_or(0, |user| user.sent));
        assert!(is_cut_short || user.has_closed || user.received == sent, "an item is lost");
        self.errors_met.extend(outcome.err().map(|error| error.message().to_owned()));
    }

    pub(super) fn user(&mut self, id: Id) -> &mut User {
        self.users.entry(id).or_default()
    }
}
