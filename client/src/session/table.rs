//! The client's requests, and what has arrived for each. It does no I/O and reads no clock.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use ringport_common::sync::{Waiters, Wakeups};
use ringport_ipc::lane::LaneReader;
use ringport_wire::batch::Received;
use ringport_wire::flow::Window;
use ringport_wire::frame::{Notice, RequestId};
use ringport_wire::limits::Terms;
use ringport_wire::metadata::AnswerMetadata;
use ringport_wire::{Code, Error, Result};

use super::admission::{Admission, Demand, Load, WaitStatus};
use super::status::SessionStatus;
use crate::Reply;

/// Generations start so near the top that every session crosses the wrap.
const FIRST_GENERATION: u16 = u16::MAX - 3;

/// Names a request for as long as the session lasts, which its id on the wire does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RequestKey {
    pub(crate) id: RequestId,
    serial: u64,
}

#[derive(Debug)]
pub(crate) struct Table {
    terms: Terms,
    slots: Vec<Slot>,
    /// The indexes of the free slots. The last one freed is used first, which keeps both sides'
    /// tables small and in cache.
    free: Vec<u16>,
    last_serial: u64,
    pub(super) admission: Admission,
    /// Slots in which somebody has left a waker.
    slots_with_waiters: usize,
    /// Requests that the server has not answered, those of callers who have gone included.
    pub(super) unanswered: usize,
    status: Arc<SessionStatus>,
    /// This side has asked for a shutdown.
    pub(crate) is_closing: bool,
    /// Why the session ended. It is the outcome of every request that has no answer.
    end: Option<Error>,
    end_waiters: Waiters,
}

/// A slot is free again once the server has answered and the caller has let go.
#[derive(Debug)]
pub(crate) struct Slot {
    key: RequestKey,
    generation: u16,
    is_held: bool,
    is_cancelled: bool,
    /// The link has ended without the server getting the request. A slot is never used again after that.
    is_unsent: bool,
    /// See [`Demand::is_plain_call`].
    is_plain_call: bool,
    load: Load,
    /// The request has failed on this side, so whatever else arrives for it is too late.
    pub(crate) failure: Option<Error>,
    pub(crate) is_answered: bool,
    /// The answer, until the caller takes it. An error stays.
    pub(crate) answer: Option<Result<Reply>>,
    /// The headers and trailers that have come. The answer gets a copy.
    pub(crate) metadata: Option<Box<AnswerMetadata>>,
    /// Present once the server has shown that it opened a sub-channel.
    pub(crate) stream: Option<Box<Stream>>,
    /// The caller wants no more records.
    pub(crate) is_completed: bool,
    /// The next wait for a record is to end at once.
    pub(crate) is_interrupted: bool,
    /// The server has given credit for the upload, and so has not refused the request.
    pub(crate) is_admitted: bool,
    /// The upload's window, while the server takes records.
    pub(crate) upload: Option<Window>,
    waiters: Waiters,
}

#[derive(Debug, Default)]
pub(crate) struct Stream {
    pub(crate) records: VecDeque<Record>,
    pub(crate) lane: Option<Arc<LaneReader>>,
    pub(crate) end: Option<End>,
}

#[derive(Debug)]
pub(crate) enum Record {
    /// One record, or a batch.
    Copied(Received),
    Placed(Range<usize>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Whole,
    Aborted,
}

impl Table {
    pub(super) fn new(terms: Terms, admission: Admission, status: Arc<SessionStatus>) -> Self {
        let (slots, free, last_serial, slots_with_waiters, is_closing, end, end_waiters) =
            Default::default();
        Self {
            terms,
            slots,
            free,
            last_serial,
            admission,
            slots_with_waiters,
            unanswered: 0,
            status,
            is_closing,
            end,
            end_waiters,
        }
    }

