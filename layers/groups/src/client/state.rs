//! All that a client knows. It does no I/O and reads no clock.

use std::collections::BTreeMap;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use ringport_common::sync::{Waiters, Wakeups};
use ringport_wire::{Code, Error, Result};

use super::link::Link;
use super::mailbox::{Loan, Lookup, Mailbox};
use super::memberships::Memberships;
use super::reading::Reading;
use crate::limits::MAX_UNSENT;
use crate::protocol::{self, Action, Answer, Notice, Order, OrderId};

#[derive(Debug, Default)]
pub(super) struct State {
    pub(super) mailbox: Mailbox,
    link: Option<Link>,
    /// When and why the last attempt to connect failed, if it did.
    outage: Option<(Instant, Error)>,
    /// Those who wait for a link, or for room on it.
    callers: BTreeMap<OrderId, Waker>,
    /// The orders that have been sent: `Err` has the caller's waker until `Ok` has the outcome.
    asked: BTreeMap<OrderId, Result<Result<Answer>, Waker>>,
    last_number: u64,
    pub(super) memberships: Memberships,
    pub(super) reading: Reading,
    /// Why the link has ended, until the client's thread has dealt with that.
    pub(super) link_end: Option<Error>,
    /// How many of the thread's ticks in a row have found a caller waiting and the broker silent.
    silent_ticks: u32,
    /// Whether the thread is ticking, and when it means to sweep, so that it is woken only for more.
    pub(super) thread_plan: (bool, Option<Instant>),
    epoch: u64,
    pub(super) is_closed: bool,
    /// The client's thread, while it waits for a reason to connect, to sweep or to tick.
    pub(super) connector: Waiters,
    /// Those who have closed the client, and wait for its link to end.
    pub(super) close_waiters: Waiters,
}

impl State {
    /// A number that has not been used, for an order, a receiver or a link.
    pub(super) fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub(super) fn is_connected(&self) -> bool {
        self.link.is_some()
    }

    /// Whether the link `number` is the present one, and has not ended.
    pub(super) fn is_on(&self, number: u64) -> bool {
        self.link_end.is_none() && self.link.as_ref().is_some_and(|link| link.number == number)
    }

    /// [`Mailbox::poll`]. If there is no link, it also wakes the client's thread to connect.
    pub(super) fn poll_receive(
        &mut self,
        receiver: u64,
        names: &[&str],
        now: Instant,
        waker: &Waker,
        wakeups: &mut Wakeups,
    ) -> Result<Lookup> {
        if self.is_closed {
            return Err(closed());
        }
        if self.link.is_none() {
            wakeups.take(&mut self.connector);
        }
        self.mailbox.poll(receiver, names, now, waker)
    }

    pub(super) fn end_loan(&mut self, loan: Loan, is_received: bool, wakeups: &mut Wakeups) {
        match is_received {
            true => drop(self.mailbox.keep(loan)),
            false => self.mailbox.put_back(loan, wakeups),
        }
        // A close may be waiting for this.
        if let Some(link) = &mut self.link {
            wakeups.take(&mut link.send_loop);
        }
    }

    /// Sends an order once there is a link with room. It fails if an attempt to connect has failed
    /// since `started` for a lasting reason, or since `gives_up_at` for any reason.
    pub(super) fn ask(
        &mut self,
        ticket: OrderId,
        (action, body): (&Action, &[u8]),
        [started, gives_up_at]: [Instant; 2],
        waker: &Waker,
        wakeups: &mut Wakeups,
    ) -> Option<Result<()>> {
        self.callers.remove(&ticket);
        match (&mut self.link, &self.outage) {
            _ if self.is_closed => return Some(Err(closed())),
            // It has been failed while it waited for room.
            _ if self.asked.contains_key(&ticket) => return Some(Ok(())),
            (Some(link), _) if link.unsent < MAX_UNSENT => {
                return Some(protocol::check_body(body, link.max_item).map(|()| {
                    link.send(&Order::Ask { ticket, action: action.clone() }, body, wakeups);
                    self.asked.insert(ticket, Err(waker.clone()));
                }));
            }
            (None, Some((at, error)))
                if *at >= if is_transient(error) { gives_up_at } else { started } =>
            {
                return Some(Err(error.clone()));
            }
            _ => {}
        }
        self.callers.insert(ticket, waker.clone());
        wakeups.take(&mut self.connector);
        None
    }

