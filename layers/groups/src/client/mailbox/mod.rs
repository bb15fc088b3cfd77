//! The messages that have reached a client, and the receivers that wait for them. It does no I/O
//! and reads no clock.
//!
//! A message leaves only in the poll that returns it, so a receiver that is cancelled or forgotten
//! consumes nothing. Only a poll asks the broker for a message, so a forgotten one asks only once.

mod receivers;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringport_common::sync::Wakeups;

pub(super) use self::receivers::{Loan, Look};
use self::receivers::{Receiver, ReceiverId};
use crate::limits::LEASE;
use crate::name;
use crate::protocol::{MessageId, Order};

/// Expired messages are looked for at most this often, since that takes a scan.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// Counts the `Want`s, so that a receiver can tell whether the broker has had time to meet its own.
type WantNumber = u64;

#[derive(Debug, Default)]
pub(super) struct Mailbox {
    slots: BTreeMap<Arc<str>, Slot>,
    /// The letters under each stem, such as `socket.P!`, by arrival, for a receive of all of them.
    stems: BTreeMap<Arc<str>, BTreeSet<(u64, Arc<str>)>>,
    /// The processes whose messages the broker has been asked for on this link.
    claims: BTreeMap<String, WantNumber>,
    last_want: WantNumber,
    last_arrival: u64,
    /// Letters that arrived up to this one came on an earlier link, and are not the broker's now.
    last_stale: u64,
    /// Letters that arrived up to this one have been flushed.
    last_flushed: u64,
    /// Letters that receivers have, and have neither kept nor put back.
    pub(super) loans: usize,
    pub(super) next_sweep: Option<Instant>,
    /// What the broker is to be told, in order.
    pub(super) orders: Vec<Order>,
}

/// One name. It exists while it has a letter or a receiver.
#[derive(Debug, Default)]
struct Slot {
    letters: VecDeque<Arc<Letter>>,
    receivers: BTreeMap<ReceiverId, Receiver>,
    /// The `Want` that the broker has yet to meet.
    want: Option<WantNumber>,
}

#[derive(Debug)]
struct Letter {
    id: MessageId,
    arrival: u64,
    body: Arc<[u8]>,
    expires_at: Instant,
    /// When it is given back, if it is a regular queue's.
    lease_ends_at: Instant,
}

impl Mailbox {
    pub(super) fn deliver(
        &mut self,
        id: MessageId,
        queues: Vec<String>,
        body: &[u8],
        expires_at: Instant,
        now: Instant,
        wakeups: &mut Wakeups,
    ) {
        self.last_arrival += 1;
        let (arrival, lease_ends_at) = (self.last_arrival, expires_at.min(now + LEASE));
        let letter = Arc::new(Letter { id, arrival, body: body.into(), expires_at, lease_ends_at });
        for queue in queues.into_iter().map(Arc::<str>::from) {
            let is_leased = self.is_leased(&queue, &letter);
            let slot = self.slots.entry(Arc::clone(&queue)).or_default();
            slot.want = None;
            if is_leased && slot.receivers.is_empty() {
                self.settle(&queue, &letter, false);
                self.tidy(&queue);
            } else {
                slot.letters.push_back(Arc::clone(&letter));
                self.announce(&queue, arrival, wakeups);
                self.sweep_by(self.end(&queue, &letter), now);
            }
        }
    }

    /// Drops what has expired, and gives back what no receiver has come for.
    pub(super) fn sweep(&mut self, now: Instant) {
        if self.next_sweep.take_if(|at| *at <= now).is_none() {
            return;
        }
        let stocked = self.slots.iter().filter(|(_, slot)| !slot.letters.is_empty());
        for queue in stocked.map(|(queue, _)| Arc::clone(queue)).collect::<Vec<_>>() {
            self.give_up(&queue, |mailbox, letter| mailbox.end(&queue, letter) <= now);
            let letters = self.slots.get(&queue).into_iter().flat_map(|slot| &slot.letters);
            if let Some(next) = letters.map(|letter| self.end(&queue, letter)).min() {
                self.sweep_by(next, now);
            }
        }
    }

