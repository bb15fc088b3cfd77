//! Whether a queue takes one more message.
//!
//! A queue is *draining* if its client has announced a consumer, which has received lately or has had
//! nothing to receive. Such a queue may pass the limits that others have used up, so whoever hoards pays.

use std::time::Instant;

use super::{Machine, Queue, SessionId, weight};
use crate::limits::{BURST_FACTOR, MIN_BURST_CAPACITY, STALL_TIME};
use crate::name::Key;

/// What a queue knows of the consumer that its client has announced.
#[derive(Clone, Copy, Debug)]
pub(super) struct Consumer {
    absorbs_bursts: bool,
    /// When it was announced, last received, or last found its queue empty.
    pub(super) progress_at: Instant,
}

/// How much memory is in use as a message comes.
#[derive(Clone, Copy)]
pub(super) struct Pressure {
    /// [`Limits::process_memory`](crate::Limits::process_memory).
    process_limit: usize,
    /// Three quarters of the broker's memory are used.
    is_broker_nearly_full: bool,
}

impl Machine {
    pub(super) fn pressure(&self) -> Pressure {
        let is_broker_nearly_full = self.memory >= self.limits.memory / 4 * 3;
        Pressure { process_limit: self.limits.process_memory, is_broker_nearly_full }
    }

    /// Handles a `Reading`. It is ignored unless the session owns the queue's process.
    pub(super) fn start_reading(
        &mut self,
        session: SessionId,
        key: &Key,
        absorbs_bursts: bool,
        now: Instant,
    ) {
        if self.is_owner(session, key) && self.check_room(weight(key)).is_ok() {
            self.queue(key).consumer =
                Some(Box::new(Consumer { absorbs_bursts, progress_at: now }));
        }
    }

    pub(super) fn stop_reading(&mut self, key: &Key) {
        if let Some(queue) = self.queues.get_mut(key) {
            queue.consumer = None;
            self.remove_queue_if_unused(key);
        }
    }

    pub(super) fn is_owner(&self, session: SessionId, queue: &Key) -> bool {
        queue.process().and_then(|process| self.processes.get(&process)?.owner) == Some(session)
    }
}

impl Queue {
    /// The limit that keeps a message out, if one does. A process-specific queue is given the bytes of
    /// the other messages of its process.
    pub(super) fn refusal(
        &self,
        capacity: usize,
        process_bytes: Option<usize>,
        Pressure { process_limit, is_broker_nearly_full }: Pressure,
        now: Instant,
    ) -> Option<&'static str> {
        let is_empty = self.slots.is_empty();
        let draining =
            self.consumer.as_ref().filter(|it| is_empty || now < it.progress_at + STALL_TIME);
        let stretches = draining.is_some_and(|consumer| consumer.absorbs_bursts)
            && capacity >= MIN_BURST_CAPACITY
            && !is_broker_nearly_full;
        if self.slots.len() >= capacity.saturating_mul(if stretches { BURST_FACTOR } else { 1 }) {
            return Some("it is at its capacity");
        }
        let process_bytes = process_bytes?;
        let keeps_up = draining.is_some() && self.bytes <= process_limit / 256;
        if self.bytes >= process_limit / 4 {
            Some("it has its share of its process's memory")
        } else if process_bytes >= process_limit.saturating_mul(if keeps_up { 2 } else { 1 }) {
            Some("its process has used up its memory")
        } else if is_broker_nearly_full && !keeps_up && !is_empty {
            Some("it has a backlog, and the broker is nearly full")
        } else {
            None
        }
    }
}
