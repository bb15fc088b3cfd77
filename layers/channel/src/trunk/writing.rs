//! Writing frames, and ending the request.
//!
//! An item goes straight into the request's stream or is not sent at all, so nothing that a send
//! has accepted waits here. Only the machine's own small frames queue, and they go first.

use std::sync::Arc;
use std::task::{Poll, Waker};

use ringport_common::sync::lock;
use ringport_wire::{Deadline, Result};

use super::{Sink, State, Trunk, callbacks};
use crate::frame::{Frame, Id};
use crate::limits::WINDOW;

pub(super) struct FrameWriter {
    sink: Sink,
    record: Vec<u8>,
}

/// An item to send on the channel `id`, and whether a new channel goes with it.
#[derive(Clone, Copy)]
pub(crate) struct OutgoingItem<'a> {
    pub(crate) id: Id,
    pub(crate) body: &'a [u8],
    pub(crate) opens: bool,
}

impl FrameWriter {
    pub(super) fn new(sink: Sink) -> Self {
        Self { sink, record: Vec::new() }
    }
}

impl Trunk {
    /// Sends an item, and returns the id of its new channel if it opens one.
    pub(crate) fn send(
        self: &Arc<Self>,
        outgoing: OutgoingItem<'_>,
        deadline: Deadline,
    ) -> Result<Option<Id>> {
        let mut readiness = self.prepare(outgoing)?;
        loop {
            let check =
                |state: &mut State, waker: Option<&Waker>| state.enlist_sender(outgoing, waker);
            readiness.take().unwrap_or_else(|| self.wait(outgoing.id, deadline, check))?;
            if let Poll::Ready(outcome) = self.write(|writer| self.write_item(writer, outgoing)) {
                return outcome;
            }
        }
    }

    pub(crate) async fn send_async(
        self: &Arc<Self>,
        outgoing: OutgoingItem<'_>,
    ) -> Result<Option<Id>> {
        self.check_process()?;
        if self.is_client() && lock(&self.state).is_catch_up_due() {
            self.catch_up();
        }
        loop {
            self.wait_async(outgoing.id, |state: &mut State, waker: Option<&Waker>| {
                state.enlist_sender(outgoing, waker)
            })
            .await?;
            if let Poll::Ready(outcome) = self.write(|writer| self.write_item(writer, outgoing)) {
                return outcome;
            }
        }
    }

    /// Does what [`State::claim_flush`] found due.
    pub(super) fn flush(self: &Arc<Self>) {
        self.write(|writer| {
            let _ = self.write_queued(writer);
            let mut state = lock(&self.state);
            if state.is_over() {
                let _dropped_after_unlock =
                    (state.self_reference.take(), state.turns.reader.take());
                let outcome = state.end.get_or_insert(Ok(())).clone();
                state.machine.effects.discard_all();
                drop(state);
                writer.sink.conclude(outcome);
            } else if state.is_uploading && state.is_all_sent() {
                state.is_uploading = false;
                drop(state);
                writer.sink.conclude(Ok(()));
            }
        });
    }

    pub(super) fn handle_writable(self: &Arc<Self>) {
        self.update_and_interrupt(|state, wakeups| {
            (state.is_stalled, state.room_events) = (false, state.room_events + 1);
            wakeups.take(&mut state.stalled_senders);
        });
    }

    /// Counts the sender among the `writers` if it need not wait, and otherwise returns `None`. Now
    /// and then a client reads what has arrived instead, and also gets `None`.
    fn prepare(self: &Arc<Self>, outgoing: OutgoingItem<'_>) -> Result<Option<Result<()>>> {
        self.check_process()?;
        let enlisted = self.update(|state, _| {
            (!(self.is_client() && state.is_catch_up_due()))
                .then(|| state.enlist_sender(outgoing, None))
        });
        Ok(enlisted.unwrap_or_else(|| {
            self.catch_up();
            None
        }))
    }

    /// Runs `work` with the sink. The caller must have been counted among the `writers`, and is
    /// taken off that count afterwards.
    fn write<T>(self: &Arc<Self>, work: impl FnOnce(&mut FrameWriter) -> T) -> T {
        let outcome = callbacks::without_waiting(|| work(&mut lock(&self.writer)));
        self.update(|state, _| state.writers -= 1);
        outcome
    }

    fn write_queued(&self, writer: &mut FrameWriter) -> Poll<()> {
        loop {
            let mut state = lock(&self.state);
            let Some(record) = state.machine.effects.take_frame() else { return Poll::Ready(()) };
            let room_events = state.room_events;
            drop(state);
            match writer.sink.poll_write(&self.on_room, &record) {
                Poll::Ready(Ok(())) => {}
                // The stream has ended. The source says why, after its last record.
                Poll::Ready(Err(_)) => lock(&self.state).machine.effects.discard(&record),
                Poll::Pending => {
                    let mut state = lock(&self.state);
                    state.machine.effects.put_back(record);
                    state.is_stalled = state.room_events == room_events;
                    return Poll::Pending;
                }
            }
        }
    }

    fn write_item(
        self: &Arc<Self>,
        writer: &mut FrameWriter,
        outgoing: OutgoingItem<'_>,
    ) -> Poll<Result<Option<Id>>> {
        let OutgoingItem { id, body, opens } = outgoing;
        let mut state = lock(&self.state);
        if state.machine.effects.has_frames() {
            drop(state);
            std::task::ready!(self.write_queued(writer));
            state = lock(&self.state);
        }
        let Some(()) = state.machine.may_send(id, body.len(), None).transpose()? else {
            return Poll::Pending;
        };
        // Counted before it is written, since the peer may answer at once.
        let (opens, room_events) = (state.machine.spend(id, body.len(), opens)?, state.room_events);
        drop(state);
        Frame::Item { id, opens, body }.encode(&mut writer.record);
        let written = writer.sink.poll_write(&self.on_room, &writer.record);
        if writer.record.capacity() > WINDOW as usize {
            writer.record = Vec::new();
        }
        if !matches!(written, Poll::Ready(Ok(()))) {
            self.update(|state, wakeups| {
                state.machine.refund(id, body.len(), opens, wakeups);
                state.is_stalled = written.is_pending() && state.room_events == room_events;
                state.has_sink_failed |= written.is_ready();
            });
        }
        written.map_ok(|()| opens)
    }
}

impl State {
    /// Whether frames or the end of the stream are due, with no writer to send them. If so, the
    /// caller is counted as a writer and must call `flush`.
    pub(super) fn claim_flush(&mut self) -> bool {
        let is_due = self.writers == 0
            && match self.is_over() {
                true => self.self_reference.is_some() || self.turns.reader.is_some(),
                false if self.machine.effects.has_frames() => !self.is_stalled,
                false => self.is_uploading && self.is_all_sent(),
            };
        if is_due {
            self.writers = 1;
        }
        is_due
    }

    fn is_all_sent(&self) -> bool {
        self.machine.open_channels() == 0 && !self.machine.effects.has_frames()
    }

    fn is_over(&self) -> bool {
        self.end.is_some() || (self.machine.is_stopping() && self.is_all_sent())
    }

    /// Once the channel's window and the sink both seem to have room, counts the sender among the
    /// `writers`.
    fn enlist_sender(
        &mut self,
        outgoing: OutgoingItem<'_>,
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        let readiness = self.machine.may_send(outgoing.id, outgoing.body.len(), waker)?;
        if readiness.is_ok() {
            if self.is_stalled {
                self.stalled_senders.register(waker);
                self.machine.register_waiter(outgoing.id, waker);
                return None;
            }
            self.writers += 1;
        }
        Some(readiness)
    }
}
