//! A message's life: into its queues, out to a session, and gone when received or expired.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ringport_common::sync::Wakeups;
use ringport_wire::{Code, Error, Result};

use super::{Machine, Queue, SessionId, Slot, Timer, weight};
use crate::limits::{ENTRY_WEIGHT, SLOT_WEIGHT};
use crate::name::Key;
use crate::protocol::{Life, MessageId};

/// A message is kept once, however many queues it is in.
#[derive(Debug)]
pub(super) struct Message {
    pub(super) body: Box<[u8]>,
    pub(super) expires_at: Instant,
    evicts: bool,
    /// Every queue that took it.
    pub(super) queues: Vec<Key>,
    /// How many of them still have it.
    pub(super) slots: usize,
}

impl Machine {
    pub(super) fn send(
        &mut self,
        queue: Key,
        capacity: u32,
        body: &[u8],
        life: Life,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        self.check_room(2 * weight(&queue) + cost(body.len(), 1))?;
        self.queue(&queue);
        let refusal = self.enqueue(&[(queue.clone(), capacity)], body, life, now, wakeups).1;
        self.remove_queue_if_unused(&queue);
        refusal.map_or(Ok(()), |limit| {
            Err(Error::new(Code::Full, format!("the queue `{}` is full: {limit}", queue.name())))
        })
    }

