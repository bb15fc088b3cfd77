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

pub(super) struct Writer {
    sink: Sink,
    record: Vec<u8>,
}

/// An item to send on the channel `id`, and whether a new channel goes with it.
#[derive(Clone, Copy)]
pub(crate) struct Order<'a> {
    pub(crate) id: Id,
    pub(crate) body: &'a [u8],
    pub(crate) opens: bool,
}

impl Writer {
    pub(super) fn new(sink: Sink) -> Self {
        Self { sink, record: Vec::new() }
    }
}

impl Trunk {
    /// Returns the id of the new channel, if there is one.
    pub(crate) fn send(
        self: &Arc<Self>,
        order: Order<'_>,
        deadline: Deadline,
    ) -> Result<Option<Id>> {
        let mut readiness = self.prepare(order)?;
        loop {
            let check =
                |state: &mut State, waker: Option<&Waker>| state.enlist_sender(order, waker);
            readiness.take().unwrap_or_else(|| self.wait(order.id, deadline, check))?;
            if let Poll::Ready(outcome) = self.write(|writer| self.write_item(writer, order)) {
                return outcome;
            }
        }
    }

    pub(crate) async fn send_async(self: &Arc<Self>, order: Order<'_>) -> Result<Option<Id>> {
        self.check_process()?;
        if self.is_client() && lock(&self.state).is_time_to_look() {
            self.catch_up();
        }
        loop {
            self.until(order.id, |state: &mut State, waker: Option<&Waker>| {
                state.enlist_sender(order, waker)
            })
            .await?;
            if let Poll::Ready(outcome) = self.write(|writer| self.write_item(writer, order)) {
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
                let _remains = (state.anchor.take(), state.turns.reader.take());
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

    pub(super) fn room_came(self: &Arc<Self>) {
        self.change(|state, wakeups| {
            (state.is_stalled, state.room_events) = (false, state.room_events + 1);
            wakeups.take(&mut state.stalled_senders);
        });
    }

    /// Enlists a sender if it need not wait. Now and then a client reads what has arrived instead.
    fn prepare(self: &Arc<Self>, order: Order<'_>) -> Result<Option<Result<()>>> {
        self.check_process()?;
        let enlisted = self.update(|state, _| {
            (!(self.is_client() && state.is_time_to_look()))
                .then(|| state.enlist_sender(order, None))
        });
        Ok(enlisted.unwrap_or_else(|| {
            self.catch_up();
            None
        }))
    }

    /// Runs `work` with the sink, for a thread that has been counted among the `writers`.
    fn write<T>(self: &Arc<Self>, work: impl FnOnce(&mut Writer) -> T) -> T {
        let outcome = callbacks::without_waiting(|| work(&mut lock(&self.writer)));
        self.update(|state, _| state.writers -= 1);
        outcome
    }

    fn write_queued(&self, writer: &mut Writer) -> Poll<()> {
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
        writer: &mut Writer,
        order: Order<'_>,
    ) -> Poll<Result<Option<Id>>> {
        let Order { id, body, opens } = order;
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
                state.is_cut |= written.is_ready();
            });
        }
        written.map_ok(|()| opens)
    }
}

impl State {
    /// Whether something is due that no writer will see to. If so, the caller must `flush`.
    pub(super) fn claim_flush(&mut self) -> bool {
        let is_due = self.writers == 0
            && match self.is_over() {
                true => self.anchor.is_some() || self.turns.reader.is_some(),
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

    /// Once the item is worth trying, counts its sender among the `writers`.
    fn enlist_sender(&mut self, order: Order<'_>, waker: Option<&Waker>) -> Option<Result<()>> {
        let readiness = self.machine.may_send(order.id, order.body.len(), waker)?;
        if readiness.is_ok() {
            if self.is_stalled {
                self.stalled_senders.register(waker);
                self.machine.watch(order.id, waker);
                return None;
            }
            self.writers += 1;
        }
        Some(readiness)
    }
}