    /// Takes a slot for a new request, or gives `None` if that has to wait for running ones.
    #[inline(always)]
    pub(super) fn start(
        &mut self,
        demand: &Demand,
        wait_status: WaitStatus,
    ) -> Option<Result<RequestKey>> {
        if self.end.is_some() || self.is_closing {
            return Some(Err(self.end.clone().unwrap_or_else(Error::session_closed)));
        }
        if !demand.load.is_zero() && !self.admission.admits(demand.load, wait_status) {
            self.admission.note_blocked_request();
            return None;
        }
        let index = match self.free.pop().map(Ok).or_else(|| self.grow(demand))? {
            Ok(index) => index,
            Err(full) => return Some(Err(full)),
        };
        self.last_serial += 1;
        let slot = &mut self.slots[usize::from(index)];
        slot.generation = slot.generation.wrapping_add(1);
        slot.key =
            RequestKey { id: RequestId::new(index, slot.generation), serial: self.last_serial };
        (slot.is_held, slot.is_interrupted, slot.is_admitted) = (true, false, false);
        self.unanswered += 1;
        (slot.is_answered, slot.is_cancelled, slot.is_completed) = (false, false, false);
        slot.upload = demand.has_upload.then(|| Window::new(self.terms.stream_window));
        slot.is_plain_call = demand.is_plain_call;
        if !demand.load.is_zero() {
            slot.load = demand.load;
            self.admission.add(demand.load);
        }
        Some(Ok(slot.key))
    }

    #[cold]
    fn grow(&mut self, demand: &Demand) -> Option<Result<u16>> {
        let (index, limit) = (self.slots.len(), self.terms.max_requests);
        if index == limit as usize {
            // A caller who submits may hold the other slots, and has to be told to end some.
            let is_submitted = |slot: &Slot| slot.is_held && !slot.is_plain_call;
            if self.slots.iter().any(|slot| slot.is_plain_call)
                && (demand.is_plain_call || !self.slots.iter().any(is_submitted))
            {
                self.admission.note_blocked_request();
                return None;
            }
            let cause =
                format!("{limit} requests are in flight, which is the server's max_requests");
            return Some(Err(Error::new(Code::Busy, cause)));
        }
        self.slots.push(Slot {
            key: RequestKey { id: RequestId::default(), serial: 0 },
            generation: FIRST_GENERATION,
            is_held: false,
            is_cancelled: false,
            is_unsent: false,
            is_plain_call: false,
            load: Load::default(),
            failure: None,
            is_answered: true,
            answer: None,
            metadata: None,
            stream: None,
            is_completed: false,
            is_interrupted: false,
            is_admitted: false,
            upload: None,
            waiters: Waiters::default(),
        });
        Some(Ok(index as u16))
    }

    /// The slot of a request that its caller has not released.
    #[inline]
    pub(crate) fn slot(&mut self, key: RequestKey) -> &mut Slot {
        &mut self.slots[key.id.slot()]
    }

    /// The slot of a request, or `None` if its caller has released it.
    pub(crate) fn find(&mut self, key: RequestKey) -> Option<&mut Slot> {
        Some(self.slot(key)).filter(|slot| slot.key == key && slot.is_held)
    }

    /// Gives up the caller's hold on a slot. Whatever the caller has to send about the request must
    /// have been sent.
    #[inline]
    pub(crate) fn release(&mut self, key: RequestKey, wakeups: &mut Wakeups) {
        let slot = &mut self.slots[key.id.slot()];
        (slot.is_held, slot.is_plain_call, slot.is_completed) = (false, false, true);
        (slot.answer, slot.stream, slot.upload, slot.failure) = (None, None, None, None);
        slot.metadata = None;
        if slot.is_answered {
            self.admission.make_room(&mut slot.load, wakeups);
            self.free.push(key.id.slot() as u16);
        }
        self.wake(key.id, wakeups);
    }

    /// Has `waker` fire when something arrives for the request.
    #[inline]
    pub(crate) fn register_waker(&mut self, key: RequestKey, waker: Option<&Waker>) {
        let waiters = &mut self.slots[key.id.slot()].waiters;
        self.slots_with_waiters += usize::from(waker.is_some() && waiters.is_empty());
        waiters.register(waker);
    }

    /// Whether a waker is waiting for something to be read from the link.
    pub(crate) fn has_waiters(&self) -> bool {
        self.slots_with_waiters > 0 || !self.end_waiters.is_empty() || self.admission.has_waiters()
    }

    /// Applies what the server sent about the request `id`.
    #[inline]
    pub(crate) fn deliver<T>(
        &mut self,
        id: RequestId,
        wakeups: &mut Wakeups,
        change: impl FnOnce(&mut Slot) -> T,
    ) -> Result<T> {
        let slot =
            self.slots.get_mut(id.slot()).filter(|slot| slot.key.id == id && !slot.is_answered);
        let slot =
            slot.ok_or_else(|| Error::protocol("a frame for a request that is not running"))?;
        let outcome = change(slot);
        if slot.is_answered {
            self.unanswered -= 1;
            self.admission.make_room(&mut slot.load, wakeups);
        }
        if slot.is_answered && !slot.is_held {
            (slot.answer, slot.metadata) = (None, None);
            self.free.push(id.slot() as u16);
        }
        self.wake(id, wakeups);
        Ok(outcome)
    }

