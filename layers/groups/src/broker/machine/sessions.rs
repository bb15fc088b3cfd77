//! The clients: what each wants, what it holds, and what it has yet to be told.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use ringport_common::sync::{Waiters, Wakeups};
use ringport_wire::{Code, Error, Result};

use super::{Machine, SessionId, weight};
use crate::limits::{ENVELOPE, MAX_NAME, MAX_UNREAD, SLOT_WEIGHT};
use crate::name::{Key, check_name};
use crate::protocol::{self, Hello, MessageId, Notice, VERSION};

#[derive(Debug)]
pub(super) struct Session {
    pub(super) namespace: Arc<str>,
    processes: BTreeSet<Key>,
    /// The regular queues from which the session wants a message.
    wants: BTreeSet<Key>,
    /// The regular queues of which it holds a message. A queue is never in both sets, which keeps
    /// that queue's order when the session gives a message back.
    holds: BTreeSet<Key>,
    max_item: usize,
    outbox: VecDeque<Outgoing>,
    /// Bytes that the outbox counts as.
    unread: usize,
    /// The session's send loop, while it waits for the outbox.
    send_loop: Waiters,
}

#[derive(Debug)]
pub(super) enum Outgoing {
    Notice(Vec<u8>),
    /// A message for these queues. It is encoded only when its turn comes.
    Message(MessageId, Vec<Key>),
    /// Likewise, a message that a backend keeps outside the machine.
    Relayed(super::relay::RelayedMessage),
}