    /// The link is gone, and what was asked on it. The letters stay, since the broker has let go.
    pub(super) fn start_afresh(&mut self, wakeups: &mut Wakeups) {
        self.last_stale = self.last_arrival;
        self.claims.clear();
        self.orders.clear();
        for slot in self.slots.values_mut() {
            slot.want = None;
            slot.wake(wakeups);
        }
    }

    /// Drops every letter.
    pub(super) fn clear(&mut self, wakeups: &mut Wakeups) {
        self.last_flushed = self.last_arrival;
        self.stems.clear();
        self.slots.retain(|_, slot| {
            slot.letters.clear();
            slot.wake(wakeups);
            !slot.receivers.is_empty()
        });
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.slots.is_empty() && self.stems.is_empty() && self.loans == 0
    }

    /// Whether the broker would give the letter to somebody else if it were released.
    fn is_leased(&self, queue: &str, letter: &Letter) -> bool {
        name::stem(queue).is_none() && letter.arrival > self.last_stale
    }

    /// When the letter is given up.
    fn end(&self, queue: &str, letter: &Letter) -> Instant {
        if self.is_leased(queue, letter) { letter.lease_ends_at } else { letter.expires_at }
    }

    /// Follows a letter's entry into `queue`.
    fn announce(&mut self, queue: &Arc<str>, arrival: u64, wakeups: &mut Wakeups) {
        self.slots.get_mut(queue).into_iter().for_each(|slot| slot.wake(wakeups));
        if let Some(stem) = name::stem(queue) {
            self.slots.get_mut(stem).into_iter().for_each(|slot| slot.wake(wakeups));
            self.stems.entry(stem.into()).or_default().insert((arrival, Arc::clone(queue)));
        }
    }

    /// Follows a letter's exit from `queue`.
    fn retract(&mut self, queue: &Arc<str>, arrival: u64) {
        if let Some(stem) = name::stem(queue)
            && let Some(letters) = self.stems.get_mut(stem)
            && letters.remove(&(arrival, Arc::clone(queue)))
            && letters.is_empty()
        {
            self.stems.remove(stem);
        }
    }

    fn give_up(&mut self, queue: &Arc<str>, is_doomed: impl Fn(&Self, &Letter) -> bool) {
        let Some(slot) = self.slots.get_mut(queue) else { return };
        let mut letters = std::mem::take(&mut slot.letters);
        letters.retain(|letter| {
            let is_doomed = is_doomed(self, letter);
            if is_doomed {
                self.retract(queue, letter.arrival);
                self.settle(queue, letter, false);
            }
            !is_doomed
        });
        self.slots.entry(Arc::clone(queue)).or_default().letters = letters;
        self.tidy(queue);
    }

    /// Tells the broker what became of a letter, if it still cares.
    fn settle(&mut self, queue: &str, letter: &Letter, is_received: bool) {
        let message = letter.id;
        let order = match is_received {
            _ if letter.arrival <= self.last_stale => return,
            true => Order::Ack { message, queue: queue.into() },
            false if name::stem(queue).is_some() => return,
            false => Order::Release { message, queue: queue.into() },
        };
        self.orders.push(order);
        // The broker has ignored any `Want` that was made while the letter was out on loan.
        if let Some(want) = self.slots.get_mut(queue).and_then(|slot| slot.want.as_mut()) {
            self.last_want += 1;
            *want = self.last_want;
            self.orders.push(Order::Want { queues: vec![queue.into()] });
        }
    }

    fn tidy(&mut self, queue: &str) {
        let is_empty = |slot: &Slot| slot.letters.is_empty() && slot.receivers.is_empty();
        if self.slots.get(queue).is_some_and(is_empty) {
            self.slots.remove(queue);
        }
    }

    fn sweep_by(&mut self, at: Instant, now: Instant) {
        let at = at.max(now + SWEEP_INTERVAL);
        self.next_sweep = Some(self.next_sweep.map_or(at, |planned| planned.min(at)));
    }
}

impl Slot {
    /// All are woken, since any one of them may have been forgotten.
    fn wake(&mut self, wakeups: &mut Wakeups) {
        let wakers = self.receivers.values_mut().filter_map(|receiver| receiver.waker.take());
        wakers.for_each(|waker| wakeups.push(waker));
    }
}
