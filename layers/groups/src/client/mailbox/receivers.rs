//! The receivers' side of the mailbox.

use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use ringport_common::sync::Wakeups;
use ringport_wire::{Error, Result};

use super::{Letter, Mailbox, WantNumber};
use crate::protocol::Order;
use crate::{Message, name};

pub(super) type ReceiverId = u64;

#[derive(Debug, Default)]
pub(super) struct Receiver {
    pub(super) waker: Option<Waker>,
    refusal: Option<Error>,
}

/// What a poll comes to.
#[derive(Debug)]
pub(in crate::client) enum Look {
    Found(Loan),
    /// There is nothing yet. This is the latest of the `Want`s that stand for the names.
    Wanted(WantNumber),
}

/// A message that a receiver has, for [`Mailbox::keep`] or [`Mailbox::put_back`].
#[derive(Debug)]
pub(in crate::client) struct Loan {
    pub(in crate::client) message: Message,
    letter: Arc<Letter>,
}

impl Mailbox {
    /// The oldest message here for `names`. If there is none, `waker` fires when that may have
    /// changed. [`Mailbox::leave`] must follow in the end.
    pub(in crate::client) fn poll(
        &mut self,
        id: ReceiverId,
        names: &[&str],
        now: Instant,
        waker: &Waker,
    ) -> Result<Look> {
        let age = |letter: &Letter, last_stale| (letter.arrival > last_stale, letter.id);
        while let Some((queue, letter)) = names
            .iter()
            .filter_map(|name| self.first(name))
            .min_by_key(|(_, letter)| age(letter, self.last_stale))
            .map(|(queue, letter)| (Arc::clone(queue), Arc::clone(letter)))
        {
            self.slots.get_mut(&queue).and_then(|slot| slot.letters.pop_front());
            self.retract(&queue, letter.arrival);
            self.tidy(&queue);
            if now < letter.expires_at {
                self.loans += 1;
                let message = Message { queue, body: Arc::clone(&letter.body) };
                return Ok(Look::Found(Loan { message, letter }));
            }
            self.settle(&queue, &letter, false);
        }
        self.want(id, names, waker).map(Look::Wanted)
    }

    /// Whether a poll would take a letter although the broker may have an older one for `names`.
    pub(in crate::client) fn would_overtake(&self, names: &[&str]) -> bool {
        let is_sent_ahead =
            |name| name::process(name).is_some_and(|it| self.claims.contains_key(it));
        names.iter().any(|name| self.first(name).is_some())
            && names.iter().any(|name| self.first(name).is_none() && !is_sent_ahead(name))
    }

    /// Enters the receiver for `names`, and asks the broker for those that it has to be asked for.
    pub(in crate::client) fn want(
        &mut self,
        id: ReceiverId,
        names: &[&str],
        waker: &Waker,
    ) -> Result<WantNumber> {
        let refusal = |name: &&str| self.slots.get(*name)?.receivers.get(&id)?.refusal.clone();
        if let Some(refusal) = names.iter().find_map(refusal) {
            return Err(refusal);
        }
        let (mut queues, mut latest) = (Vec::new(), 0);
        for &name in names {
            let slot = self.slots.entry(name.into()).or_default();
            slot.receivers.entry(id).or_default().waker = Some(waker.clone());
            let ask = || {
                queues.push(name.to_owned());
                self.last_want += 1;
                self.last_want
            };
            latest = latest.max(match name::process(name) {
                Some(process) => *self.claims.entry(process.into()).or_insert_with(ask),
                None if slot.letters.is_empty() => *slot.want.get_or_insert_with(ask),
                None => 0,
            });
        }
        self.orders.extend((!queues.is_empty()).then_some(Order::Want { queues }));
        Ok(latest)
    }

    /// The message has been received.
    pub(in crate::client) fn keep(&mut self, Loan { message, letter }: Loan) -> Message {
        self.loans -= 1;
        self.settle(&message.queue, &letter, true);
        message
    }

    /// The message has not been received, and is the first of its queue again.
    pub(in crate::client) fn put_back(&mut self, loan: Loan, wakeups: &mut Wakeups) {
        let Loan { message: Message { queue, .. }, letter } = loan;
        self.loans -= 1;
        if self.is_leased(&queue, &letter) {
            self.settle(&queue, &letter, false);
        } else if letter.arrival > self.last_flushed {
            let (arrival, slot) =
                (letter.arrival, self.slots.entry(Arc::clone(&queue)).or_default());
            let place = slot.letters.partition_point(|other| other.arrival < arrival);
            slot.letters.insert(place, letter);
            self.announce(&queue, arrival, wakeups);
        }
    }

    /// A receiver is done. What only it would have taken goes back to the broker.
    pub(in crate::client) fn leave(&mut self, id: ReceiverId, names: &[&str]) {
        let mut queues = Vec::new();
        for &name in names {
            let Some(slot) = self.slots.get_mut(name) else { continue };
            slot.receivers.remove(&id);
            if slot.receivers.is_empty() {
                queues.extend(slot.want.take().map(|_| name.to_owned()));
                if name::stem(name).is_none() && !slot.letters.is_empty() {
                    self.give_up(&name.into(), |mailbox, letter| mailbox.is_leased(name, letter));
                }
                self.tidy(name);
            }
        }
        self.orders.extend((!queues.is_empty()).then_some(Order::Unwant { queues }));
    }

    /// The broker will send nothing for `queue`, nor for its process if it has one.
    pub(in crate::client) fn refuse(&mut self, queue: &str, error: &Error, wakeups: &mut Wakeups) {
        match name::process(queue) {
            Some(process) => {
                self.claims.remove(process);
                self.fail(|name| name::process(name) == Some(process), error, wakeups);
            }
            None => self.slots.get_mut(queue).into_iter().for_each(|it| it.fail(error, wakeups)),
        }
    }

    /// Fails the receivers that wait for these names.
    pub(in crate::client) fn fail(
        &mut self,
        is_hit: impl Fn(&str) -> bool,
        error: &Error,
        wakeups: &mut Wakeups,
    ) {
        let slots = self.slots.iter_mut().filter(|(name, _)| is_hit(name));
        slots.for_each(|(_, slot)| slot.fail(error, wakeups));
    }

    pub(in crate::client) fn has_receivers(&self) -> bool {
        self.slots.values().any(|slot| !slot.receivers.is_empty())
    }

    /// The first letter for `name`, and its queue.
    fn first(&self, name: &str) -> Option<(&Arc<str>, &Arc<Letter>)> {
        let queue = if name.ends_with('!') { &self.stems.get(name)?.first()?.1 } else { name };
        let (queue, slot) = self.slots.get_key_value(queue)?;
        Some((queue, slot.letters.front()?))
    }
}

impl super::Slot {
    fn fail(&mut self, error: &Error, wakeups: &mut Wakeups) {
        self.receivers.values_mut().for_each(|receiver| receiver.refusal = Some(error.clone()));
        self.want = None;
        self.wake(wakeups);
    }
}
