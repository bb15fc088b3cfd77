//! The state of a broker. It does no I/O and reads no clock.
//!
//! Orders and the time go in. Notices come out of each session's outbox, and whom to wake is left
//! in the [`Wakeups`] that the caller passes. Every entry is removed when it has nothing in it, and
//! every table is a tree, so memory follows use in both directions.

mod admission;
mod groups;
mod messages;
mod peak;
mod relay;
mod sessions;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use ringport_common::sync::Wakeups;
use ringport_wire::{Code, Error, Result};

use self::admission::Consumer;
use self::groups::Group;
use self::messages::Message;
use self::peak::Peak;
pub use self::relay::RelayedMessage;
use self::sessions::Session;
use crate::limits::{ENTRY_WEIGHT, RESERVE};
use crate::name::{Key, check_name};
use crate::protocol::{self, Action, Answer, MessageId, Notice, Order};
use crate::{GroupInfo, Limits, Listing, QueueInfo};

/// Identifies a client's session within one broker.
pub type SessionId = u64;

/// Every session, queue, group and message of a broker.
#[derive(Debug, Default)]
pub struct Machine {
    limits: Limits,
    /// Tells this run of the broker from others.
    epoch: u64,
    last_id: u64,
    sessions: BTreeMap<SessionId, Session>,
    queues: BTreeMap<Key, Queue>,
    processes: BTreeMap<Key, Process>,
    groups: BTreeMap<Key, Group>,
    messages: BTreeMap<MessageId, Message>,
    /// The groups and queues of discards that found no membership, and when each is forgotten. A client
    /// that is away may still have the membership, and must not restore it.
    early_discards: BTreeMap<(Key, Key), Instant>,
    timers: BTreeSet<(Instant, Timer)>,
    /// Bytes that count against the limit.
    memory: usize,
    peak: Peak,
    dropped: u64,
    expired: u64,
}

#[derive(Debug, Default)]
struct Queue {
    /// In the order of their messages' ids.
    slots: VecDeque<Slot>,
    bytes: usize,
    dropped: u64,
    groups: BTreeSet<Key>,
    /// Sessions that want a message, in turn. A process-specific queue has none.
    wanting: VecDeque<SessionId>,
    process: Option<Key>,
    consumer: Option<Box<Consumer>>,
}

/// A message's place in a queue.
#[derive(Clone, Copy, Debug)]
struct Slot {
    message: MessageId,
    /// The session to which it has been sent.
    holder: Option<SessionId>,
}

/// The process-specific queues that have one process in their names.
#[derive(Debug, Default)]
struct Process {
    /// The session that has claimed the process, and is sent its messages.
    owner: Option<SessionId>,
    queues: BTreeSet<Key>,
    /// How many slots each message has in those queues.
    messages: BTreeMap<MessageId, usize>,
    bytes: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Message(MessageId),
    Membership { group: Key, queue: Key },
    EarlyDiscard { group: Key, queue: Key },
}

impl Machine {
    pub(super) fn new(limits: Limits, epoch: u64) -> Self {
        Self { limits, epoch, ..Self::default() }
    }

    /// Carries out one of a session's orders. `body` is that of its message, if it has one.
    pub fn handle_order(
        &mut self,
        session: SessionId,
        order: Order,
        body: &[u8],
        now: Instant,
        wakeups: &mut Wakeups,
    ) {
        let Some(namespace) = self.namespace(session) else { return };
        let key = |queue: &str| Key::new(&namespace, queue);
        match order {
            Order::Ask { ticket, action } => {
                let answer = self
                    .handle_action(session, &namespace, action, body, now, wakeups)
                    .unwrap_or_else(Answer::from);
                if ticket != 0 {
                    self.send_notice(session, Notice::Answer { ticket, answer }, wakeups);
                }
            }
            Order::Want { queues } => {
                self.want(session, queues.iter().map(|queue| key(queue)).collect(), now, wakeups)
            }
            Order::Unwant { queues } => {
                queues.iter().for_each(|queue| self.unwant(session, &key(queue)))
            }
            Order::Ack { message, queue } => {
                self.settle(session, message, &key(&queue), Some(now), wakeups)
            }
            Order::Release { message, queue } => {
                self.settle(session, message, &key(&queue), None, wakeups)
            }
            Order::AckAll { message, queues } => {
                for queue in queues {
                    self.settle(session, message, &key(&queue), Some(now), wakeups);
                }
            }
            Order::Reading { queue, absorbs_bursts } if check_name("queue", &queue).is_ok() => {
                self.start_reading(session, &key(&queue), absorbs_bursts, now)
            }
            Order::NotReading { queue } if self.is_owner(session, &key(&queue)) => {
                self.stop_reading(&key(&queue))
            }
            Order::Reading { .. } | Order::NotReading { .. } => {}
        }
    }

    pub(super) fn next_expiry(&self) -> Option<Instant> {
        let timer = self.timers.first().map(|(at, _)| *at);
        timer.into_iter().chain(self.peak.trim_at(self.memory)).min()
    }

    /// Whether it is time to return freed memory to the system. [`Machine::next_expiry`] says when.
    pub(super) fn take_trim(&mut self, now: Instant) -> bool {
        self.peak.take_trim(self.memory, now)
    }

    pub(super) fn expire(&mut self, now: Instant, wakeups: &mut Wakeups) {
        self.peak.note(self.memory, now);
        while let Some((_, timer)) = self.timers.first().filter(|(at, _)| *at <= now).cloned() {
            match timer {
                Timer::Message(message) => self.expire_message(message, wakeups),
                Timer::Membership { group, queue } => self.discard(&group, &queue, wakeups),
                Timer::EarlyDiscard { group, queue } => self.forget_early_discard(&(group, queue)),
            }
        }
    }