    /// Takes off the load of a request that is still running, whose body and blobs the server has
    /// freed.
    pub(super) fn release_load(&mut self, id: RequestId, wakeups: &mut Wakeups) -> Result<()> {
        let mut load = self.deliver(id, wakeups, |slot| std::mem::take(&mut slot.load))?;
        self.admission.make_room(&mut load, wakeups);
        Ok(())
    }

    pub(super) fn note(&self, notice: Notice, wakeups: &mut Wakeups) {
        self.status.note(notice, wakeups);
    }

    /// Ends the session, and fails every request that has no answer. The first `cause` stands.
    /// `not_run` lists the requests that the server has not seen.
    pub(crate) fn finish(&mut self, cause: Error, not_run: &[RequestId], wakeups: &mut Wakeups) {
        let cause = self.end.get_or_insert(cause);
        self.status.note_end(wakeups);
        self.unanswered = 0;
        for id in not_run {
            if let Some(slot) = self.slots.get_mut(id.slot()).filter(|slot| slot.key.id == *id) {
                slot.is_unsent = true;
            }
        }
        for slot in &mut self.slots {
            if !slot.is_answered {
                let may_have_run = cause.may_have_run() && !slot.is_unsent;
                slot.set_answer(Err(cause.clone().with_may_have_run(may_have_run)));
            }
        }
        self.wake_all(wakeups);
    }

    /// Wakes everybody who has left a waker.
    pub(crate) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        self.slots.iter_mut().for_each(|slot| wakeups.take(&mut slot.waiters));
        wakeups.take(&mut self.end_waiters);
        self.admission.wake_all(wakeups);
        self.slots_with_waiters = 0;
    }

    /// Why the session ended. If it has not, `waker` fires when it does.
    pub(crate) fn end(&mut self, waker: Option<&Waker>) -> Option<&Error> {
        self.end_waiters.register(waker.filter(|_| self.end.is_none()));
        self.end.as_ref()
    }

    /// Wakes those who wait for the request `id`.
    #[inline]
    pub(crate) fn wake(&mut self, id: RequestId, wakeups: &mut Wakeups) {
        let waiters = &mut self.slots[id.slot()].waiters;
        self.slots_with_waiters -= usize::from(!waiters.is_empty());
        wakeups.take(waiters);
    }
}

impl Slot {
    #[inline]
    pub(crate) fn set_answer(&mut self, mut answer: Result<Reply>) {
        if let Some(metadata) = self.metadata.clone() {
            answer = match answer {
                Ok(reply) => Ok(Reply { metadata: Some(metadata), ..reply }),
                Err(error) => Err(error.with_metadata(metadata)),
            };
        }
        (self.is_answered, self.answer, self.upload) = (true, Some(answer), None);
    }

    /// Whether the service has sent its headers or opened a sub-channel.
    pub(crate) fn has_begun_answer(&self) -> bool {
        self.stream.is_some() || self.metadata.as_ref().is_some_and(|it| it.headers.is_some())
    }

    /// Records that the request was not sent because the link has ended. If the session has failed
    /// the request already, that error is marked as not run.
    #[cold]
    pub(crate) fn mark_unsent(&mut self) {
        self.is_unsent = true;
        self.answer = self.answer.take().map(|answer| answer.map_err(Error::not_run));
    }

    /// Returns whether a cancel is worth sending, which is once and before the answer.
    pub(crate) fn cancel(&mut self) -> bool {
        !self.is_answered && !std::mem::replace(&mut self.is_cancelled, true)
    }

    /// The sub-channel, unless the caller wants nothing more from it.
    #[inline]
    pub(crate) fn open_stream(&mut self) -> Option<&mut Stream> {
        (!self.is_completed).then(|| &mut **self.stream.get_or_insert_default())
    }

    /// The error that the request has failed with, if it has.
    pub(crate) fn error(&self) -> Option<Error> {
        self.failure.clone().or_else(|| self.answer.as_ref()?.as_ref().err().cloned())
    }
}
