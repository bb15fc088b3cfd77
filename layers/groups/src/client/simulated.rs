//! A client without threads or a clock, for the simulation.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Wake, Waker};
use std::time::Instant;

use ringport_common::sync::Wakeups;
use ringport_wire::{Error, Result, codec};

use super::mailbox::{Loan, Lookup};
use super::{Message, State};
use crate::protocol::{Action, Answer, Notice};

#[derive(Debug, Default)]
pub(crate) struct SimulatedClient {
    state: State,
    link: u64,
}

/// A receive. Like a task, it runs only when it has been woken.
pub(crate) struct Receiver {
    id: u64,
    names: Vec<&'static str>,
    woken: Arc<WokenFlag>,
    loan: Option<Loan>,
}

struct WokenFlag(AtomicBool);

impl SimulatedClient {
    fn update<T>(&mut self, change: impl FnOnce(&mut State, &mut Wakeups) -> T) -> T {
        let mut wakeups = Wakeups::default();
        let outcome = change(&mut self.state, &mut wakeups);
        self.state.forward(&mut wakeups);
        outcome
    }

    pub(crate) fn handle_notice(&mut self, item: &[u8], max_item: usize, now: Instant) {
        match codec::decode_prefix(item).unwrap() {
            (Notice::Welcome { version, epoch }, _) => {
                self.link = self.update(|state, wakeups| {
                    state.connected((version, epoch), max_item, now, wakeups)
                });
            }
            (notice, body) => {
                self.update(|state, wakeups| state.handle_notice(notice, body, now, wakeups))
            }
        }
    }

    pub(crate) fn sweep(&mut self, now: Instant) {
        self.update(|state, _| state.mailbox.sweep(now));
    }

    pub(crate) fn next_item(&mut self) -> Poll<Result<Option<Vec<u8>>>> {
        let link = self.link;
        self.update(|state, wakeups| state.next_item(link, Waker::noop(), wakeups))
    }

    pub(crate) fn lose_link(&mut self) {
        self.update(|state, wakeups| state.disconnected(&Error::lost("simulated"), wakeups));
    }

    pub(crate) fn close(&mut self) {
        self.update(State::close);
    }

    /// Returns the ticket, if the order has gone out.
    pub(crate) fn ask(&mut self, action: &Action, body: &[u8], now: Instant) -> Option<u64> {
        self.update(|state, wakeups| {
            let ticket = state.next_number();
            let sent = state.ask(ticket, (action, body), [now; 2], Waker::noop(), wakeups);
            sent.and_then(Result::ok).map(|()| ticket).or_else(|| {
                state.forget(ticket);
                None
            })
        })
    }

    pub(crate) fn answer(&mut self, ticket: u64) -> Option<Result<Answer>> {
        self.state.answer(ticket, Waker::noop())
    }

    pub(crate) fn receiver(&mut self, names: Vec<&'static str>) -> Receiver {
        Receiver {
            id: self.state.next_number(),
            names,
            woken: Arc::new(WokenFlag(true.into())),
            loan: None,
        }
    }

    /// Lets the receiver borrow a message, if it has been woken. Returns whether it has one.
    pub(crate) fn run(&mut self, receiver: &mut Receiver, now: Instant) -> bool {
        if receiver.loan.is_none() && receiver.woken.0.swap(false, Relaxed) {
            let (Receiver { id, names, .. }, waker) =
                (&*receiver, Arc::clone(&receiver.woken).into());
            let lookup =
                self.update(|state, wakeups| state.poll_receive(*id, names, now, &waker, wakeups));
            if let Ok(Lookup::Found(loan)) = lookup {
                self.update(|state, _| state.mailbox.leave(*id, names, false));
                receiver.loan = Some(loan);
            }
        }
        receiver.loan.is_some()
    }

    /// Ends the receive, and returns its message if it has one and `keeps` it.
    pub(crate) fn end(&mut self, receiver: Receiver, keeps: bool) -> Option<Message> {
        self.update(|state, wakeups| {
            state.mailbox.leave(receiver.id, &receiver.names, receiver.loan.is_none());
            let loan = receiver.loan?;
            let message = loan.message.clone();
            state.end_loan(loan, keeps, wakeups);
            keeps.then_some(message)
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.state.mailbox.is_empty() && !self.state.needs_link()
    }
}

impl Wake for WokenFlag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}