    pub(super) fn answer(&mut self, ticket: OrderId, waker: &Waker) -> Option<Result<Answer>> {
        let outcome = self.asked.remove(&ticket)?.ok();
        if outcome.is_none() {
            self.asked.insert(ticket, Err(waker.clone()));
        }
        outcome
    }

    pub(super) fn forget(&mut self, ticket: OrderId) {
        self.callers.remove(&ticket);
        self.asked.remove(&ticket);
    }

    /// Passes the mailbox's orders on. Without a link they are dropped: a new one starts afresh.
    pub(super) fn forward(&mut self, wakeups: &mut Wakeups) {
        self.mailbox.limit_idle(|queue| self.memberships.has_member(queue));
        let Some(link) = &mut self.link else { return self.mailbox.orders.clear() };
        self.mailbox.orders.drain(..).for_each(|order| link.forward(order, wakeups));
        if self.mailbox.woken == 0 || self.is_closed {
            link.send_gathered(wakeups);
        }
    }

    /// Whether a caller is waiting for the broker's answer, or for room on the link.
    pub(super) fn awaits_broker(&self) -> bool {
        !self.callers.is_empty() || self.asked.values().any(Result::is_err)
    }

    /// Counts a tick, and fails the callers that wait if the broker has said nothing for more than `limit`
    /// ticks. Ticks are counted, and not time, since this process may itself have been stopped.
    pub(super) fn note_tick(&mut self, limit: u32, time: Duration, wakeups: &mut Wakeups) {
        self.silent_ticks = if self.awaits_broker() { self.silent_ticks + 1 } else { 0 };
        if self.silent_ticks > limit {
            self.silent_ticks = 0;
            let silent = Error::lost(format_args!("the broker has not answered for {time:?}"));
            self.asked.extend(
                std::mem::take(&mut self.callers).into_iter().map(|(id, it)| (id, Err(it))),
            );
            self.asked
                .values_mut()
                .for_each(|asked| set_outcome(asked, Err(silent.clone()), wakeups));
        }
    }

    /// The next item for the link `number`. It ends cleanly only if the broker has been told all.
    pub(super) fn next_item(
        &mut self,
        number: u64,
        waker: &Waker,
        wakeups: &mut Wakeups,
    ) -> Poll<Result<Option<Vec<u8>>>> {
        let link = self.link.as_mut().filter(|link| link.number == number);
        let link = link
            .ok_or_else(|| Error::new(Code::SessionClosed, "the client has given the link up"))?;
        let Some(item) = link.outbox.pop_front() else {
            link.outbox.shrink_to(16);
            link.send_loop.register(Some(waker));
            let is_done = self.is_closed && self.mailbox.loans == 0;
            return if is_done { Poll::Ready(Ok(None)) } else { Poll::Pending };
        };
        let was_full = link.unsent >= MAX_UNSENT;
        link.unsent -= item.len();
        if was_full && link.unsent < MAX_UNSENT {
            self.wake_callers(wakeups);
        }
        Poll::Ready(Ok(Some(item)))
    }

