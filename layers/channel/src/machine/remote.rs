//! What the peer and the link do to the channels. Nothing that the peer says is trusted.

use ringport_common::sync::Wakeups;
use ringport_wire::{Bytes, Code, Error, Result};

use super::{Ending, Machine, QueuedItem, State, parity};
use crate::frame::{Frame, Id, VERSION};
use crate::limits::{CHANNEL_WEIGHT, MAX_HELD};

impl<C> Machine<C> {
    /// Takes one of the peer's records. An error is a violation, and goes to [`Machine::finish`].
    pub(crate) fn on_record(&mut self, record: &[u8], wakeups: &mut Wakeups) -> Result<()> {
        let frame = Frame::decode(record);
        if !self.has_peer_hello {
            self.has_peer_hello = matches!(frame, Ok(Frame::Hello { version: VERSION.. }));
            return if self.has_peer_hello { Ok(()) } else { Err(not_channels()) };
        }
        if self.effects.unsent.is_full() {
            return Err(Error::protocol("the peer sends on its channels and reads nothing"));
        }
        match frame? {
            Frame::Hello { .. } => return Err(Error::protocol("a second hello")),
            Frame::Item { id, opens, body } => return self.on_item(id, opens, body, wakeups),
            // This side closed it first, and the frames crossed.
            Frame::Close { id, error } if self.state(id) == State::Closed => {
                self.effects.unclaimed.extend(error)
            }
            Frame::Credit { id, .. } | Frame::LastMessage { id }
                if self.state(id) == State::Closed => {}
            Frame::Credit { id, amount } => {
                let end = self.end(id);
                end.sent.refund(amount)?;
                wakeups.take(&mut end.waiters);
            }
            Frame::LastMessage { id } if self.end(id).is_held => {
                self.end(id).state = State::SendOnly;
                self.notify(id, wakeups);
            }
            // Each side has only a callback, and has said so. Neither can ever get an item.
            Frame::LastMessage { id } => self.mark_closed(id, wakeups),
            Frame::Close { id, error } => {
                if let Some(error) = error {
                    self.keep_error(id, error);
                }
                self.mark_closed(id, wakeups);
            }
        }
        Ok(())
    }

    /// A graceful shutdown has begun. From now on nobody waits for the peer to send or close.
    pub(crate) fn stop(&mut self, wakeups: &mut Wakeups) {
        self.is_stopping = true;
        self.unclosed().into_iter().for_each(|id| self.notify(id, wakeups));
    }

    /// No more records will come. After a clean end, what is still open was opened too late for
    /// the peer to hear of it.
    pub(crate) fn finish(&mut self, outcome: Result<()>, wakeups: &mut Wakeups) {
        let loss =
            outcome.err().map(as_final).or_else(|| (!self.has_peer_hello).then(not_channels));
        for id in self.unclosed() {
            let end = self.end(id);
            end.ending = match (loss.clone(), end.state) {
                (None, _) => Ending::Clean,
                (Some(loss), State::Opened) => Ending::Always(loss),
                (Some(loss), _) => Ending::ForSenders(loss),
            };
            self.mark_closed(id, wakeups);
        }
    }

    fn on_item(
        &mut self,
        id: Id,
        opens: Option<Id>,
        body: &[u8],
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        if let Some(new) = opens {
            if new <= self.last_peer_id || parity(new) == parity(self.next_id) {
                return Err(Error::protocol("a new channel's id is not the peer's to take"));
            }
            self.last_peer_id = new;
        }
        let mut refusal = None;
        match self.state(id) {
            State::SendOnly => return Err(Error::protocol("an item after the last message")),
            State::Opened if !self.end(id).received.is_open() => {
                return Err(Error::protocol("an item beyond its channel's window"));
            }
            State::Opened if self.held.is_full() => {
                refusal = Some(overfull());
                self.end(id).ending = Ending::Always(overfull());
                self.close(id, refusal.clone(), wakeups);
            }
            State::Opened => {
                if let Some(new) = opens {
                    self.insert(new, CHANNEL_WEIGHT);
                }
                let queued = QueuedItem { body: Bytes::from_slice(body), channel: opens };
                self.held.grow(queued.cost());
                let end = self.end(id);
                end.received.spend(body.len());
                end.items.push_back(queued);
                self.notify(id, wakeups);
                return Ok(());
            }
            State::Closed => {}
        }
        // The item is dropped, so the channel that it brings is closed.
        if let Some(id) = opens {
            self.effects.send(&Frame::Close { id, error: refusal });
        }
        Ok(())
    }

    fn keep_error(&mut self, id: Id, error: Error) {
        let mut error = as_final(error);
        if self.held.is_full() {
            error = Error::new(error.code(), "the peer closed the channel; no room to keep why");
        }
        self.held.grow(error.message().len());
        let end = self.end(id);
        end.weight += error.message().len();
        end.ending = Ending::Once(error);
    }

    fn unclosed(&self) -> Vec<Id> {
        self.ends.iter().filter(|(_, end)| end.state != State::Closed).map(|(id, _)| *id).collect()
    }
}

/// Turns `TIMED_OUT` and `WOULD_BLOCK` into `FAILED`. A consumer would take them to mean "try
/// again", and would then find a clean end.
fn as_final(error: Error) -> Error {
    match error.code() {
        code @ (Code::TimedOut | Code::WouldBlock) => {
            Error::failed(format_args!("the peer ended with {code}: {}", error.message()))
        }
        _ => error,
    }
}

fn overfull() -> Error {
    let cause = format!("the receiver holds {MAX_HELD} bytes of items that nobody has taken");
    Error::new(Code::Busy, cause)
}

fn not_channels() -> Error {
    Error::new(Code::Invalid, "the other side does not speak channels; check the service's name")
}
