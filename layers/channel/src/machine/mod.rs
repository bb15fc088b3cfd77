//! The state of all the channels of one request. It does no I/O and reads no clock.
//!
//! This file has the table of channel ends, and closes them. The application's other operations are
//! in [`sending`] and [`receiving`], and the peer's in [`remote`]. All leave their effects in
//! [`Effects`], and whom to wake in the [`Wakeups`] that the caller passes. A method that has no
//! result yet returns `None`, and has its waker fire when it is worth calling again.

mod budget;
mod effects;
mod end;
mod receiving;
mod remote;
mod sending;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_common::text;
use ringport_wire::{Code, Error};

pub(super) use self::budget::Budget;
use self::budget::Share;
use self::effects::Effects;
pub(super) use self::end::QueuedItem;
pub use self::end::State;
use self::end::{Callback, End, Ending};
pub(super) use self::receiving::Next;
use super::frame::{FIRST, Frame, Id, VERSION};
use super::limits::MAX_MESSAGE;

/// `C` is a callback, which is only ever kept and handed out.
#[derive(Debug)]
pub(super) struct Machine<C> {
    ends: BTreeMap<Id, Box<End<C>>>,
    /// How many channels are not closed, by the parity of their ids.
    open: [usize; 2],
    /// How many callbacks have not been given their end marker.
    callbacks: usize,
    next_id: Id,
    last_peer_id: Id,
    has_peer_hello: bool,
    is_stopping: bool,
    max_item: usize,
    held: Share,
    pub(super) effects: Effects<C>,
}

impl<C> Machine<C> {
    /// A machine with the first channel open.
    pub(super) fn new(is_server: bool, max_item: usize, budget: &Budget) -> Self {
        let mut machine = Self {
            ends: BTreeMap::new(),
            open: [0, 0],
            callbacks: 0,
            next_id: if is_server { 2 } else { 1 },
            last_peer_id: FIRST,
            has_peer_hello: false,
            is_stopping: false,
            max_item,
            held: budget.held(),
            effects: Effects::new(budget.unsent()),
        };
        machine.insert(FIRST, 0);
        machine.effects.send(&Frame::Hello { version: VERSION });
        machine
    }

    pub(super) fn open_channels(&self) -> usize {
        self.open[0] + self.open[1]
    }

    pub(super) fn has_callbacks(&self) -> bool {
        self.callbacks > 0
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    pub(super) fn state(&self, id: Id) -> State {
        self.ends.get(&id).map_or(State::Closed, |end| end.state)
    }

    /// Has `waker` fire at the channel's next change.
    pub(super) fn register_waiter(&mut self, id: Id, waker: Option<&Waker>) {
        self.end(id).waiters.register(waker);
    }

    /// Takes off the waker of a wait that was given up. See `Waiters::prune`.
    pub(super) fn prune(&mut self, id: Id, waker: &Waker) -> bool {
        self.ends.get_mut(&id).is_some_and(|end| end.waiters.prune(waker))
    }

    pub(super) fn close(&mut self, id: Id, error: Option<Error>, wakeups: &mut Wakeups) {
        if self.state(id) == State::Closed {
            return self.effects.unclaimed.extend(error);
        }
        let room = self.max_item.min(MAX_MESSAGE);
        let cut = |error: Error| {
            Error::new(error.code(), text::truncate(error.message(), room).to_owned())
        };
        let error = error.map(cut).or_else(|| self.end(id).was_stopped.then(stopping));
        self.effects.send(&Frame::Close { id, error });
        self.mark_closed(id, wakeups);
    }

    /// Notes that the last handle of `id` is gone. Channels in items that nobody can take any more
    /// are released too.
    pub(super) fn release(&mut self, id: Id, wakeups: &mut Wakeups) {
        let (mut next, mut orphans) = (Some(id), Vec::new());
        while let Some(id) = next.take().or_else(|| orphans.pop()) {
            let end = self.end(id);
            end.is_held = false;
            let has_callback = end.has_live_callback();
            match end.state {
                State::Opened if has_callback => self.effects.send(&Frame::LastMessage { id }),
                _ => self.close(id, None, wakeups),
            }
            if !has_callback && let Some(end) = self.ends.remove(&id) {
                self.held
                    .shrink(end.weight + end.items.iter().map(QueuedItem::cost).sum::<usize>());
                orphans.extend(end.items.iter().filter_map(|queued| queued.channel));
                if let Ending::Once(error) = end.ending {
                    self.effects.unclaimed.push(error);
                }
            }
        }
    }

    fn insert(&mut self, id: Id, weight: usize) {
        self.ends.insert(id, Box::new(End::new(weight)));
        self.open[parity(id)] += 1;
        self.held.grow(weight);
    }

    fn mark_closed(&mut self, id: Id, wakeups: &mut Wakeups) {
        if std::mem::replace(&mut self.end(id).state, State::Closed) != State::Closed {
            self.open[parity(id)] -= 1;
            self.notify(id, wakeups);
        }
    }

    /// Tells the consumer that there is an item or the end.
    fn notify(&mut self, id: Id, wakeups: &mut Wakeups) {
        let end = self.end(id);
        wakeups.take(&mut end.waiters);
        match std::mem::replace(&mut end.callback, Callback::Running) {
            Callback::Idle(callback) => self.effects.due.push((id, callback)),
            other => end.callback = other,
        }
    }

    fn end(&mut self, id: Id) -> &mut End<C> {
        self.ends.get_mut(&id).expect("an end outlives its handle and its callback")
    }
}

fn parity(id: Id) -> usize {
    (id % 2) as usize
}

fn stopping() -> Error {
    Error::new(Code::SessionClosed, "the session is shutting down")
}
