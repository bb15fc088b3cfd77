//! A caller's wait: its [turns](wait_in_turn) at the link, and what it does as the leader.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::ptr;
use std::sync::MutexGuard;

use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::wait::{Check, PollProgress, SharedReader, Turns, wait_in_turn};
use ringport_wire::frame::{Header, Kind};
use ringport_wire::inbox::Step;
use ringport_wire::link::WaitFor;
use ringport_wire::{Bytes, Code, Deadline, Error, Result};

use super::reader::Reader;
use super::{Session, State};

/// Records delivered under one hold of the table.
const BATCH: usize = 128;
/// Frames between looks at the clock, for a leader who is kept busy with other callers' frames.
const FRAMES_PER_LOOK: u32 = 256;

thread_local! {
    /// The session that this thread leads. The wakers that it fires meanwhile may run users' code.
    static LED_SESSION: Cell<*const Session> = const { Cell::new(ptr::null()) };
}

/// Restores the earlier value of [`LED_SESSION`] when it is dropped.
struct RestoreLedSession(*const Session);

impl Drop for RestoreLedSession {
    fn drop(&mut self) {
        LED_SESSION.set(self.0);
    }
}

/// What a leader does when the link is empty.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Pause<'a> {
    /// Waits, up to this deadline.
    Until(Deadline),
    /// Stays awake for a moment at most. This is for a future's `poll`.
    Poll(&'a Cell<PollProgress>),
    /// Reads the socket without waiting, because an event loop has found it ready.
    Event,
    /// Like `Event`, for the keeper of a client that reconnects. If there is an event loop, it is
    /// woken for the frames that the keeper reads.
    Keeper,
    /// Does not wait. A [reactor](super::reactor) is told of the next frame.
    None,
}

/// A caller, as one of those who share the reader.
struct Caller<'a>(&'a Session, Pause<'a>);

impl SharedReader for Caller<'_> {
    type Reader = Box<Reader>;
    type State = State;

    #[inline]
    fn update<T>(&self, change: impl FnOnce(&mut State, &mut Wakeups) -> T) -> T {
        self.0.with_state(change)
    }

    #[inline]
    fn take_reader(&self, state: &mut State) -> Option<Box<Reader>> {
        state.take_reader()
    }

    #[inline]
    fn lead<T>(
        &self,
        reader: Box<Reader>,
        _: Deadline,
        check: &mut impl Check<State, T>,
    ) -> ControlFlow<Option<T>> {
        ControlFlow::Break(self.0.lead(reader, self.1, check))
    }
}

impl Session {
    /// Reads the link, or lets another thread do so, until `check` gives a value. Returns `None`
    /// if `pause` runs out first, or it would wait for itself. `check` must give a value once the
    /// session has ended.
    #[inline]
    pub(crate) fn wait<T>(&self, pause: Pause<'_>, check: impl Check<State, T>) -> Option<T> {
        let deadline = match pause {
            Pause::Until(deadline) if !self.is_led_by_this_thread() => deadline,
            _ => Deadline::Now,
        };
        wait_in_turn(&Caller(self, pause), deadline, check)
    }

    /// Why a wait until `deadline` gave nothing.
    pub(crate) fn missed(&self, deadline: Deadline) -> Error {
        if deadline == Deadline::Now || !self.is_led_by_this_thread() {
            return deadline.missed();
        }
        let message = "this thread reads the session's link, so it cannot wait for the session; \
            wait on another thread";
        Error::new(Code::WouldDeadlock, message)
    }

    fn is_led_by_this_thread(&self) -> bool {
        ptr::eq(LED_SESSION.get(), self)
    }

