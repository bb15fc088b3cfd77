//! What a broker remembers of RabbitMQ's contents, since AMQP has no way to ask. It does no I/O and
//! reads no clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ringport_wire::{Code, Error, Result};

use super::envelope::RegularMember;

/// Queues, and memberships, that are remembered. Each is a process in RabbitMQ, which by default
/// has room for about a million.
const MAX_ENTRIES: usize = 250_000;

/// A namespace and a queue.
pub(super) type QueueKey = (String, String);

#[derive(Debug, Default)]
pub(super) struct KnownContents {
    /// The queues in which this broker has left something that may still be there.
    queues: BTreeMap<QueueKey, QueueUse>,
    /// Every broker's memberships of regular queues.
    members: BTreeMap<RegularMember, KnownMembership>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct KnownMembership {
    pub(super) capacity: u32,
    /// When it was last announced.
    heard_at: Instant,
    /// How long it had to go then, if that was said.
    time_left: Option<Duration>,
}

impl KnownMembership {
    pub(super) fn time_left(&self, now: Instant) -> Option<Duration> {
        Some(self.time_left?.saturating_sub(now.saturating_duration_since(self.heard_at)))
    }

    /// Whether its marker's renewal is overdue.
    pub(super) fn is_neglected(&self, now: Instant, linger: Duration) -> bool {
        now > self.heard_at + linger * 5 / 8
    }
}

#[derive(Debug)]
struct QueueUse {
    /// When this broker last put something into the queue.
    last: Instant,
    /// When all that it has put there will have expired.
    until: Instant,
}

impl KnownContents {
    pub(super) fn note_use(&mut self, key: QueueKey, now: Instant, life: Duration) -> Result<()> {
        if !self.queues.contains_key(&key) {
            check_room(self.queues.len(), "queues")?;
        }
        let used = self.queues.entry(key).or_insert(QueueUse { last: now, until: now });
        *used = QueueUse { last: now, until: used.until.max(now + life) };
        Ok(())
    }

    /// Forgets a queue that has been found empty, unless it has been used since `time`.
    pub(super) fn forget_queue(&mut self, key: &QueueKey, time: Instant) {
        if self.queues.get(key).is_some_and(|used| used.last < time) {
            self.queues.remove(key);
        }
    }

    pub(super) fn queues(&self, namespace: &str) -> Vec<String> {
        let from = self.queues.range((namespace.to_owned(), String::new())..);
        from.take_while(|(it, _)| it.0 == namespace).map(|(it, _)| it.1.clone()).collect()
    }

    /// Forgets what is over, and returns the queues that RabbitMQ would otherwise soon delete with
    /// something in them.
    pub(super) fn sweep(&mut self, now: Instant, linger: Duration) -> Vec<QueueKey> {
        self.members.retain(|_, known| now < known.heard_at + 2 * linger);
        self.queues.retain(|_, used| now < used.until);
        let is_due =
            |used: &QueueUse| used.until > used.last + linger && now > used.last + linger / 4;
        self.queues.iter().filter(|(_, used)| is_due(used)).map(|(it, _)| it.clone()).collect()
    }

    pub(super) fn check_room_for(&self, member: &RegularMember) -> Result<()> {
        match self.members.contains_key(member) {
            true => Ok(()),
            false => check_room(self.members.len(), "memberships of regular queues"),
        }
    }

    pub(super) fn join(
        &mut self,
        member: RegularMember,
        capacity: u32,
        time_left: Option<Duration>,
        now: Instant,
    ) {
        self.members.insert(member, KnownMembership { capacity, heard_at: now, time_left });
    }

    pub(super) fn leave(&mut self, member: &RegularMember) {
        self.members.remove(member);
    }

    pub(super) fn members(
        &self,
        is_wanted: impl Fn(&RegularMember) -> bool,
    ) -> Vec<(RegularMember, KnownMembership)> {
        let wanted = self.members.iter().filter(|(member, _)| is_wanted(member));
        wanted.map(|(member, known)| (member.clone(), *known)).collect()
    }

    /// The group's regular queues, with their capacities.
    pub(super) fn group(&self, namespace: &str, group: &str) -> Vec<(String, u32)> {
        let from = self.members.range(RegularMember::new(namespace, group, "")..);
        let members = from.take_while(|(it, _)| it.namespace == namespace && it.group == group);
        members.map(|(member, known)| (member.queue.clone(), known.capacity)).collect()
    }
}

fn check_room(entries: usize, what: &str) -> Result<()> {
    if entries < MAX_ENTRIES {
        return Ok(());
    }
    Err(Error::new(Code::Full, format!("the broker is full: it looks after {MAX_ENTRIES} {what}")))
}
