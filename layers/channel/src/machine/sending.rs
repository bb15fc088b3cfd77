//! Whether an item may be sent, and what it costs.

use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_wire::{Code, Error, Result, flow};

use super::{Ending, Machine, State, parity};
use crate::frame::{FIRST, Id};
use crate::limits::MAX_OPEN;

impl<C> Machine<C> {
    /// Whether an item of `len` bytes can be sent now, or can never be.
    pub(crate) fn may_send(
        &mut self,
        id: Id,
        len: usize,
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        let limit = self.max_item;
        let end = self.end(id);
        let refusal = match &end.ending {
            Ending::Always(loss) | Ending::ForSenders(loss) => loss.clone(),
            _ if end.state == State::Closed => {
                Error::new(Code::StreamClosed, "the channel is closed")
            }
            _ if len > limit => {
                let cause = format!(
                    "item too large: {len} bytes, and the server's max_message allows {limit}"
                );
                Error::new(Code::TooLarge, cause)
            }
            _ if end.sent.is_open() => return Some(Ok(())),
            _ => {
                end.waiters.register(waker);
                return None;
            }
        };
        Some(Err(refusal))
    }

    /// Counts an item that [may be sent](Self::may_send). With `opens`, makes its new channel.
    pub(crate) fn spend(&mut self, id: Id, len: usize, opens: bool) -> Result<Option<Id>> {
        let new = opens.then_some(self.next_id);
        if let Some(new) = new {
            let has_first = parity(new) == parity(FIRST) && self.state(FIRST) != State::Closed;
            if self.open[parity(new)] - usize::from(has_first) >= MAX_OPEN {
                return Err(Error::new(
                    Code::Busy,
                    format!("{MAX_OPEN} channels are open; close some"),
                ));
            }
            self.next_id += 2;
            self.insert(new, 0);
        }
        self.end(id).sent.spend(len);
        Ok(new)
    }

    /// Undoes [`Machine::spend`], for an item that the link did not take.
    pub(crate) fn refund(&mut self, id: Id, len: usize, new: Option<Id>, wakeups: &mut Wakeups) {
        let end = self.end(id);
        let _ = end.sent.refund(flow::cost(len) as u32);
        wakeups.take(&mut end.waiters);
        if let Some(new) = new {
            self.mark_closed(new, wakeups);
            self.release(new, wakeups);
        }
    }
}