    fn handle_action(
        &mut self,
        session: SessionId,
        namespace: &str,
        action: Action,
        body: &[u8],
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> Result<Answer> {
        let key = |what, name: &str| check_name(what, name).map(|()| Key::new(namespace, name));
        match action {
            Action::Send { queue, capacity, life } => {
                self.check_body(session, body)?;
                self.send(key("queue", &queue)?, capacity, body, life, now, wakeups)?;
            }
            Action::GroupSend { group, life } => {
                self.check_body(session, body)?;
                return self
                    .group_send(&key("group", &group)?, |_| true, body, life, now, wakeups)
                    .map(Answer::Tally);
            }
            Action::GroupAdd { membership, restores } => {
                let keys = (key("group", &membership.group)?, key("queue", &membership.queue)?);
                self.group_add(session, keys, membership, restores, now, wakeups)?;
            }
            Action::GroupDiscard { group, queue } => {
                self.discard_on_order((key("group", &group)?, key("queue", &queue)?), now, wakeups)
            }
            Action::Flush => self.flush(namespace, wakeups),
            Action::List => {
                return Ok(Answer::Listing(self.list(namespace, self.max_item(session))));
            }
            Action::Sync => {}
        }
        Ok(Answer::Done)
    }

    /// Empties every queue and group of `namespace`, and tells its sessions.
    pub fn flush(&mut self, namespace: &str, wakeups: &mut Wakeups) {
        let queues: Vec<_> =
            self.queues.range(Key::all(namespace)).map(|(key, _)| key.clone()).collect();
        for queue in &queues {
            self.remove_slots(queue, |_| true);
            // No `Left` is sent: `Flushed` stands for them all, and they might be more than a
            // client may have unread.
            self.groups_of(queue).iter().for_each(|group| _ = self.remove_membership(group, queue));
        }
        let sessions = self.sessions.iter().filter(|(_, session)| *session.namespace == *namespace);
        for session in sessions.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.send_notice(session, Notice::Flushed, wakeups);
        }
    }

    /// Lists as much of `namespace` as fits in an item of `max_item` bytes.
    pub fn list(&self, namespace: &str, max_item: usize) -> Listing {
        let limit = protocol::max_listed(max_item);
        let is_listed = |(_, it): &(&Key, &Queue)| {
            !(it.slots.is_empty() && it.groups.is_empty() && it.wanting.is_empty())
        };
        let mut queues = self.queues.range(Key::all(namespace)).filter(is_listed);
        let mut groups = self.groups.range(Key::all(namespace));
        let queue_info = |(key, queue): (&Key, &Queue)| QueueInfo {
            name: key.name().into(),
            depth: queue.slots.len() as u64,
            dropped: queue.dropped,
        };
        let group_info = |(key, group): (&Key, &Group)| GroupInfo {
            name: key.name().into(),
            members: group.members.len() as u64,
            dropped: group.dropped,
        };
        Listing {
            queues: queues.by_ref().take(limit).map(queue_info).collect(),
            groups: groups.by_ref().take(limit).map(group_info).collect(),
            is_partial: queues.next().is_some() || groups.next().is_some(),
            memory: self.memory as u64,
            dropped: self.dropped,
            expired: self.expired,
        }
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Checks that there is memory for `bytes` more.
    fn check_room(&self, bytes: usize) -> Result<()> {
        self.check_total(self.memory + bytes)
    }

    /// Like [`Machine::check_room`], but it may use the [`RESERVE`]. This is for sessions and
    /// wants, without which a full broker could not be emptied.
    fn check_reserve(&self, bytes: usize) -> Result<()> {
        self.check_total((self.memory + bytes).saturating_sub(RESERVE))
    }

    fn check_total(&self, total: usize) -> Result<()> {
        let limit = self.limits.memory;
        if total <= limit {
            return Ok(());
        }
        Err(Error::new(Code::Full, format!("the broker is full: it holds at most {limit} bytes")))
    }

    /// The queue, which is made if need be. If the caller leaves it empty, it must call
    /// [`Machine::remove_queue_if_unused`].
    fn queue(&mut self, key: &Key) -> &mut Queue {
        if !self.queues.contains_key(key) {
            let process = key.process();
            if let Some(process) = &process {
                self.process(process).queues.insert(key.clone());
            }
            self.memory += weight(key);
            self.queues.insert(key.clone(), Queue { process, ..Queue::default() });
        }
        self.queues.get_mut(key).expect("it has just been made")
    }

    fn process(&mut self, key: &Key) -> &mut Process {
        self.processes.entry(key.clone()).or_insert_with(|| {
            self.memory += weight(key);
            Process::default()
        })
    }

    /// Removes the queue if nothing is in it, and then its process likewise.
    fn remove_queue_if_unused(&mut self, key: &Key) {
        if self.queues.get(key).is_some_and(Queue::is_unused) {
            self.memory -= weight(key);
            if let Some(process) = self.queues.remove(key).and_then(|queue| queue.process) {
                self.process(&process).queues.remove(key);
                self.remove_process_if_unused(&process);
            }
        }
    }

    fn remove_process_if_unused(&mut self, key: &Key) {
        if self
            .processes
            .get(key)
            .is_some_and(|process| process.owner.is_none() && process.queues.is_empty())
        {
            self.memory -= weight(key);
            self.processes.remove(key);
        }
    }
}

impl Queue {
    fn is_unused(&self) -> bool {
        self.slots.is_empty()
            && self.groups.is_empty()
            && self.wanting.is_empty()
            && self.consumer.is_none()
    }
}

/// The bytes that an entry under `key` counts as.
fn weight(key: &Key) -> usize {
    ENTRY_WEIGHT + key.len()
}
