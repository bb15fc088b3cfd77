//! The memberships that a client restores on each new link, and the discards that it repeats there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::limits::MAX_UNSENT_DISCARDS;
use crate::protocol::{Action, Membership};

/// A queue and a group.
type Pair = (String, String);

#[derive(Debug, Default)]
pub(super) struct Memberships {
    /// Those of which this client is the keeper.
    kept: BTreeMap<Pair, Kept>,
    /// The discards that have been asked for, and that no broker has confirmed.
    discards: BTreeSet<Pair>,
}

#[derive(Clone, Copy, Debug)]
struct Kept {
    capacity: u32,
    ends_at: Instant,
    /// The epoch of the last broker to confirm it.
    epoch: u64,
}

impl Memberships {
    pub(super) fn keep(&mut self, membership: Membership, epoch: u64, now: Instant) {
        let Membership { group, queue, capacity, expiry } = membership;
        let ends_at = now + Duration::from(expiry);
        self.kept.insert((queue, group), Kept { capacity, ends_at, epoch });
    }

    pub(super) fn forget(&mut self, queue: String, group: String) {
        self.kept.remove(&(queue, group));
    }

    pub(super) fn forget_all(&mut self) {
        self.kept.clear();
    }

    pub(super) fn forget_ended(&mut self, now: Instant) {
        self.kept.retain(|_, kept| kept.ends_at > now);
    }

    /// Notes an action that a caller has begun. A discard holds from now on, whatever its answer.
    pub(super) fn note_begun(&mut self, action: &Action) {
        match action {
            Action::GroupDiscard { group, queue } => {
                self.forget(queue.clone(), group.clone());
                if self.discards.len() < MAX_UNSENT_DISCARDS {
                    self.discards.insert((queue.clone(), group.clone()));
                }
            }
            Action::GroupAdd { membership: Membership { group, queue, .. }, .. } => {
                self.discards.remove(&(queue.clone(), group.clone()));
            }
            _ => {}
        }
    }

    /// Notes an action that the broker has carried out.
    pub(super) fn note_done(&mut self, action: &Action) {
        if let Action::GroupDiscard { group, queue } = action {
            self.discards.remove(&(queue.clone(), group.clone()));
        }
    }

    pub(super) fn has_member(&self, queue: &str) -> bool {
        let first = self.kept.range((queue.to_owned(), String::new())..).next();
        first.is_some_and(|((member, _), _)| member == queue)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.kept.is_empty() && self.discards.is_empty()
    }

    /// What a new link starts with. The memberships stay on record, in case it is lost before the broker
    /// has confirmed them.
    pub(super) fn first_actions(&mut self, now: Instant) -> Vec<Action> {
        let discards = std::mem::take(&mut self.discards);
        self.kept.retain(|pair, kept| kept.ends_at > now && !discards.contains(pair));
        let restores =
            self.kept.iter().map(|((queue, group), &Kept { capacity, ends_at, epoch })| {
                let (group, queue, expiry) = (group.clone(), queue.clone(), (ends_at - now).into());
                let membership = Membership { group, queue, capacity, expiry };
                Action::GroupAdd { membership, restores: Some(epoch) }
            });
        let discards =
            discards.into_iter().map(|(queue, group)| Action::GroupDiscard { group, queue });
        discards.chain(restores).collect()
    }
}