    /// Puts a message into those of `targets`, each a queue and its capacity, that have room. The
    /// caller has made sure that the queues exist and that there is memory. Returns how many took
    /// it, and why the last of the others did not.
    pub(super) fn enqueue(
        &mut self,
        targets: &[(Key, u32)],
        body: &[u8],
        life: Life,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> (usize, Option<&'static str>) {
        let (id, pressure) = (self.next_id(), self.pressure());
        let (mut queues, mut regular, mut refusal) =
            (Vec::with_capacity(targets.len()), Vec::new(), None);
        let mut deliveries = BTreeMap::<SessionId, Vec<Key>>::new();
        for (key, capacity) in targets {
            let Some(queue) = self.queues.get_mut(key) else { continue };
            let mut process =
                queue.process.as_ref().and_then(|process| self.processes.get_mut(process));
            let process_bytes = process.as_ref().map(|process| {
                let has_it = process.messages.last_key_value().is_some_and(|(last, _)| *last == id);
                process.bytes - if has_it { body.len() } else { 0 }
            });
            let limit = queue.refusal(*capacity as usize, process_bytes, pressure, now);
            if limit.is_some() {
                (refusal, queue.dropped, self.dropped) =
                    (limit, queue.dropped + 1, self.dropped + 1);
                continue;
            }
            let holder = process.as_ref().and_then(|process| process.owner);
            if let (Some(consumer), true) = (&mut queue.consumer, queue.slots.is_empty()) {
                consumer.progress_at = now;
            }
            queue.slots.push_back(Slot { message: id, holder });
            queue.bytes += body.len();
            match &mut process {
                Some(process) => {
                    *process.messages.entry(id).or_insert_with(|| {
                        process.bytes += body.len();
                        0
                    }) += 1;
                }
                None => regular.push(key),
            }
            if let Some(session) = holder {
                deliveries.entry(session).or_default().push(key.clone());
            }
            queues.push(key.clone());
        }
        let (slots, expires_at) = (queues.len(), now + Duration::from(life.expiry));
        if slots > 0 {
            self.memory += cost(body.len(), slots);
            self.timers.insert((expires_at, Timer::Message(id)));
            self.messages.insert(
                id,
                Message { body: body.into(), expires_at, evicts: life.evicts, queues, slots },
            );
        }
        deliveries
            .into_iter()
            .for_each(|(session, queues)| self.deliver(session, id, queues, wakeups));
        regular.into_iter().for_each(|queue| self.hand_out(queue, wakeups));
        (slots, refusal)
    }

    /// Gives a regular queue's oldest free messages to the sessions that want one.
    pub(super) fn hand_out(&mut self, key: &Key, wakeups: &mut Wakeups) {
        while let Some(Queue { slots, wanting, .. }) = self.queues.get_mut(key)
            && let Some(&session) = wanting.front()
            && let Some(slot) = slots.iter_mut().find(|slot| slot.holder.is_none())
        {
            wanting.pop_front();
            slot.holder = Some(session);
            let message = slot.message;
            self.note_holding(session, key);
            self.deliver(session, message, vec![key.clone()], wakeups);
        }
    }

    /// Handles an `Ack`, if there is a time of receipt, or else a `Release`.
    pub(super) fn settle(
        &mut self,
        session: SessionId,
        message: MessageId,
        key: &Key,
        received_at: Option<Instant>,
        wakeups: &mut Wakeups,
    ) {
        let Some(queue) = self.queues.get_mut(key) else { return };
        let Some(index) =
            queue.find(message).filter(|&index| queue.slots[index].holder == Some(session))
        else {
            return;
        };
        if let Some(now) = received_at {
            let is_kept = queue.consumer.as_mut().map(|it| it.progress_at = now).is_some();
            self.remove_slot(key, index);
            if !is_kept {
                self.remove_queue_if_unused(key);
            }
        } else if queue.process.is_none() {
            queue.slots[index].holder = None;
            self.end_holding(session, key);
            self.hand_out(key, wakeups);
        }
    }

    pub(super) fn expire_message(&mut self, id: MessageId, wakeups: &mut Wakeups) {
        let Message { queues, evicts, .. } = &self.messages[&id];
        let evicts = *evicts;
        for key in queues.clone() {
            let Some(index) = self.queues.get(&key).and_then(|queue| queue.find(id)) else {
                continue;
            };
            self.expired += 1;
            self.remove_slot(&key, index);
            if evicts {
                self.leave_groups(&key, wakeups);
            }
            self.remove_queue_if_unused(&key);
        }
    }

    pub(super) fn remove_slots(&mut self, key: &Key, should_remove: impl Fn(&Slot) -> bool) {
        for index in (0..self.queues.get(key).map_or(0, |queue| queue.slots.len())).rev() {
            if should_remove(&self.queues[key].slots[index]) {
                self.remove_slot(key, index);
            }
        }
        self.remove_queue_if_unused(key);
    }

    fn remove_slot(&mut self, key: &Key, index: usize) {
        let queue = self.queues.get_mut(key).expect("the caller has found the slot");
        let Slot { message: id, holder } =
            queue.slots.remove(index).expect("the caller has found the slot");
        if queue.slots.capacity() > 4 * queue.slots.len().max(1) {
            queue.slots.shrink_to(2 * queue.slots.len());
        }
        let message = self.messages.get_mut(&id).expect("a message outlives its slots");
        let (len, is_regular) = (message.body.len(), queue.process.is_none());
        queue.bytes -= len;
        if let Some(process) =
            queue.process.as_ref().and_then(|process| self.processes.get_mut(process))
            && let Some(slots) = process.messages.get_mut(&id)
        {
            *slots -= 1;
            if *slots == 0 {
                process.messages.remove(&id);
                process.bytes -= len;
            }
        }
        message.slots -= 1;
        if message.slots == 0 {
            self.memory -= cost(len, message.queues.len());
            self.timers.remove(&(message.expires_at, Timer::Message(id)));
            self.messages.remove(&id);
        }
        if let Some(session) = holder.filter(|_| is_regular) {
            self.end_holding(session, key);
        }
    }
}

impl Queue {
    fn find(&self, message: MessageId) -> Option<usize> {
        self.slots.binary_search_by_key(&message, |slot| slot.message).ok()
    }
}

/// The bytes that a message counts as.
pub(super) fn cost(len: usize, slots: usize) -> usize {
    ENTRY_WEIGHT + len + slots * SLOT_WEIGHT
}
