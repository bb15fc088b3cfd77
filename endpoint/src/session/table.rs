//! The state of a session and of its requests.
//!
//! Every event goes through the state machines, and this carries out their effects. It does no
//! I/O and reads no clock; whom to wake is left in the [`Wakeups`] that the caller passes.

use std::sync::Arc;
use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_wire::frame::{RequestId, Shutdown};
use ringport_wire::{Code, Error, Result};

use super::outflow::Lane;
use super::{Inflow, Outflow, StopFlags, StopSignal};
use crate::state::{RequestEffect, RequestEvent, RequestState};
use crate::state::{SessionEffect, SessionEvent, SessionState};

#[derive(Debug)]
pub(crate) struct Table {
    state: SessionState,
    /// By the slot in the request's id. It grows to the highest slot that the client has used.
    slots: Vec<Entry>,
    max_requests: usize,
    /// Sub-channels that have been opened and not freed.
    sub_channels: usize,
    /// There has been a forceful shutdown.
    is_forced: bool,
    worker: Waker,
}

/// One request. What only streams and waits need is in `extras`, so a plain call allocates nothing.
#[derive(Debug)]
struct Entry {
    id: RequestId,
    state: RequestState,
    service: u16,
    flags: StopFlags,
    /// The client completed the sub-channel before the service opened it.
    completed_early: bool,
    /// The request is cancelled, or the caller of the handler that made it has gone.
    is_abandoned: bool,
    extras: Option<Box<EntryExtras>>,
}

#[derive(Debug, Default)]
struct EntryExtras {
    signal: Option<Arc<StopSignal>>,
    inflow: Option<Arc<Inflow>>,
    outflow: Option<Arc<Outflow>>,
    /// The memory of a closed sub-channel, kept until the client has read it.
    lane: Option<Lane>,
    /// A waker for each running call that the handler has made, to fire if the request is abandoned.
    nested_calls: Vec<Waker>,
}

impl Entry {
    const NIL: Self = Self {
        id: RequestId(0),
        state: RequestState::Nil,
        service: 0,
        flags: StopFlags::NONE,
        completed_early: false,
        is_abandoned: false,
        extras: None,
    };

    #[inline]
    fn is_live(&self) -> bool {
        !matches!(self.state, RequestState::Nil | RequestState::Finished)
    }

    fn extras(&mut self) -> &mut EntryExtras {
        self.extras.get_or_insert_default()
    }

    fn raise(&mut self, flags: StopFlags, wakeups: &mut Wakeups) {
        self.flags = self.flags.with(flags);
        if let Some(signal) = self.extras.as_ref().and_then(|extras| extras.signal.as_ref()) {
            signal.raise(flags, wakeups);
        }
    }

    fn abandon(&mut self, wakeups: &mut Wakeups) {
        if std::mem::replace(&mut self.is_abandoned, true) {
            return;
        }
        if let Some(extras) = &self.extras {
            extras.nested_calls.iter().for_each(|waker| wakeups.push(waker.clone()));
        }
    }

    /// Wakes whatever waits on the request's behalf, with `cause` for those who read or write.
    #[inline]
    fn interrupt(&mut self, cause: fn() -> Error, wakeups: &mut Wakeups) {
        let Some(extras) = &self.extras else { return };
        if let Some(signal) = &extras.signal {
            signal.raise(StopFlags::CANCELLED, wakeups);
        }
        if let Some(inflow) = &extras.inflow {
            inflow.stop(cause(), wakeups);
        }
        if let Some(outflow) = &extras.outflow {
            outflow.stop(cause(), wakeups);
        }
    }
}

impl Table {
    /// A session that has just connected. `worker` is woken when the session has a notice to send,
    /// is forced to end, or has shut down.
    pub(crate) fn new(max_requests: usize, worker: Waker) -> Self {
        let (state, slots) = (SessionState::Vacant, Vec::new());
        let mut table =
            Self { state, slots, max_requests, sub_channels: 0, is_forced: false, worker };
        table.advance(SessionEvent::Connect);
        table
    }

    #[inline]
    pub(crate) fn state(&self) -> SessionState {
        self.state
    }

    pub(crate) fn wake_worker(&self, wakeups: &mut Wakeups) {
        wakeups.push(self.worker.clone());
    }

    pub(crate) fn is_forced(&self) -> bool {
        self.is_forced
    }

    /// Whether nothing runs and nothing waits to be read.
    pub(crate) fn is_quiet(&self) -> bool {
        self.state == SessionState::Idle && self.sub_channels == 0
    }

    /// The unfinished requests: id, service, state, and whether each is cancelled.
    pub(crate) fn requests(&self) -> impl Iterator<Item = (RequestId, u16, RequestState, bool)> {
        let live = self.slots.iter().filter(|entry| entry.is_live());
        live.map(|entry| (entry.id, entry.service, entry.state, entry.flags.is_cancelled()))
    }

