//! Groups and their memberships.
//!
//! Each membership has a *keeper*: the session that is told of it, and restores it if the broker is
//! restarted. That is the owner of the member's process, or else whoever added it last.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ringport_common::sync::Wakeups;
use ringport_wire::Result;

use super::{Machine, SessionId, Timer, messages, weight};
use crate::Tally;
use crate::limits::DISCARD_MEMORY;
use crate::name::Key;
use crate::protocol::{Life, Membership, Notice};

#[derive(Debug, Default)]
pub(super) struct Group {
    pub(super) members: BTreeMap<Key, GroupMember>,
    pub(super) dropped: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct GroupMember {
    capacity: u32,
    expires_at: Instant,
    keeper: SessionId,
}

impl Machine {
    pub(super) fn group_add(
        &mut self,
        session: SessionId,
        (group, queue): (Key, Key),
        membership: Membership,
        restores: Option<u64>,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        let process = queue.process();
        let keeper = process
            .as_ref()
            .and_then(|process| self.processes.get(process)?.owner)
            .unwrap_or(session);
        let mut member = GroupMember {
            capacity: membership.capacity,
            expires_at: now + Duration::from(membership.expiry),
            keeper,
        };
        let keys = (group.clone(), queue.clone());
        if restores.is_none() {
            self.forget_early_discard(&keys);
        }
        match self.member(&group, &queue) {
            // What is here is at least as new as what the client remembers.
            Some(known) if restores.is_some() => member = GroupMember { keeper, ..known },
            Some(_) => {}
            // A lost link does not end a regular queue's membership. So if this same run of the
            // broker once had it, it has been discarded or has expired.
            None if (restores == Some(self.epoch) && process.is_none())
                || self.early_discards.contains_key(&keys) =>
            {
                self.send_notice(session, left_notice(&group, &queue), wakeups);
                return Ok(());
            }
            None => self.check_room(2 * cost(&group, &queue)).inspect_err(|_| {
                if restores.is_some() {
                    self.send_notice(session, left_notice(&group, &queue), wakeups);
                }
            })?,
        }
        self.insert_membership(&group, &queue, member, now, wakeups);
        // Only the keeper is told when a membership ends. This session must forget it, or it would
        // restore it on its next link even after that.
        if restores.is_some() && keeper != session {
            self.send_notice(session, left_notice(&group, &queue), wakeups);
        }
        Ok(())
    }

    pub(super) fn group_send(
        &mut self,
        key: &Key,
        is_chosen: impl Fn(&Key) -> bool,
        body: &[u8],
        life: Life,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> Result<Tally> {
        let members = self.groups.get(key).into_iter().flat_map(|group| &group.members);
        let members = members.filter(|(queue, _)| is_chosen(queue));
        let targets: Vec<_> =
            members.map(|(queue, member)| (queue.clone(), member.capacity)).collect();
        if targets.is_empty() {
            return Ok(Tally::default());
        }
        self.check_room(messages::cost(body.len(), targets.len()))?;
        let queued = self.enqueue(&targets, body, life, now, wakeups).0;
        let dropped = (targets.len() - queued) as u64;
        if let Some(group) = self.groups.get_mut(key) {
            group.dropped += dropped;
        }
        Ok(Tally { queued: queued as u64, dropped })
    }

    pub(super) fn discard_on_order(
        &mut self,
        keys: (Key, Key),
        now: Instant,
        wakeups: &mut Wakeups,
    ) {
        let (group, queue) = keys.clone();
        if self.member(&group, &queue).is_some() {
            return self.discard(&group, &queue, wakeups);
        }
        self.forget_early_discard(&keys);
        if self.check_room(cost(&group, &queue)).is_ok() {
            self.memory += cost(&group, &queue);
            self.early_discards.insert(keys, now + DISCARD_MEMORY);
            self.timers.insert((now + DISCARD_MEMORY, Timer::EarlyDiscard { group, queue }));
        }
    }

    pub(super) fn forget_early_discard(&mut self, keys: &(Key, Key)) {
        if let Some(((group, queue), until)) = self.early_discards.remove_entry(keys) {
            self.memory -= cost(&group, &queue);
            self.timers.remove(&(until, Timer::EarlyDiscard { group, queue }));
        }
    }

    pub(super) fn discard(&mut self, group: &Key, queue: &Key, wakeups: &mut Wakeups) {
        if let Some(member) = self.remove_membership(group, queue) {
            self.send_notice(member.keeper, left_notice(group, queue), wakeups);
        }
    }

    /// Ends a membership without telling its keeper.
    pub(super) fn remove_membership(&mut self, group: &Key, queue: &Key) -> Option<GroupMember> {
        let members = &mut self.groups.get_mut(group)?.members;
        let member = members.remove(queue)?;
        if members.is_empty() {
            self.groups.remove(group);
        }
        self.memory -= cost(group, queue);
        self.timers.remove(&member.timer(group, queue));
        self.queue(queue).groups.remove(group);
        self.remove_queue_if_unused(queue);
        Some(member)
    }

    pub(super) fn leave_groups(&mut self, queue: &Key, wakeups: &mut Wakeups) {
        self.groups_of(queue).iter().for_each(|group| self.discard(group, queue, wakeups));
    }

    /// Makes `keeper` the keeper of all the queue's memberships.
    pub(super) fn set_keeper(
        &mut self,
        queue: &Key,
        keeper: SessionId,
        now: Instant,
        wakeups: &mut Wakeups,
    ) {
        for group in self.groups_of(queue) {
            if let Some(member) = self.member(&group, queue) {
                self.insert_membership(
                    &group,
                    queue,
                    GroupMember { keeper, ..member },
                    now,
                    wakeups,
                );
            }
        }
    }

    /// Adds or replaces a membership, and tells its keeper, and the former keeper if that is
    /// another.
    fn insert_membership(
        &mut self,
        group: &Key,
        queue: &Key,
        member: GroupMember,
        now: Instant,
        wakeups: &mut Wakeups,
    ) {
        self.queue(queue).groups.insert(group.clone());
        match self.groups.entry(group.clone()).or_default().members.insert(queue.clone(), member) {
            None => self.memory += cost(group, queue),
            Some(before) => {
                self.timers.remove(&before.timer(group, queue));
                if before.keeper != member.keeper {
                    self.send_notice(before.keeper, left_notice(group, queue), wakeups);
                }
            }
        }
        self.timers.insert(member.timer(group, queue));
        let (group, queue) = (group.name().into(), queue.name().into());
        let expiry = member.expires_at.saturating_duration_since(now).into();
        let membership = Membership { group, queue, capacity: member.capacity, expiry };
        self.send_notice(member.keeper, Notice::Joined(membership), wakeups);
    }

    fn member(&self, group: &Key, queue: &Key) -> Option<GroupMember> {
        self.groups.get(group)?.members.get(queue).copied()
    }

    pub(super) fn groups_of(&self, queue: &Key) -> Vec<Key> {
        self.queues.get(queue).into_iter().flat_map(|queue| queue.groups.iter().cloned()).collect()
    }
}

impl GroupMember {
    fn timer(&self, group: &Key, queue: &Key) -> (Instant, Timer) {
        (self.expires_at, Timer::Membership { group: group.clone(), queue: queue.clone() })
    }
}

fn left_notice(group: &Key, queue: &Key) -> Notice {
    Notice::Left { group: group.name().into(), queue: queue.name().into() }
}

/// The bytes that a membership counts as, with its share of the group.
pub(super) fn cost(group: &Key, queue: &Key) -> usize {
    weight(group) + weight(queue)
}
