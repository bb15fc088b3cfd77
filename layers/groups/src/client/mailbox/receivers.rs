//! The receivers' side of the mailbox.

use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use ringport_common::sync::Wakeups;
use ringport_wire::{Error, Result};

use super::{Mailbox, StoredMessage, WantNumber};
use crate::Message;
use crate::name::{process_of, stem_of};
use crate::protocol::Order;

pub(super) type ReceiverId = u64;

#[derive(Debug, Default)]
pub(super) struct Receiver {
    pub(super) waker: Option<Waker>,
    refusal: Option<Error>,
}

/// The result of [`Mailbox::poll`].
#[derive(Debug)]
pub(in crate::client) enum Lookup {
    Found(Loan),
    /// There is nothing yet. This is the latest of the `Want`s that stand for the names.
    Wanted(WantNumber),
}

/// A message that a receiver has taken out of the mailbox. It must be passed to [`Mailbox::keep`]
/// or [`Mailbox::put_back`].
#[derive(Debug)]
pub(in crate::client) struct Loan {
    pub(in crate::client) message: Message,
    stored: Arc<StoredMessage>,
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
    ) -> Result<Lookup> {
        self.index_stems_for(names);
        names.iter().for_each(|name| self.announce(name));
        let age = |stored: &StoredMessage, last_stale| (stored.arrival > last_stale, stored.id);
        while let Some((queue, stored)) = names
            .iter()
            .filter_map(|name| self.first(name))
            .min_by_key(|(_, stored)| age(stored, self.last_stale))
            .map(|(queue, stored)| (Arc::clone(queue), Arc::clone(stored)))
        {
            self.entries.get_mut(&queue).and_then(|entry| entry.messages.pop_front());
            self.note_removed(&queue, stored.arrival);
            self.remove_if_unused(&queue);
            if now < stored.expires_at {
                (self.loans, self.woken) = (self.loans + 1, self.woken.saturating_sub(1));
                let message = Message { queue, body: Arc::clone(&stored.body) };
                return Ok(Lookup::Found(Loan { message, stored }));
            }
            self.settle(&queue, &stored, false);
        }
        self.want(id, names, waker).map(Lookup::Wanted)
    }

    /// Whether a poll would take a message although the broker may have an older one for `names`.
    pub(in crate::client) fn would_overtake(&mut self, names: &[&str]) -> bool {
        if names.len() == 1 {
            return false;
        }
        self.index_stems_for(names);
        let is_sent_ahead = |name| process_of(name).is_some_and(|it| self.claims.contains_key(it));
        names.iter().any(|name| self.first(name).is_some())
            && names.iter().any(|name| self.first(name).is_none() && !is_sent_ahead(name))
    }

    /// Registers the receiver for `names`, and sends a `Want` for those that have none yet.
    pub(in crate::client) fn want(
        &mut self,
        id: ReceiverId,
        names: &[&str],
        waker: &Waker,
    ) -> Result<WantNumber> {
        let refusal = |name: &&str| self.entries.get(*name)?.receivers.get(&id)?.refusal.clone();
        if let Some(refusal) = names.iter().find_map(refusal) {
            return Err(refusal);
        }
        let (mut queues, mut latest) = (Vec::new(), 0);
        for &name in names {
            let entry = match self.entries.get_mut(name) {
                Some(entry) => entry,
                None => self.entries.entry(name.into()).or_default(),
            };
            if let Some(number) = entry.idle_number.take() {
                self.idle.remove(&number);
            }
            entry.receivers.entry(id).or_default().waker = Some(waker.clone());
            let ask = || {
                queues.push(name.to_owned());
                self.last_want += 1;
                self.last_want
            };
            latest = latest.max(match process_of(name) {
                Some(process) => match self.claims.get(process) {
                    Some(claim) => *claim,
                    None => *self.claims.entry(process.into()).or_insert_with(ask),
                },
                None if entry.messages.is_empty() => *entry.want.get_or_insert_with(ask),
                None => 0,
            });
        }
        self.orders.extend((!queues.is_empty()).then_some(Order::Want { queues }));
        Ok(latest)
    }

    /// The message has been received.
    pub(in crate::client) fn keep(&mut self, Loan { message, stored }: Loan) -> Message {
        self.loans -= 1;
        self.settle(&message.queue, &stored, true);
        message
    }

    /// The message has not been received, and is the first of its queue again.
    pub(in crate::client) fn put_back(&mut self, loan: Loan, wakeups: &mut Wakeups) {
        let Loan { message: Message { queue, .. }, stored } = loan;
        self.loans -= 1;
        if self.is_leased(&queue, &stored) {
            self.settle(&queue, &stored, false);
        } else if stored.arrival > self.last_flushed {
            let (arrival, entry) =
                (stored.arrival, self.entries.entry(Arc::clone(&queue)).or_default());
            let place = entry.messages.partition_point(|other| other.arrival < arrival);
            entry.messages.insert(place, stored);
            entry.wake(wakeups);
            self.index_under_stem(&queue, arrival, wakeups);
        }
    }

    /// Unregisters a receiver. Wants and regular queues' messages that no other receiver waits for
    /// go back to the broker. One that `has_given_up` has had no message, and may have been the last.
    pub(in crate::client) fn leave(&mut self, id: ReceiverId, names: &[&str], has_given_up: bool) {
        if has_given_up {
            self.woken = 0;
        }
        let mut queues = Vec::new();
        for &name in names {
            let Some(entry) = self.entries.get_mut(name) else { continue };
            entry.receivers.remove(&id);
            if entry.receivers.is_empty() {
                queues.extend(entry.want.take().map(|_| name.to_owned()));
                if stem_of(name).is_none() && !entry.messages.is_empty() {
                    self.give_up_where(&name.into(), |mailbox, stored| {
                        mailbox.is_leased(name, stored)
                    });
                } else if has_given_up && entry.messages.is_empty() {
                    self.retract(name);
                }
                self.remove_if_unused(name);
            }
        }
        self.orders.extend((!queues.is_empty()).then_some(Order::Unwant { queues }));
    }

    /// The broker will send nothing for `queue`, nor for its process if it has one.
    pub(in crate::client) fn refuse(&mut self, queue: &str, error: &Error, wakeups: &mut Wakeups) {
        match process_of(queue) {
            Some(process) => {
                self.claims.remove(process);
                self.fail(|name| process_of(name) == Some(process), error, wakeups);
            }
            None => {
                if let Some(entry) = self.entries.get_mut(queue) {
                    entry.fail(error, wakeups);
                }
            }
        }
    }

    /// Fails the receivers that wait for these names.
    pub(in crate::client) fn fail(
        &mut self,
        is_chosen: impl Fn(&str) -> bool,
        error: &Error,
        wakeups: &mut Wakeups,
    ) {
        let entries = self.entries.iter_mut().filter(|(name, _)| is_chosen(name));
        entries.for_each(|(_, entry)| entry.fail(error, wakeups));
    }

    pub(in crate::client) fn has_receivers(&self) -> bool {
        self.entries.values().any(|entry| !entry.receivers.is_empty())
    }

    /// The first message for `name`, and its queue.
    fn first(&self, name: &str) -> Option<(&Arc<str>, &Arc<StoredMessage>)> {
        let queue =
            if name.ends_with('!') { &self.stems.as_ref()?.get(name)?.first()?.1 } else { name };
        let (queue, entry) = self.entries.get_key_value(queue)?;
        Some((queue, entry.messages.front()?))
    }
}

impl super::Entry {
    fn fail(&mut self, error: &Error, wakeups: &mut Wakeups) {
        self.receivers.values_mut().for_each(|receiver| receiver.refusal = Some(error.clone()));
        (self.want, self.is_announced) = (None, self.is_announced && self.receivers.is_empty());
        self.wake(wakeups);
    }
}
