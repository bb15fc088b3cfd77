//! One side's end of one channel.

use std::collections::VecDeque;
use std::fmt;

use ringport_common::sync::Waiters;
use ringport_wire::flow::{self, Window};
use ringport_wire::{Bytes, Error};

use crate::frame::Id;
use crate::limits::{SPARE_ITEMS, WINDOW};

/// The state of one end of a channel. An end whose handles have all been dropped is *deleted*, and
/// then there is nobody to ask.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum State {
    /// Items can go both ways. Prints as `opened`.
    Opened,
    /// No more will arrive, but the peer has a callback that takes them. Prints as `sendonly`.
    SendOnly,
    /// Nothing can be sent, and only what is queued can be received. Prints as `closed`.
    Closed,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Opened => "opened",
            Self::SendOnly => "sendonly",
            Self::Closed => "closed",
        })
    }
}

/// It exists until it is closed, has no holder, and its callback has been given the end.
#[derive(Debug)]
pub(super) struct End<C> {
    pub(super) state: State,
    /// There is a handle, or an item that will become one.
    pub(super) is_held: bool,
    pub(super) items: VecDeque<Parcel>,
    pub(super) ending: Ending,
    pub(super) callback: Callback<C>,
    /// Its consumer has been told that the session is stopping, and so will the peer be.
    pub(super) was_stopped: bool,
    /// How far this side is ahead of the peer's consumer.
    pub(super) sent: Window,
    /// How far the peer is ahead of ours, if it keeps to its window.
    pub(super) received: Window,
    /// Credit for items that have been taken, not yet given back.
    pub(super) owed: u64,
    /// Bytes that it counts as, apart from its items.
    pub(super) weight: usize,
    pub(super) waiters: Waiters,
}

/// An item that nobody has taken yet.
#[derive(Debug)]
pub(crate) struct Parcel {
    pub(crate) body: Bytes,
    pub(crate) channel: Option<Id>,
}

/// What comes after the items.
#[derive(Debug)]
pub(super) enum Ending {
    Clean,
    /// The peer's error, until somebody takes it.
    Once(Error),
    /// The link's, for everybody who asks.
    Always(Error),
    /// The link's, after the peer's last message. No item is missing, so only a send gives it.
    ForSenders(Error),
}

#[derive(Debug)]
pub(super) enum Callback<C> {
    None,
    /// It has had all there is.
    Idle(C),
    /// A runner has it.
    Running,
    /// It is being given the end.
    Finishing,
    /// It has returned for the last time.
    Done,
}

impl<C> End<C> {
    pub(super) fn new(weight: usize) -> Self {
        Self {
            state: State::Opened,
            is_held: true,
            items: VecDeque::new(),
            ending: Ending::Clean,
            callback: Callback::None,
            was_stopped: false,
            sent: Window::new(WINDOW),
            received: Window::new(WINDOW),
            owed: 0,
            weight,
            waiters: Waiters::default(),
        }
    }

    /// A queue that was long once gives its room back, since no count covers that.
    pub(super) fn take_item(&mut self) -> Option<Parcel> {
        if self.items.capacity() > SPARE_ITEMS.max(4 * self.items.len()) {
            self.items.shrink_to(2 * self.items.len());
        }
        self.items.pop_front()
    }

    pub(super) fn has_live_callback(&self) -> bool {
        matches!(self.callback, Callback::Idle(_) | Callback::Running)
    }
}

impl Parcel {
    pub(super) fn cost(&self) -> usize {
        flow::cost(self.body.len()) as usize
    }
}

impl Ending {
    pub(super) fn report(&mut self) -> Result<(), Error> {
        let (Self::Once(error) | Self::Always(error)) = self else { return Ok(()) };
        let error = error.clone();
        if matches!(self, Self::Once(_)) {
            *self = Self::Clean;
        }
        Err(error)
    }
}
