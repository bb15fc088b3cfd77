//! What must be true of a machine between any two steps, and at the end.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::party::Party;
use crate::limits::WINDOW;
use crate::machine::{Budget, Callback, Ending, Machine, QueuedItem, State, parity};

/// The counts agree with the table, whatever the peer has said.
pub(super) fn check_counts<C>(machine: &Machine<C>, budget: &Budget) {
    let (mut open, mut callbacks, mut held) = ([0, 0], 0, 0);
    for (&id, end) in &machine.ends {
        open[parity(id)] += usize::from(end.state != State::Closed);
        callbacks += usize::from(end.has_live_callback());
        held += end.weight + end.items.iter().map(QueuedItem::cost).sum::<usize>();
        let before_last: usize = end.items.iter().rev().skip(1).map(QueuedItem::cost).sum();
        assert!(before_last < WINDOW as usize, "{id} holds over a window and an item");
        assert!(end.is_held || end.has_live_callback(), "{id} is garbage");
        assert!(end.is_held || end.state != State::SendOnly, "{id} can do nothing");
        assert!(end.state == State::Closed || matches!(end.ending, Ending::Clean));
        if let Callback::Idle(_) = end.callback {
            let has_news = !end.items.is_empty() || end.state != State::Opened;
            assert!(!has_news && !machine.is_stopping, "{id}'s callback was not run");
        }
    }
    assert_eq!((machine.open, machine.callbacks), (open, callbacks));
    assert_eq!(budget.held.load(Relaxed), held);
    assert_eq!(budget.unsent.load(Relaxed) > 0, machine.effects.has_frames());
}

impl Party {
    pub(super) fn check(&self) {
        let Self { machine, budget, users, .. } = self;
        check_counts(machine, budget);
        let items = machine.ends.values().flat_map(|end| &end.items);
        let queued: BTreeSet<_> = items.filter_map(|item| item.channel).collect();
        assert!(machine.ends.keys().all(|id| users.contains_key(id)));
        for (id, user) in users {
            let is_held = user.has_handle || queued.contains(id);
            let has_callback = user.has_callback && !user.has_had_marker;
            assert_eq!(machine.ends.contains_key(id), is_held || has_callback);
            let Some(end) = machine.ends.get(id) else { continue };
            assert_eq!((end.is_held, end.has_live_callback()), (is_held, has_callback));
            assert_eq!(matches!(end.callback, Callback::Running), user.is_running);

            let may_wait = end.state == State::Opened && !machine.is_stopping;
            let is_empty = end.items.is_empty() && !user.has_callback;
            let is_full = !end.sent.is_open() && end.state != State::Closed;
            let may_close_later = may_wait || has_callback;
            assert!(
                !user.closer.is_asleep() || may_close_later,
                "a wait for {id}'s close sleeps on"
            );
            assert!(!user.receiver.is_asleep() || (may_wait && is_empty), "a receive sleeps on");
            assert!(!user.sender.is_asleep() || is_full, "a send on {id} sleeps on");
        }
    }

    pub(super) fn check_freed(&self) {
        assert_eq!(self.machine.ends.len(), 0);
        assert_eq!([&self.budget.held, &self.budget.unsent].map(|sum| sum.load(Relaxed)), [0, 0]);
        assert!(self.users.values().all(|user| user.has_callback == user.has_had_marker));
    }
}

/// Each error was handed out or logged once, unless it went down with the link.
pub(super) fn check_errors(parties: &[Party; 2]) {
    for error in parties.iter().flat_map(|party| &party.errors_raised) {
        let times = parties.iter().flat_map(|party| &party.errors_met).filter(|met| *met == error);
        let times = times.count();
        assert!(times == 1 || (times == 0 && parties[0].has_lost_link), "{error}: {times} times");
    }
}
