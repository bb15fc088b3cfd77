//! What the trunk and the link do for a party.

use ringport_common::sync::Wakeups;
use ringport_wire::Error;

use super::party::Party;
use crate::frame::Frame;
use crate::machine::State;

impl Party {
    /// Sends up to `most` frames, and ends the stream as the trunk does.
    pub(super) fn flush(&mut self, most: usize) {
        let effects = &mut self.machine.effects;
        if self.has_ended_stream || self.is_over {
            effects.discard_all();
        }
        self.wire.extend(std::iter::from_fn(|| effects.take_frame()).take(most).map(Some));
        let is_all_sent = !effects.has_frames() && self.machine.open_channels() == 0;
        if is_all_sent
            && (self.is_over || !self.is_server)
            && !std::mem::replace(&mut self.has_ended_stream, true)
        {
            self.wire.push_back(None);
        }
    }

    pub(super) fn deliver(
        &mut self,
        peer: &mut Self,
        wakeups: &mut Wakeups,
    ) -> Option<&'static str> {
        let Some(record) = peer.wire.pop_front().filter(|_| !self.is_over)? else {
            self.is_over = true;
            let outcome = if peer.has_lost_link { Err(Error::lost("cut")) } else { Ok(()) };
            self.machine.finish(outcome, wakeups);
            self.flush(0);
            return None;
        };
        let is_closed = |id| self.machine.state(id) == State::Closed;
        let is_deleted = |id| !is_closed(id) && self.state_name(id) == "deleted";
        let frame = Frame::decode(&record).unwrap();
        let rare_event = match frame {
            Frame::Credit { .. } => Some("a credit"),
            Frame::Close { id, .. } if is_closed(id) => Some("closes cross"),
            Frame::LastMessage { id } if is_deleted(id) => Some("last messages cross"),
            Frame::Item { id, opens: Some(_), .. } if is_closed(id) => {
                Some("an open meets a close")
            }
            Frame::Item { id, .. } if is_deleted(id) => Some("an item for a callback alone"),
            _ => None,
        };
        self.machine.on_record(&record, wakeups).unwrap();
        if let Frame::Item { opens: Some(new), .. } = frame {
            self.user(new);
        }
        rare_event
    }
}
