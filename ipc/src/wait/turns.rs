//! Waiting, by taking turns at a reader that serves every waiter.
//!
//! A thread that has to wait takes the reader and *leads*: it reads for everybody until its own
//! condition holds. The others *follow*: they sleep until the leader delivers what they want, or
//! leaves and wakes one of them to take over. A lone waiter always leads, so its wait involves no
//! other thread.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_wire::Deadline;

use super::with_parker;

/// Turns as the leader between looks at the clock, for a thread that others' frames keep busy.
const LEADS_PER_LOOK: u32 = 1024;

/// The reader, and the threads that would lead if they had it. It lives under its owner's lock.
#[derive(Debug)]
pub struct Turns<Reader> {
    /// The reader, while nobody leads. Whoever puts it back must then call [`Turns::offer_lead`].
    pub reader: Option<Reader>,
    followers: VecDeque<Waker>,
}

/// A waiter's condition on a `State`. When it is given a waker and does not hold, it arranges for
/// the waker to fire.
pub trait Check<State, T>: FnMut(&mut State, Option<&Waker>, &mut Wakeups) -> Option<T> {}
impl<State, T, F: FnMut(&mut State, Option<&Waker>, &mut Wakeups) -> Option<T>> Check<State, T>
    for F
{
}

/// The owner of a [`Turns`].
pub trait SharedReader {
    /// What one thread at a time reads with.
    type Reader;
    /// What the owner's lock guards.
    type State: AsMut<Turns<Self::Reader>>;

    /// Runs `change` under the lock, and then wakes whoever it concerns.
    fn update<T>(&self, change: impl FnOnce(&mut Self::State, &mut Wakeups) -> T) -> T;

    /// Takes the reader, if it is there, for a thread that is about to lead.
    fn take_reader(&self, state: &mut Self::State) -> Option<Self::Reader>;

    /// Reads for everybody, and puts the reader back. It either ends the wait, or has the
    /// condition checked again.
    fn lead<T>(
        &self,
        reader: Self::Reader,
        deadline: Deadline,
        check: &mut impl Check<Self::State, T>,
    ) -> ControlFlow<Option<T>>;
}

enum Turn<Reader, T> {
    Lead(Reader),
    Follow,
    Leave(Option<T>),
}

impl<Reader> Turns<Reader> {
    /// Turns at `reader`.
    pub fn new(reader: Option<Reader>) -> Self {
        Self { reader, followers: VecDeque::new() }
    }

    /// Wakes a follower to take over, if nobody leads.
    #[inline]
    pub fn offer_lead(&mut self, wakeups: &mut Wakeups) {
        if self.reader.is_some()
            && let Some(follower) = self.followers.pop_front()
        {
            wakeups.push(follower);
        }
    }

    /// Wakes every follower, because there is no more to read.
    pub fn wake_followers(&mut self, wakeups: &mut Wakeups) {
        self.followers.drain(..).for_each(|follower| wakeups.push(follower));
    }
}

/// Leads or follows until `check` gives a value, or returns `None` at the deadline. With
/// [`Deadline::Now`] it reads what has arrived, if nobody else is reading.
#[inline]
pub fn wait_in_turn<Owner: SharedReader, T>(
    owner: &Owner,
    deadline: Deadline,
    mut check: impl Check<Owner::State, T>,
) -> Option<T> {
    match take_turns(owner, deadline, None, &mut check) {
        ControlFlow::Break(value) => value,
        ControlFlow::Continue(()) if deadline == Deadline::Now => None,
        ControlFlow::Continue(()) => follow(owner, deadline, &mut check),
    }
}

#[inline(never)]
fn follow<Owner: SharedReader, T>(
    owner: &Owner,
    deadline: Deadline,
    check: &mut impl Check<Owner::State, T>,
) -> Option<T> {
    with_parker(|parker| {
        loop {
            match take_turns(owner, deadline, Some(parker.waker()), check) {
                ControlFlow::Break(value) => return value,
                ControlFlow::Continue(()) => parker.park(deadline),
            }
        }
    })
}

/// Leads for as long as it can. If the wait is to go on, `follower` will fire.
#[inline]
fn take_turns<Owner: SharedReader, T>(
    owner: &Owner,
    deadline: Deadline,
    follower: Option<&Waker>,
    check: &mut impl Check<Owner::State, T>,
) -> ControlFlow<Option<T>> {
    let mut leads = 0u32;
    loop {
        let may_give_up = leads.is_multiple_of(LEADS_PER_LOOK) && (leads > 0 || follower.is_some());
        let turn = owner.update(|state, wakeups| {
            if let Some(follower) = follower {
                state.as_mut().followers.retain(|other| !other.will_wake(follower));
            }
            let is_led = state.as_mut().reader.is_none();
            let value = check(state, follower.filter(|_| is_led), wakeups);
            if value.is_none() && !(may_give_up && deadline.has_passed()) {
                state.as_mut().followers.extend(follower.filter(|_| is_led).cloned());
                return match owner.take_reader(state) {
                    Some(reader) => Turn::Lead(reader),
                    None if is_led || follower.is_none() => Turn::Follow,
                    // Nobody leads and nobody may, so only the condition itself can wake this thread.
                    None => {
                        check(state, follower, wakeups).map(Some).map_or(Turn::Follow, Turn::Leave)
                    }
                };
            }
            // This thread may be the one that was woken to take over, or the last to have led.
            if follower.is_some() || leads > 0 {
                state.as_mut().offer_lead(wakeups);
            }
            Turn::Leave(value)
        });
        match turn {
            Turn::Lead(reader) => owner.lead(reader, deadline, check)?,
            Turn::Follow => return ControlFlow::Continue(()),
            Turn::Leave(value) => return ControlFlow::Break(value),
        }
        leads = leads.wrapping_add(1);
    }
}
