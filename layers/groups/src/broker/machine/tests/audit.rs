//! Works the broker's counts out again from its tables.

use std::collections::BTreeMap;

use crate::broker::machine::{Machine, groups, messages, weight};
use crate::limits::RESERVE;

impl Machine {
    pub(super) fn audit(&self) {
        let len = |message| self.messages[message].body.len();
        let (mut memory, mut slots, mut memberships) = (0, BTreeMap::new(), 0);
        for (key, queue) in &self.queues {
            assert!(!queue.is_unused(), "{key:?} is left over");
            let owner = queue.process.as_ref().and_then(|process| self.processes[process].owner);
            assert!(queue.consumer.is_none() || owner.is_some(), "{key:?} has lost its client");
            assert!(queue.slots.iter().is_sorted_by_key(|slot| slot.message));
            assert_eq!(
                queue.bytes,
                queue.slots.iter().map(|slot| len(&slot.message)).sum::<usize>()
            );
            let mut sessions =
                queue.slots.iter().filter_map(|slot| slot.holder).chain(queue.wanting.clone());
            assert!(sessions.all(|session| self.sessions.contains_key(&session)));
            let has_free = queue.slots.iter().any(|slot| slot.holder.is_none());
            assert!(!has_free || queue.wanting.is_empty(), "{key:?} keeps a receiver waiting");
            assert!(queue.groups.iter().all(|group| self.groups[group].members.contains_key(key)));
            queue.slots.iter().for_each(|slot| *slots.entry(slot.message).or_insert(0) += 1);
            memory += weight(key) * (1 + queue.wanting.len());
        }
        for (key, process) in &self.processes {
            assert!(process.owner.is_some() || !process.queues.is_empty(), "{key:?} is left over");
            let mut counts = BTreeMap::new();
            let its_slots = process.queues.iter().flat_map(|queue| &self.queues[queue].slots);
            its_slots.for_each(|slot| *counts.entry(slot.message).or_insert(0) += 1);
            assert_eq!(process.messages, counts);
            assert_eq!(process.bytes, process.messages.keys().map(len).sum::<usize>());
            memory += weight(key);
        }
        for (key, group) in &self.groups {
            assert!(!group.members.is_empty(), "{key:?} is left over");
            assert!(group.members.keys().all(|queue| self.queues[queue].groups.contains(key)));
            memory += group.members.keys().map(|queue| groups::cost(key, queue)).sum::<usize>();
            memberships += group.members.len();
        }
        assert_eq!(slots, self.messages.iter().map(|(id, it)| (*id, it.slots)).collect());
        memory += self
            .messages
            .values()
            .map(|it| messages::cost(it.body.len(), it.queues.len()))
            .sum::<usize>();
        memory += self.early_discards.keys().map(|(a, b)| groups::cost(a, b)).sum::<usize>();
        assert_eq!(
            self.timers.len(),
            self.messages.len() + memberships + self.early_discards.len()
        );
        assert_eq!(self.memory, memory);
        assert!(memory <= self.limits.memory + RESERVE);
    }

    pub(super) fn is_empty(&self) -> bool {
        let tables =
            [self.sessions.len(), self.queues.len(), self.processes.len(), self.groups.len()];
        tables == [0; 4] && self.messages.is_empty() && self.timers.is_empty() && self.memory == 0
    }
}