    /// A request arrived. Returns whether to run it; if not, the session is closed.
    #[inline]
    pub(crate) fn admit(&mut self, id: RequestId, service: u16) -> Result<bool> {
        if id.slot() >= self.slots.len() && id.slot() < self.max_requests {
            self.slots.resize_with(id.slot() + 1, || Entry::NIL);
        }
        if self.slots.get(id.slot()).is_none_or(Entry::is_live) {
            return Err(Error::protocol("a request's slot is in use or over the limit"));
        }
        if self.advance(SessionEvent::Request) != [SessionEffect::Admit] {
            return Ok(false);
        }
        self.slots[id.slot()] = Entry { id, service, ..Entry::NIL };
        self.apply(id.slot(), RequestEvent::Start, &mut Wakeups::default());
        Ok(true)
    }

    /// The service answered.
    #[inline]
    pub(crate) fn answer(&mut self, id: RequestId, wakeups: &mut Wakeups) {
        self.apply(id.slot(), RequestEvent::Answer, wakeups);
        let effects = self.advance(SessionEvent::Response);
        self.carry_out(effects, wakeups);
    }

    /// The service opened its sub-channel.
    pub(crate) fn open(&mut self, id: RequestId, outflow: Arc<Outflow>, wakeups: &mut Wakeups) {
        let entry = &mut self.slots[id.slot()];
        if entry.flags.is_cancelled() {
            outflow.stop(Error::cancelled(), wakeups);
        }
        entry.extras().outflow = Some(outflow);
        let completed_early = entry.completed_early;
        self.sub_channels += 1;
        self.apply(id.slot(), RequestEvent::Open, wakeups);
        if completed_early {
            self.apply(id.slot(), RequestEvent::Complete, wakeups);
        }
    }

    /// The service closed its sub-channel, whose memory is `lane`.
    pub(crate) fn close(&mut self, id: RequestId, lane: Option<Lane>, wakeups: &mut Wakeups) {
        self.slots[id.slot()].extras().lane = lane;
        self.apply(id.slot(), RequestEvent::Close, wakeups);
    }

    /// A cancel or a completion from the client. One for an id that has finished does nothing,
    /// even if its slot is in use again.
    pub(crate) fn notify(&mut self, id: RequestId, event: RequestEvent, wakeups: &mut Wakeups) {
        if self.find(id).is_some() {
            self.apply(id.slot(), event, wakeups);
        }
    }

    /// Marks the request as one whose original caller has gone. The calls that its handler has made
    /// are told, and the handler is not.
    pub(crate) fn abandon(&mut self, id: RequestId, wakeups: &mut Wakeups) {
        if let Some(entry) = self.find_mut(id) {
            entry.abandon(wakeups);
        }
    }

    pub(crate) fn is_abandoned(&self, id: RequestId) -> bool {
        self.find(id).is_some_and(|entry| entry.is_abandoned)
    }

    /// Has `waker` fire when the request is abandoned, or now if it has been.
    pub(crate) fn watch_abandonment(
        &mut self,
        id: RequestId,
        waker: &Waker,
        wakeups: &mut Wakeups,
    ) {
        let Some(entry) = self.find_mut(id) else { return };
        entry.extras().nested_calls.push(waker.clone());
        if entry.is_abandoned {
            wakeups.push(waker.clone());
        }
    }

    /// Whether any of the session's handlers has a call of its own running.
    pub(crate) fn has_nested_calls(&self) -> bool {
        let mut extras = self.slots.iter().filter_map(|entry| entry.extras.as_ref());
        extras.any(|extras| !extras.nested_calls.is_empty())
    }

    pub(crate) fn unwatch_abandonment(&mut self, id: RequestId, waker: &Waker) {
        if let Some(extras) = self.find_mut(id).and_then(|entry| entry.extras.as_mut()) {
            extras.nested_calls.retain(|known| known.data() != waker.data());
        }
    }

    pub(crate) fn shut_down(&mut self, mode: Shutdown, wakeups: &mut Wakeups) {
        let effects = self.advance(SessionEvent::Shutdown(mode));
        self.carry_out(effects, wakeups);
    }

    /// The collector's visit. Returns whether the session is to be freed.
    pub(crate) fn collect(&mut self) -> bool {
        let unread = self.sub_channels > 0;
        let is_free = self.advance(SessionEvent::Collect { unread }) == [SessionEffect::Free];
        if is_free {
            self.slots = Vec::new();
            self.worker = Waker::noop().clone();
        }
        is_free
    }

    /// The flags of a request that has not been answered.
    pub(crate) fn flags(&self, id: RequestId) -> StopFlags {
        self.slots[id.slot()].flags
    }

