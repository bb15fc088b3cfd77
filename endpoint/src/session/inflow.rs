//! The receiving side of an upload: its window, and the records that wait for the handler.

use std::collections::VecDeque;
use std::mem;
use std::sync::{Arc, Mutex};
use std::task::Waker;

use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_wire::batch::Received;
use ringport_wire::flow::{self, Window};
use ringport_wire::{Code, Error, Result};

use super::{Budget, Charge};

/// Records that have arrived and not been read.
#[derive(Debug)]
pub(crate) struct Inflow(Mutex<State>);

#[derive(Debug)]
struct State {
    records: VecDeque<Received>,
    charge: Charge,
    /// The client's window, as it must be if the client keeps to it.
    window: Window,
    /// How the stream ended. Records that came before are read first.
    end: Option<Result<()>>,
    reader: Waiters,
}

impl Inflow {
    /// An upload with a window of `window` bytes, whose records are charged to `budget`.
    pub(crate) fn new(window: u32, budget: &Arc<Budget>) -> Self {
        let (records, end, reader) = Default::default();
        let (charge, window) = (budget.empty_charge(), Window::new(window));
        Self(Mutex::new(State { records, charge, window, end, reader }))
    }

    /// Takes a record from the client. The `backlog` bytes in the session's outbox count against
    /// its memory too.
    pub(crate) fn push(
        &self,
        record: Received,
        backlog: usize,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        let state = &mut *lock(&self.0);
        if state.end.is_some() {
            return Ok(());
        }
        if !state.window.is_open() {
            return Err(Error::protocol("a record beyond the stream's window"));
        }
        state.window.spend(record.size());
        match state.charge.grow(flow::cost(record.size()) as usize, backlog) {
            Ok(()) => state.records.push_back(record),
            Err(refusal) => state.end = Some(Err(refusal)),
        }
        wakeups.take(&mut state.reader);
        Ok(())
    }

    /// The client ended the stream: by finishing it if `is_whole`, and otherwise by giving it up.
    pub(crate) fn end(&self, is_whole: bool, wakeups: &mut Wakeups) {
        let abandoned = || Error::new(Code::StreamClosed, "the client abandoned its upload");
        self.close(if is_whole { Ok(()) } else { Err(abandoned()) }, wakeups);
    }

    /// Ends the stream with `cause`, unless it has ended.
    pub(crate) fn stop(&self, cause: Error, wakeups: &mut Wakeups) {
        self.close(Err(cause), wakeups);
    }

    fn close(&self, end: Result<()>, wakeups: &mut Wakeups) {
        let state = &mut *lock(&self.0);
        state.end.get_or_insert(end);
        wakeups.take(&mut state.reader);
    }

    /// The next record or the end of the stream. If neither has come, `waker` fires when one does.
    pub(crate) fn poll(&self, waker: Option<&Waker>) -> Option<Result<Option<Received>>> {
        let state = &mut *lock(&self.0);
        if let Some(record) = state.records.pop_front() {
            state.charge.shrink(flow::cost(record.size()) as usize);
            return Some(Ok(Some(record)));
        }
        if state.end.is_none() {
            state.reader.register(waker);
        }
        state.end.clone().map(|end| end.map(|()| None))
    }

    /// Reopens `amount` of the window. Returns whether to send the client that credit, which is
    /// not so once the stream has ended.
    pub(crate) fn refund(&self, amount: u32) -> bool {
        let mut state = lock(&self.0);
        state.end.is_none() && state.window.refund(amount).is_ok()
    }

    /// Drops the unread records and any that come later, and gives their memory back to `budget`.
    /// Returns whether the client had finished the upload.
    pub(crate) fn discard(&self, budget: &Arc<Budget>) -> bool {
        let mut state = lock(&self.0);
        let unread = mem::take(&mut state.records);
        state.charge = budget.empty_charge();
        let is_finished = matches!(state.end.get_or_insert(Err(Error::cancelled())), Ok(()));
        drop((state, unread));
        is_finished
    }
}
