//! How far a caller has read a request's records and answer.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_ipc::lane::LaneReader;
use ringport_wire::flow::CreditOwed;
use ringport_wire::frame::Header;
use ringport_wire::{Code, Error, Result};

use super::Step;
use crate::Reply;
use crate::session::{End, Record, RequestKey, Slot, State};

pub(super) struct Progress {
    pub(super) key: RequestKey,
    taken: Option<Box<TakenRecords>>,
    /// The server has been told that no more records are wanted.
    pub(super) is_completed: bool,
    /// The slot has been given up.
    pub(super) is_released: bool,
}

/// Records that have been taken from the table at one go, to be read without its lock.
#[derive(Default)]
struct TakenRecords {
    records: VecDeque<Record>,
    /// The caller has been given a reference to the first of `records`.
    is_lent: bool,
    lane: Option<Arc<LaneReader>>,
    credit_owed: Option<CreditOwed>,
}

pub(super) enum Fetched {
    Records { is_answered: bool },
    End { had_stream: bool, error: Option<Error> },
    Interrupted,
}

impl Progress {
    #[inline]
    pub(super) fn new(key: RequestKey) -> Self {
        Self { key, taken: None, is_completed: false, is_released: false }
    }

    /// Runs `step`. If that gives nothing, `waker` fires when the slot next changes. An error means
    /// that the request has failed on this side.
    #[inline]
    pub(super) fn poll<T>(
        &mut self,
        step: &impl Step<T>,
        state: &mut State,
        waker: Option<&Waker>,
        wakeups: &mut Wakeups,
    ) -> Option<Result<T>> {
        if let Some(failure) = &state.table.slot(self.key).failure {
            return Some(Err(failure.clone()));
        }
        let value = step(self, state, wakeups).map(Ok);
        if value.is_none() {
            state.table.register_waker(self.key, waker);
        }
        value
    }

    /// Moves on to the next record in the current message, if that is a batch with more records.
    /// Returns whether it did.
    #[inline]
    pub(super) fn advance_in_message(&mut self) -> bool {
        let lent = self.taken.as_mut().filter(|taken| taken.is_lent);
        match lent.and_then(|taken| taken.records.front_mut()) {
            Some(Record::Copied(received)) => received.advance(),
            _ => false,
        }
    }

    /// Drops the record that was lent, and returns the credit frame if one is due.
    #[inline]
    pub(super) fn release_record(&mut self, window: u32) -> Option<Header> {
        let taken = self.taken.as_mut().filter(|taken| taken.is_lent)?;
        taken.is_lent = false;
        let len = match taken.records.pop_front()? {
            Record::Copied(bytes) => bytes.size(),
            Record::Placed(range) => range.len(),
        };
        taken.credit_owed.get_or_insert_with(|| CreditOwed::new(window)).consume(self.key.id, len)
    }

    /// Lends the next record of those taken, if there is one.
    #[inline]
    pub(super) fn advance(&mut self) -> bool {
        self.taken.as_mut().is_some_and(|taken| {
            taken.is_lent = !taken.records.is_empty();
            taken.is_lent
        })
    }

    /// The record that is lent to the caller.
    #[inline]
    pub(super) fn record(&self) -> Option<&[u8]> {
        let taken = self.taken.as_ref()?;
        match taken.records.front()? {
            Record::Copied(received) => Some(received.record()),
            Record::Placed(range) => taken.lane.as_ref()?.record(range.clone()),
        }
    }

    /// Takes the records that have arrived from the table, or finds that the stream has ended. The
    /// records that were taken earlier must all have been read.
    pub(super) fn fetch(&mut self, state: &mut State, _: &mut Wakeups) -> Option<Fetched> {
        let slot = state.table.slot(self.key);
        let (had_stream, is_answered) = (slot.stream.is_some(), slot.is_answered);
        if let Some(stream) = slot.stream.as_mut().filter(|stream| !stream.records.is_empty()) {
            let taken = self.taken.get_or_insert_default();
            mem::swap(&mut taken.records, &mut stream.records);
            if taken.lane.is_none() {
                taken.lane.clone_from(&stream.lane);
            }
            return Some(Fetched::Records { is_answered });
        }
        match slot.stream.as_ref().and_then(|stream| stream.end) {
            Some(End::Whole) => Some(Fetched::End { had_stream, error: None }),
            None if self.is_completed => Some(Fetched::End { had_stream, error: None }),
            None if !is_answered => {
                mem::take(&mut slot.is_interrupted).then_some(Fetched::Interrupted)
            }
            end => is_answered.then(|| {
                let cut_short = || Error::new(Code::StreamClosed, "the stream was cut short");
                Fetched::End {
                    had_stream,
                    error: slot.error().or_else(|| end.map(|_| cut_short())),
                }
            }),
        }
    }

    /// Drops the records, now and as they arrive. How the stream ended is kept, if it has.
    pub(super) fn complete(&mut self, state: &mut State) {
        let slot = state.table.slot(self.key);
        (self.is_completed, slot.is_completed, self.taken) = (true, true, None);
        let is_cut_short = slot.is_answered && slot.error().is_some();
        if let Some(stream) = &mut slot.stream {
            (stream.records, stream.lane) = Default::default();
            stream.end.get_or_insert(if is_cut_short { End::Aborted } else { End::Whole });
        }
    }

    pub(super) fn take_answer(
        &mut self,
        state: &mut State,
        _: &mut Wakeups,
    ) -> Option<Result<Reply>> {
        let slot = state.table.slot(self.key);
        slot.is_answered.then(|| take_reply(slot))
    }

    /// Takes the answer and gives the slot up. Gives `Some(None)` if the caller has to read or drop
    /// a stream's records first, and `None` if there is no answer yet.
    #[inline]
    pub(super) fn take_answer_and_release(
        &mut self,
        state: &mut State,
        wakeups: &mut Wakeups,
    ) -> Option<Option<Result<Reply>>> {
        let slot = state.table.slot(self.key);
        if slot.stream.is_some() && !self.is_completed {
            return Some(None);
        }
        let answer = slot.is_answered.then(|| take_reply(slot))?;
        state.table.release(self.key, wakeups);
        self.is_released = true;
        Some(Some(answer))
    }
}

#[inline]
fn take_reply(slot: &mut Slot) -> Result<Reply> {
    match slot.answer.take_if(|answer| answer.is_ok()) {
        Some(reply) => reply,
        None => Err(slot
            .error()
            .unwrap_or_else(|| Error::new(Code::Invalid, "the reply has been taken"))),
    }
}