impl Machine {
    /// Starts a session, welcomes it, and makes it the owner of its process.
    pub fn open(
        &mut self,
        hello: Hello,
        max_item: usize,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> Result<SessionId> {
        check_name("namespace", &hello.namespace)?;
        check_name("process", &hello.process)?;
        let own_process = Key::new(&hello.namespace, &hello.process);
        // The client has connected again before the broker saw its last link end.
        if let Some(earlier) = self.processes.get(&own_process).and_then(|process| process.owner) {
            self.close(earlier, Err(Error::lost("the client has a new session")), wakeups);
        }
        self.check_reserve(weight(&own_process))?;
        let (id, (processes, wants, holds, outbox, unread, send_loop)) =
            (self.next_id(), Default::default());
        let namespace = hello.namespace.into();
        let session =
            Session { namespace, processes, wants, holds, max_item, outbox, unread, send_loop };
        self.sessions.insert(id, session);
        self.send_notice(
            id,
            Notice::Welcome { version: VERSION.min(hello.version), epoch: self.epoch },
            wakeups,
        );
        self.claim(id, own_process, now, wakeups).map(|()| id)
    }

    /// Ends a session. After a clean end the client has said what it received, and the rest goes
    /// back into its queues. After any other, what it held is dropped, since it may have been
    /// received.
    pub fn close(&mut self, id: SessionId, outcome: Result<()>, wakeups: &mut Wakeups) {
        let Some(session) = self.sessions.get(&id) else { return };
        session.wants.clone().iter().for_each(|queue| self.unwant(id, queue));
        let Some(mut session) = self.sessions.remove(&id) else { return };
        wakeups.take(&mut session.send_loop);
        let mut specific = Vec::new();
        for key in &session.processes {
            let process = self.process(key);
            process.owner = None;
            specific.extend(process.queues.iter().cloned());
            self.remove_process_if_unused(key);
        }
        for key in session.holds.iter().chain(&specific) {
            if outcome.is_err() {
                self.remove_slots(key, |slot| slot.holder == Some(id));
            }
            let slots = self.queues.get_mut(key).into_iter().flat_map(|queue| &mut queue.slots);
            slots.filter(|slot| slot.holder == Some(id)).for_each(|slot| slot.holder = None);
            self.hand_out(key, wakeups);
        }
        for queue in &specific {
            self.stop_reading(queue);
            self.leave_groups(queue, wakeups);
        }
    }

    /// The next item for the session's channel.
    pub(crate) fn next_item(
        &mut self,
        id: SessionId,
        now: Instant,
        waker: &Waker,
    ) -> Poll<Result<Option<Vec<u8>>>> {
        let ended = || Error::new(Code::SessionClosed, "the broker has ended the session");
        let session = self.sessions.get_mut(&id).ok_or_else(ended)?;
        if session.unread > MAX_UNREAD {
            return Poll::Ready(Err(Error::new(Code::Busy, "the client has stopped reading")));
        }
        if let Some(outgoing) = session.outbox.pop_front() {
            session.unread -= outgoing.weight();
            let (id, mut queues) = match outgoing {
                Outgoing::Notice(item) => return Poll::Ready(Ok(Some(item))),
                Outgoing::Message(id, queues) => (id, queues),
                Outgoing::Relayed(relayed) => return Poll::Ready(Ok(Some(relayed.item(now)))),
            };
            // A message that is gone is sent as expired, so that the client knows that its `Want`
            // is spent.
            let (body, expires_at) =
                self.messages.get(&id).map_or((&[][..], now), |it| (&it.body, it.expires_at));
            let fitting =
                (session.max_item.saturating_sub(body.len() + ENVELOPE) / (MAX_NAME + 8)) + 1;
            if queues.len() > fitting {
                let rest = Outgoing::Message(id, queues.split_off(fitting));
                session.unread += rest.weight();
                session.outbox.push_front(rest);
            }
            let queues = queues.iter().map(|queue| queue.name().into()).collect();
            let notice = Notice::Deliver {
                message: id,
                expiry: expires_at.saturating_duration_since(now).into(),
                queues,
            };
            return Poll::Ready(Ok(Some(protocol::encode_item(&notice, body))));
        }
        session.outbox.shrink_to(16);
        session.send_loop.register(Some(waker));
        Poll::Pending
    }

    pub(super) fn want(
        &mut self,
        id: SessionId,
        mut queues: Vec<Key>,
        now: Instant,
        wakeups: &mut Wakeups,
    ) {
        // The oldest message is sent first, so that no name of a receive is starved.
        let oldest = |key: &Key| {
            Some(self.queues.get(key)?.slots.iter().find(|slot| slot.holder.is_none())?.message)
        };
        queues.sort_by_cached_key(oldest);
        for key in queues {
            let wanted = check_name("queue", key.name()).and_then(|()| match key.process() {
                Some(process) => self.claim(id, process, now, wakeups),
                None => self.add_want(id, &key, wakeups),
            });
            if let Err(error) = wanted {
                self.send_notice(id, Notice::refusal(key.name(), &error), wakeups);
            }
        }
    }

    pub(super) fn unwant(&mut self, id: SessionId, key: &Key) {
        if self.sessions.get_mut(&id).is_some_and(|session| session.wants.remove(key)) {
            self.memory -= weight(key);
            self.queue(key).wanting.retain(|session| *session != id);
            self.remove_queue_if_unused(key);
        }
    }

    pub(super) fn note_holding(&mut self, id: SessionId, key: &Key) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.holds.extend(session.wants.take(key));
            self.memory -= weight(key);
        }
    }

    pub(super) fn end_holding(&mut self, id: SessionId, key: &Key) {
        self.sessions.get_mut(&id).map(|session| session.holds.remove(key));
    }

    /// Puts a notice into the session's outbox.
    pub fn send_notice(&mut self, id: SessionId, notice: Notice, wakeups: &mut Wakeups) {
        self.push(id, Outgoing::Notice(protocol::encode_item(&notice, &[])), wakeups);
    }

    pub(super) fn deliver(
        &mut self,
        id: SessionId,
        message: MessageId,
        queues: Vec<Key>,
        wakeups: &mut Wakeups,
    ) {
        self.push(id, Outgoing::Message(message, queues), wakeups);
    }

    pub(super) fn push(&mut self, id: SessionId, outgoing: Outgoing, wakeups: &mut Wakeups) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.push(outgoing, wakeups);
        }
    }

    pub(super) fn namespace(&self, id: SessionId) -> Option<Arc<str>> {
        self.sessions.get(&id).map(|session| Arc::clone(&session.namespace))
    }

    pub(super) fn max_item(&self, id: SessionId) -> usize {
        self.sessions.get(&id).map_or(0, |session| session.max_item)
    }

    pub(super) fn check_body(&self, id: SessionId, body: &[u8]) -> Result<()> {
        protocol::check_body(body, self.max_item(id))
    }

    fn add_want(&mut self, id: SessionId, key: &Key, wakeups: &mut Wakeups) -> Result<()> {
        self.check_reserve(2 * weight(key))?;
        let session = self.sessions.get_mut(&id).filter(|session| !session.holds.contains(key));
        if session.is_some_and(|session| session.wants.insert(key.clone())) {
            self.memory += weight(key);
            self.queue(key).wanting.push_back(id);
            self.hand_out(key, wakeups);
        }
        Ok(())
    }

    /// Makes the session the owner of the process `key`, and sends it the messages that wait there.
    fn claim(
        &mut self,
        id: SessionId,
        key: Key,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        match self.processes.get(&key).map(|process| process.owner) {
            Some(Some(owner)) if owner == id => return Ok(()),
            Some(Some(_)) => {
                let cause = format!("another client receives for the process `{}`", key.name());
                return Err(Error::new(Code::Busy, cause));
            }
            Some(None) => {}
            None => self.check_reserve(weight(&key))?,
        }
        let process = self.process(&key);
        process.owner = Some(id);
        let mut waiting = BTreeMap::<MessageId, Vec<Key>>::new();
        for queue in process.queues.clone() {
            for slot in &mut self.queue(&queue).slots {
                slot.holder = Some(id);
                waiting.entry(slot.message).or_default().push(queue.clone());
            }
            self.set_keeper(&queue, id, now, wakeups);
        }
        waiting
            .into_iter()
            .for_each(|(message, queues)| self.deliver(id, message, queues, wakeups));
        self.sessions.get_mut(&id).map(|session| session.processes.insert(key));
        Ok(())
    }
}

impl Session {
    /// Past the limit nothing is kept, and the session ends if its client ever reads again.
    fn push(&mut self, outgoing: Outgoing, wakeups: &mut Wakeups) {
        if self.unread <= MAX_UNREAD {
            self.unread += outgoing.weight();
            self.outbox.push_back(outgoing);
        } else {
            self.outbox = VecDeque::new();
        }
        wakeups.take(&mut self.send_loop);
    }
}

impl Outgoing {
    fn weight(&self) -> usize {
        SLOT_WEIGHT
            + match self {
                Self::Notice(item) => item.len(),
                Self::Message(_, queues) => size_of_val(&queues[..]),
                Self::Relayed(relayed) => size_of_val(relayed) + relayed.queue.len(),
            }
    }
}