    #[inline]
    fn lead<T>(
        &self,
        mut reader: Box<Reader>,
        pause: Pause<'_>,
        check: &mut impl Check<State, T>,
    ) -> Option<T> {
        let leading = RestoreLedSession(LED_SESSION.replace(self));
        if matches!(pause, Pause::Event | Pause::Keeper) {
            reader.inbox.link().disarm(true);
        }
        let (mut has_paused, mut frames) = (false, 0u32);
        loop {
            let had_backlog = self.outbox.has_backlog();
            if had_backlog {
                self.outbox.lock().flush();
            }
            let mut body = Bytes::new();
            let step = reader.inbox.step(&mut body);
            let is_empty = matches!(step, Ok(Step::Empty));
            frames = frames.wrapping_add(1);

            // The first look at an empty link changes nothing, so the check can be left out.
            if !is_empty || has_paused || had_backlog {
                let is_time_to_look =
                    if is_empty { has_paused } else { frames.is_multiple_of(FRAMES_PER_LOOK) };
                let has_run_out = is_time_to_look && pause.has_run_out();
                let mut wakeups = Wakeups::default();
                let mut state = lock(&self.state);
                let delivered = match step {
                    Ok(Step::Whole(header)) => {
                        self.deliver(&mut reader, header, body, &mut state, &mut wakeups, pause)
                    }
                    other => other.map(drop),
                };
                if let Err(cause) = delivered {
                    drop(state);
                    self.fail(cause);
                    return check(&mut lock(&self.state), None, &mut wakeups);
                }
                let value = check(&mut state, None, &mut wakeups);
                if value.is_some() || has_run_out {
                    self.release_reader(reader, state, &mut wakeups);
                    // Those who are woken now may wait, since the reader is free.
                    drop(leading);
                    return value;
                }
            }
            if is_empty {
                has_paused = true;
                if let Err(cause) = self.pause(&mut reader, pause) {
                    self.fail(cause);
                    return self.with_state(|state, wakeups| check(state, None, wakeups));
                }
            }
        }
    }

    #[inline]
    fn pause(&self, reader: &mut Reader, pause: Pause<'_>) -> Result<()> {
        let link = reader.inbox.link();
        match pause {
            Pause::Until(deadline) => {
                if self.notifier.get().is_some() {
                    reader.waiter.keep_socket_empty();
                }
                if let Some(notifier) = self.notifier.get().filter(|_| link.is_busy()) {
                    // The socket may stay unread for a while, and would keep the loop turning.
                    notifier.set_interest(WaitFor::Waker);
                }
                return reader.waiter.wait(link, self.outbox.wants_room(), deadline);
            }
            Pause::Poll(progress) => progress.update(|mut progress| {
                reader.waiter.poll(link, &mut progress);
                progress
            }),
            Pause::Keeper => {
                // This empties the socket, and is how its end is noticed.
                link.arm(false);
                link.disarm(false);
            }
            Pause::Event | Pause::None => {}
        }
        Ok(())
    }

    /// Delivers a frame and, if it is a record, those that have arrived behind it.
    #[inline]
    fn deliver(
        &self,
        reader: &mut Reader,
        mut header: Header,
        mut body: Bytes,
        state: &mut State,
        wakeups: &mut Wakeups,
        pause: Pause<'_>,
    ) -> Result<()> {
        if let Some(notifier) = self.notifier.get().filter(|_| !matches!(pause, Pause::Event)) {
            wakeups.push(notifier.waker());
        }
        for count in 1.. {
            reader.deliver(header, std::mem::take(&mut body), &mut state.table, wakeups)?;
            if !matches!(header.kind, Kind::Record | Kind::Placed) || count == BATCH {
                break;
            }
            let Step::Whole(next) = reader.inbox.step(&mut body)? else { break };
            header = next;
        }
        Ok(())
    }

    /// Ends a turn as the leader: arms the link for an event loop or a reactor, puts the reader
    /// back and wakes a follower to take over.
    #[inline(always)]
    pub(super) fn release_reader(
        &self,
        mut reader: Box<Reader>,
        mut state: MutexGuard<'_, State>,
        wakeups: &mut Wakeups,
    ) {
        if let Some(notifier) = self.notifier.get() {
            notifier.arm(reader.inbox.link(), self.outbox.wants_room());
        }
        if let State { reactor: Some(reactor), table, .. } = &mut *state {
            reactor.arm(reader.inbox.link(), table.has_waiters(), wakeups);
        }
        state.turns.reader = Some(reader);
        state.turns.offer_lead(wakeups);
    }
}

impl State {
    /// Takes the reader to lead with, unless somebody leads.
    #[inline]
    pub(super) fn take_reader(&mut self) -> Option<Box<Reader>> {
        let mut reader = self.turns.reader.take()?;
        if let Some(reactor) = &mut self.reactor {
            reactor.disarm(reader.inbox.link());
            reader.waiter.keep_socket_empty();
        }
        Some(reader)
    }
}

impl AsMut<Turns<Box<Reader>>> for State {
    #[inline]
    fn as_mut(&mut self) -> &mut Turns<Box<Reader>> {
        &mut self.turns
    }
}

impl Pause<'_> {
    fn has_run_out(self) -> bool {
        !matches!(self, Self::Until(deadline) if !deadline.has_passed())
    }
}
