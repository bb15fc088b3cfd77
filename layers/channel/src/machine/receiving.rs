//! Handing out a channel's items and its end, to those who ask or to its callback.

use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_wire::{Code, Error, Result};

use super::{Callback, End, Ending, Machine, QueuedItem, State, stopping};
use crate::frame::{Frame, Id};
use crate::limits::WINDOW;

/// What a running callback gets next.
#[derive(Debug)]
pub(crate) enum Next<C> {
    Item(QueuedItem, C),
    End(Result<()>, C),
    /// There is nothing to give, and the machine has taken the callback back.
    Idle,
}

impl<C> Machine<C> {
    /// The next item, or the end.
    pub(crate) fn receive(
        &mut self,
        id: Id,
        waker: Option<&Waker>,
    ) -> Option<Result<Option<QueuedItem>>> {
        if !matches!(self.end(id).callback, Callback::None) {
            return Some(Err(has_callback_error()));
        }
        self.next(id, waker)
    }

    /// Gives an outcome once the channel has left the state `Opened`. If the channel has a
    /// callback, the peer's error goes to that one's end marker instead. With `awaits_callback`,
    /// there is no outcome until the callback has returned for the last time.
    pub(crate) fn poll_closed(
        &mut self,
        id: Id,
        awaits_callback: bool,
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        let is_stopping = self.is_stopping;
        let end = self.end(id);
        if awaits_callback && !matches!(end.callback, Callback::None | Callback::Done) {
            end.waiters.register(waker);
            return None;
        }
        match end.state {
            State::Opened if is_stopping => Some(Err(report_stop(end))),
            State::Opened => {
                end.waiters.register(waker);
                None
            }
            _ if end.has_live_callback() && matches!(end.ending, Ending::Once(_)) => Some(Ok(())),
            _ => Some(end.ending.report()),
        }
    }

    /// Fails, and gives `callback` back, if the channel has had a callback before.
    pub(crate) fn set_callback(
        &mut self,
        id: Id,
        callback: C,
        wakeups: &mut Wakeups,
    ) -> Result<(), (Error, C)> {
        let end = self.end(id);
        if !matches!(end.callback, Callback::None) {
            return Err((has_callback_error(), callback));
        }
        end.callback = Callback::Idle(callback);
        let has_news = !end.items.is_empty() || end.state != State::Opened;
        wakeups.take(&mut end.waiters);
        self.callbacks += 1;
        if has_news || self.is_stopping {
            self.notify(id, wakeups);
        }
        Ok(())
    }

    /// The thread that runs a callback calls this until it gets something other than an item.
    pub(crate) fn next_for_callback(
        &mut self,
        id: Id,
        callback: C,
        wakeups: &mut Wakeups,
    ) -> Next<C> {
        match self.next(id, None) {
            Some(Ok(Some(queued))) => Next::Item(queued, callback),
            Some(end) => {
                self.retire_callback(id, wakeups);
                Next::End(end.map(drop), callback)
            }
            None => {
                self.end(id).callback = Callback::Idle(callback);
                Next::Idle
            }
        }
    }

    /// The running callback will take nothing more.
    pub(crate) fn retire_callback(&mut self, id: Id, wakeups: &mut Wakeups) {
        self.callbacks -= 1;
        let end = self.end(id);
        end.callback = Callback::Finishing;
        if !end.is_held {
            self.release(id, wakeups);
        }
    }

    /// The retired callback has returned.
    pub(crate) fn finish_callback(&mut self, id: Id, wakeups: &mut Wakeups) {
        if let Some(end) = self.ends.get_mut(&id) {
            end.callback = Callback::Done;
            wakeups.take(&mut end.waiters);
        }
    }

    fn next(&mut self, id: Id, waker: Option<&Waker>) -> Option<Result<Option<QueuedItem>>> {
        let is_stopping = self.is_stopping;
        let end = self.end(id);
        let Some(queued) = end.take_item() else {
            return match end.state {
                State::Opened if is_stopping => Some(Err(report_stop(end))),
                State::Opened => {
                    end.waiters.register(waker);
                    None
                }
                _ => Some(end.ending.report().map(|()| None)),
            };
        };
        end.owed += queued.cost() as u64;
        if end.owed >= u64::from(WINDOW / 2) && end.state == State::Opened {
            let amount = std::mem::take(&mut end.owed) as u32;
            let _ = end.received.refund(amount);
            self.effects.send(&Frame::Credit { id, amount });
        }
        self.held.shrink(queued.cost());
        Some(Ok(Some(queued)))
    }
}

/// The error for a consumer that would have to wait during a shutdown.
fn report_stop<C>(end: &mut End<C>) -> Error {
    end.was_stopped = true;
    stopping()
}

fn has_callback_error() -> Error {
    Error::new(Code::Invalid, "the channel has a callback")
}
