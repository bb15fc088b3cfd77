//! Telling the broker which process-specific queues have a consumer.
//!
//! A queue is announced at its first receive. It stays so between receives, since its consumer is then
//! in a handler, and until a receive is given up. Nothing shows that a consumer has had its last message,
//! so of the queues that are in no group only the latest [`MAX_IDLE_QUEUES`] stay.

use std::sync::Arc;

use super::Mailbox;
use crate::limits::MAX_IDLE_QUEUES;
use crate::name::process_of;
use crate::protocol::Order;

impl Mailbox {
    /// Announces the consumer of `queue`, if that is process-specific.
    pub(super) fn announce(&mut self, queue: &str) {
        let Some(process) = process_of(queue).filter(|_| !queue.ends_with('!')) else { return };
        let entry = match self.entries.get_mut(queue) {
            Some(entry) => entry,
            None => self.entries.entry(queue.into()).or_default(),
        };
        if let Some(number) = entry.idle_number.take() {
            self.idle.remove(&number);
        }
        if !std::mem::replace(&mut entry.is_announced, true) {
            if !self.claims.contains_key(process) {
                self.last_want += 1;
                self.claims.insert(process.into(), self.last_want);
                self.orders.push(Order::Want { queues: vec![queue.into()] });
            }
            let absorbs_bursts = self.absorbs_bursts;
            self.orders.push(Order::Reading { queue: queue.into(), absorbs_bursts });
        }
    }

    /// Removes the entry of `queue` if it has no message and no receiver, or notes that it is idle if it
    /// is announced.
    pub(in crate::client) fn remove_if_unused(&mut self, queue: &str) {
        let Some((name, entry)) = self.entries.get_key_value(queue) else { return };
        if !entry.messages.is_empty() || !entry.receivers.is_empty() {
            return;
        }
        if !entry.is_announced {
            self.entries.remove(queue);
            if self.entries.capacity() > 4 * self.entries.len().max(16) {
                self.entries.shrink_to(2 * self.entries.len());
            }
        } else if entry.idle_number.is_none() && !entry.is_member {
            self.last_idle += 1;
            self.idle.insert(self.last_idle, Arc::clone(name));
            self.entries.get_mut(queue).expect("it has just been found").idle_number =
                Some(self.last_idle);
        }
    }

    /// Takes the announcement of `queue` back, if it has one.
    pub(super) fn retract(&mut self, queue: &str) {
        let Some(entry) = self.entries.get_mut(queue) else { return };
        if let Some(number) = entry.idle_number.take() {
            self.idle.remove(&number);
        }
        if std::mem::take(&mut entry.is_announced) {
            self.orders.push(Order::NotReading { queue: queue.into() });
        }
    }

    /// Retracts the oldest idle queues that are over the limit, except those that are members of a group.
    pub(in crate::client) fn limit_idle(&mut self, is_member: impl Fn(&str) -> bool) {
        while self.idle.len() > MAX_IDLE_QUEUES
            && let Some((_, queue)) = self.idle.pop_first()
            && let Some(entry) = self.entries.get_mut(&queue)
        {
            (entry.idle_number, entry.is_member) = (None, is_member(&queue));
            if !entry.is_member && entry.messages.is_empty() {
                self.retract(&queue);
                self.remove_if_unused(&queue);
            }
        }
    }

    /// Notes that `queue` has left a group, which may have been its last.
    pub(in crate::client) fn note_left(&mut self, queue: &str) {
        if let Some(entry) = self.entries.get_mut(queue) {
            entry.is_member = false;
            self.remove_if_unused(queue);
        }
    }
}
