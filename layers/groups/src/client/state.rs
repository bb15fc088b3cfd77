//! All that a client knows. It does no I/O and reads no clock.

use std::collections::{BTreeMap, VecDeque};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use ringport_common::sync::{Waiters, Wakeups};
use ringport_wire::{Code, Error, Result};

use super::link::Link;
use super::mailbox::{Loan, Lookup, Mailbox};
use crate::limits::MAX_UNSENT;
use crate::protocol::{self, Action, Answer, Membership, Notice, Order, OrderId};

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
    /// What to restore on the next link, by group and queue.
    memberships: BTreeMap<(String, String), KeptMembership>,
    epoch: u64,
    pub(super) is_closed: bool,
    /// The client's thread, while it waits for a reason to connect.
    pub(super) connector: Waiters,
    /// Those who have closed the client, and wait for its link to end.
    pub(super) close_waiters: Waiters,
}

/// A membership of which this client is the keeper.
#[derive(Clone, Copy, Debug)]
struct KeptMembership {
    capacity: u32,
    ends_at: Instant,
    /// The epoch of the last broker to confirm it.
    epoch: u64,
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
        for order in self.mailbox.orders.drain(..) {
            if let Some(link) = &mut self.link {
                link.forward(&order, wakeups);
            }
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
            Notice::Joined(Membership { group, queue, capacity, expiry }) => {
                let (ends_at, epoch) = (now + Duration::from(expiry), self.epoch);
                self.memberships
                    .insert((group, queue), KeptMembership { capacity, ends_at, epoch });
            }
            Notice::Left { group, queue } => drop(self.memberships.remove(&(group, queue))),
            Notice::Flushed => {
                self.memberships.clear();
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
        epoch: u64,
        max_item: usize,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> u64 {
        let (number, outbox, send_loop) = (self.next_number(), VecDeque::new(), Waiters::default());
        let mut link = Link { number, max_item, outbox, unsent: 0, send_loop };
        self.epoch = epoch;
        // The memberships stay on record, in case this link is lost before the broker has confirmed
        // them.
        self.memberships.retain(|_, kept| kept.ends_at > now);
        for ((group, queue), &KeptMembership { capacity, ends_at, epoch }) in &self.memberships {
            let restores = Some(epoch);
            let membership = Membership {
                group: group.clone(),
                queue: queue.clone(),
                capacity,
                expiry: (ends_at - now).into(),
            };
            link.send(
                &Order::Ask { ticket: 0, action: Action::GroupAdd { membership, restores } },
                &[],
                wakeups,
            );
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
        wakeups.take(&mut self.close_waiters);
        let lost = Error::lost(format_args!("the link to the broker ended: {cause}"));
        self.asked.values_mut().for_each(|asked| set_outcome(asked, Err(lost.clone()), wakeups));
        self.mailbox.forget_link(wakeups);
    }

    pub(super) fn failed_to_connect(&mut self, error: Error, now: Instant, wakeups: &mut Wakeups) {
        if !is_transient(&error) {
            self.mailbox.fail(|_| true, &error, wakeups);
        }
        self.memberships.retain(|_, kept| kept.ends_at > now);
        self.outage = Some((now, error));
        self.wake_callers(wakeups);
    }

    pub(super) fn close(&mut self, wakeups: &mut Wakeups) {
        self.is_closed = true;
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