    pub(super) fn handle_notice(
        &mut self,
        notice: Notice,
        body: &[u8],
        now: Instant,
        wakeups: &mut Wakeups,
    ) {
        self.silent_ticks = 0;
        match notice {
            Notice::Welcome { .. } => {}
            Notice::Answer { ticket, answer } => {
                if let Some(asked) = self.asked.get_mut(&ticket) {
                    set_outcome(asked, answer.into_result(), wakeups);
                }
            }
            Notice::Deliver { message, expiry, queues } => {
                self.mailbox.deliver(
                    message,
                    queues,
                    body,
                    now + Duration::from(expiry),
                    now,
                    wakeups,
                );
            }
            Notice::Joined(membership) => self.memberships.keep(membership, self.epoch, now),
            Notice::Left { group, queue } => {
                self.mailbox.note_left(&queue);
                self.memberships.forget(queue, group);
            }
            Notice::Flushed => {
                self.memberships.forget_all();
                self.mailbox.clear(wakeups);
            }
            Notice::Refused { queue, code, message } => {
                self.mailbox.refuse(&queue, &Error::new(Code::from_number(code), message), wakeups);
            }
        }
    }

    /// Whether anything is waiting for a broker.
    pub(super) fn needs_link(&self) -> bool {
        !self.callers.is_empty() || !self.memberships.is_empty() || self.mailbox.has_receivers()
    }

    /// Starts to use a new link, restores the memberships over it, and returns its number.
    pub(super) fn connected(
        &mut self,
        (version, epoch): (u16, u64),
        max_item: usize,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> u64 {
        let number = self.next_number();
        let mut link = Link::new(number, version, max_item);
        self.epoch = epoch;
        for action in self.memberships.first_actions(now) {
            link.send(&Order::Ask { ticket: 0, action }, &[], wakeups);
        }
        (self.link, self.outage) = (Some(link), None);
        self.mailbox.forget_link(wakeups);
        self.wake_callers(wakeups);
        number
    }

    /// Fails the orders that have been sent and not answered. They may or may not have been carried
    /// out, and are not sent again from here.
    pub(super) fn disconnected(&mut self, cause: &Error, wakeups: &mut Wakeups) {
        if let Some(mut link) = self.link.take() {
            wakeups.take(&mut link.send_loop);
        }
        (self.link_end, self.silent_ticks) = (None, 0);
        wakeups.take(&mut self.close_waiters);
        let lost = Error::lost(format_args!("the link to the broker ended: {cause}"));
        self.asked.values_mut().for_each(|asked| set_outcome(asked, Err(lost.clone()), wakeups));
        self.mailbox.forget_link(wakeups);
    }

    pub(super) fn failed_to_connect(&mut self, error: Error, now: Instant, wakeups: &mut Wakeups) {
        if !is_transient(&error) {
            self.mailbox.fail(|_| true, &error, wakeups);
        }
        self.memberships.forget_ended(now);
        self.outage = Some((now, error));
        self.wake_callers(wakeups);
    }

    pub(super) fn close(&mut self, wakeups: &mut Wakeups) {
        self.is_closed = true;
        self.reading.leave_to_thread_for_good(wakeups);
        self.mailbox.clear(wakeups);
        self.wake_callers(wakeups);
        wakeups.take(&mut self.connector);
        if let Some(link) = &mut self.link {
            wakeups.take(&mut link.send_loop);
        }
    }

    fn wake_callers(&mut self, wakeups: &mut Wakeups) {
        self.callers.values().for_each(|caller| wakeups.push(caller.clone()));
    }
}

/// Stores an order's outcome and wakes its caller, unless it has an outcome already.
fn set_outcome(
    asked: &mut Result<Result<Answer>, Waker>,
    outcome: Result<Answer>,
    wakeups: &mut Wakeups,
) {
    if let Err(waker) = asked {
        wakeups.push(waker.clone());
        *asked = Ok(outcome);
    }
}

/// Whether a failure to connect is of the kind that a broker's restart causes.
pub(super) fn is_transient(error: &Error) -> bool {
    use Code::{
        Busy, Cancelled, ConnectionLost, Full, SessionClosed, System, TimedOut, Unreachable,
    };
    matches!(
        error.code(),
        Unreachable | ConnectionLost | SessionClosed | Cancelled | TimedOut | Busy | Full | System
    )
}

fn closed() -> Error {
    Error::new(Code::SessionClosed, "the client has been closed")
}