    /// The flags of a request that has not been answered, in a form that can be waited on.
    pub(crate) fn signal(&mut self, id: RequestId) -> Arc<StopSignal> {
        let entry = &mut self.slots[id.slot()];
        let flags = entry.flags;
        Arc::clone(entry.extras().signal.get_or_insert_with(|| StopSignal::new(flags)))
    }

    /// Gives a request that has just been admitted its upload.
    pub(crate) fn attach(&mut self, id: RequestId, inflow: Arc<Inflow>, wakeups: &mut Wakeups) {
        let entry = &mut self.slots[id.slot()];
        if entry.flags.is_cancelled() {
            inflow.stop(Error::cancelled(), wakeups);
        }
        entry.extras().inflow = Some(inflow);
    }

    pub(crate) fn inflow(&self, id: RequestId) -> Option<&Inflow> {
        self.find(id)?.extras.as_ref()?.inflow.as_deref()
    }

    /// Whether `inflow` belongs to the request `id`, and that has not been answered.
    pub(crate) fn is_uploading(&self, id: RequestId, inflow: &Inflow) -> bool {
        self.inflow(id).is_some_and(|current| std::ptr::eq(current, inflow)) && self.is_running(id)
    }

    /// Whether the request has arrived and has not been answered.
    pub(crate) fn is_running(&self, id: RequestId) -> bool {
        self.find(id).is_some_and(|entry| entry.state != RequestState::AnsweredUnread)
    }

    pub(crate) fn outflow(&self, id: RequestId) -> Option<&Outflow> {
        self.find(id)?.extras.as_ref()?.outflow.as_deref()
    }

    fn find(&self, id: RequestId) -> Option<&Entry> {
        self.slots.get(id.slot()).filter(|entry| entry.id == id && entry.is_live())
    }

    fn find_mut(&mut self, id: RequestId) -> Option<&mut Entry> {
        self.slots.get_mut(id.slot()).filter(|entry| entry.id == id && entry.is_live())
    }

    #[inline]
    fn advance(&mut self, event: SessionEvent) -> &'static [SessionEffect] {
        let (state, effects) = self.state.on(event).expect("the session's event cannot happen");
        self.state = state;
        effects
    }

    #[inline]
    fn carry_out(&mut self, effects: &[SessionEffect], wakeups: &mut Wakeups) {
        for effect in effects {
            self.carry_out_one(*effect, wakeups);
        }
    }

    #[inline(never)]
    fn carry_out_one(&mut self, effect: SessionEffect, wakeups: &mut Wakeups) {
        match effect {
            SessionEffect::AnnounceClosing => {
                self.slots.iter_mut().for_each(|entry| entry.raise(StopFlags::CLOSING, wakeups));
            }
            SessionEffect::CancelAll if !self.is_forced => {
                self.is_forced = true;
                for slot in 0..self.slots.len() {
                    self.apply(slot, RequestEvent::Cancel, wakeups);
                    self.apply(slot, RequestEvent::Complete, wakeups);
                }
                wakeups.push(self.worker.clone());
            }
            SessionEffect::ReleaseThread => wakeups.push(self.worker.clone()),
            // A second `CancelAll` has nothing to do. The caller, who has the link, does the others.
            SessionEffect::CancelAll
            | SessionEffect::Admit
            | SessionEffect::Refuse
            | SessionEffect::Free => {}
        }
    }

    #[inline(always)]
    fn apply(&mut self, slot: usize, event: RequestEvent, wakeups: &mut Wakeups) {
        let entry = &mut self.slots[slot];
        let (state, effects) = entry.state.on(event).expect("the request's event cannot happen");
        entry.state = state;
        for effect in effects {
            match effect {
                RequestEffect::FreeResponse => entry.interrupt(answered, wakeups),
                RequestEffect::SignalCancel => {
                    entry.abandon(wakeups);
                    entry.raise(StopFlags::CANCELLED, wakeups);
                    entry.interrupt(Error::cancelled, wakeups);
                }
                RequestEffect::DeferComplete => entry.completed_early = true,
                RequestEffect::StopWriters => {
                    let cause = match event {
                        RequestEvent::Close => "the sub-channel has been closed",
                        _ => "the client wants no more records",
                    };
                    if let Some(outflow) = &entry.extras().outflow {
                        outflow.stop(Error::new(Code::StreamClosed, cause), wakeups);
                    }
                }
                RequestEffect::FreeSubChannel => {
                    let extras = entry.extras();
                    (extras.outflow, extras.lane) = (None, None);
                    self.sub_channels -= 1;
                }
            }
        }
        if state == RequestState::Finished {
            entry.extras = None;
        }
    }
}

fn answered() -> Error {
    Error::new(Code::StreamClosed, "the request has been answered")
}
