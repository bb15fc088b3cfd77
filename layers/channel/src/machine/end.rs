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

/// One end of a channel. It exists until it is closed, has no holder, and its callback has been
/// given the end marker.
#[derive(Debug)]
pub(super) struct End<C> {
    pub(super) state: State,
    /// There is a handle, or an item that will become one.
    pub(super) is_held: bool,
    pub(super) items: VecDeque<QueuedItem>,
    pub(super) ending: Ending,
    pub(super) callback: Callback<C>,
    /// The consumer has been told that the session is stopping, so a close will tell the peer too.
    pub(super) was_stopped: bool,
    /// How far this side is ahead of the peer's consumer.
    pub(super) sent: Window,
    /// How far the peer is ahead of ours, if it keeps to its window.
    pub(super) received: Window,
    /// Credit for items that have been taken, not yet given back.
    pub(super) owed: u64,
    /// Bytes that this end counts as in the budget, apart from its items.
    pub(super) weight: usize,
    pub(super) waiters: Waiters,
}

/// An item that nobody has taken yet.
#[derive(Debug)]
pub(crate) struct QueuedItem {
    pub(crate) body: Bytes,
    pub(crate) channel: Option<Id>,
}

/// What comes after the items.
#[derive(Debug)]
pub(super) enum Ending {
    Clean,
    /// The peer's error, until somebody takes it.
    Once(Error),
    /// An error that everybody who asks is given, such as the loss of the link.
    Always(Error),
    /// The link was lost after the peer's last message. No item is missing, so only a send gives
    /// the error.
    ForSenders(Error),
}

#[derive(Debug)]
pub(super) enum Callback<C> {
    None,
    /// The callback has been given every item so far, and waits here for more.
    Idle(C),
    /// A thread has taken the callback to run it.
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

    /// Takes the first item. A queue that was once long is shrunk, since the budget does not count
    /// its spare capacity.
    pub(super) fn take_item(&mut self) -> Option<QueuedItem> {
        if self.items.capacity() > SPARE_ITEMS.max(4 * self.items.len()) {
            self.items.shrink_to(2 * self.items.len());
        }
        self.items.pop_front()
    }

    pub(super) fn has_live_callback(&self) -> bool {
        matches!(self.callback, Callback::Idle(_) | Callback::Running)
    }
}

impl QueuedItem {
    pub(super) fn cost(&self) -> usize {
        flow::cost(self.body.len()) as usize
    }
}

impl Ending {
    /// The outcome to give a consumer that has had every item.
    pub(super) fn report(&mut self) -> Result<(), Error> {
        let (Self::Once(error) | Self::Always(error)) = self else { return Ok(()) };
        let error = error.clone();
        if matches!(self, Self::Once(_)) {
            *self = Self::Clean;
        }
        Err(error)
    }
}
