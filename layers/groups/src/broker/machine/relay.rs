//! What the RabbitMQ backend needs of a machine, which then has only process-specific queues.

use std::sync::Weak;
use std::time::Instant;

use ringport_common::sync::Wakeups;
use ringport_wire::{Error, Result};

use super::sessions::Outgoing;
use super::{Machine, SessionId};
use crate::name::{self, Key};
use crate::protocol::{self, Action, Answer, MessageId, Notice};

/// A regular queue's message, on its way from RabbitMQ to a client. The body belongs to whoever
/// holds it for the session, so an unread one is no burden here once it has been settled.
#[derive(Debug)]
pub struct Parcel {
    pub message: MessageId,
    pub queue: String,
    pub expires_at: Instant,
    pub body: Weak<Vec<u8>>,
}

impl Parcel {
    /// One that is gone is sent as expired, as the machine's own are.
    pub(super) fn item(self, now: Instant) -> Vec<u8> {
        let body = self.body.upgrade();
        let (body, expires_at) = body.as_ref().map_or((&[][..], now), |it| (it, self.expires_at));
        let expiry = expires_at.saturating_duration_since(now).into();
        let notice = Notice::Deliver { message: self.message, expiry, queues: vec![self.queue] };
        protocol::item(&notice, body)
    }
}

impl Machine {
    /// Gives later messages higher ids than `id`, so that they can be compared with a [`Parcel`]'s.
    pub fn number_from(&mut self, id: MessageId) {
        self.last_id = self.last_id.max(id);
    }

    /// Carries out what somebody anywhere has ordered for `process`, which is the session's. A
    /// broadcast goes to that process's members alone, since each process is sent its own.
    pub fn act_for(
        &mut self,
        session: SessionId,
        process: &str,
        action: Action,
        body: &[u8],
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> Result<Answer> {
        let namespace =
            self.namespace(session).ok_or_else(|| Error::lost("the receiver has gone"))?;
        let Action::GroupSend { group, life } = action else {
            return self.act(session, &namespace, action, body, now, wakeups);
        };
        self.check_body(session, body)?;
        let is_chosen = |queue: &Key| name::process(queue.name()) == Some(process);
        self.group_send(&Key::new(&namespace, &group), is_chosen, body, life, now, wakeups)
            .map(Answer::Tally)
    }

    pub fn has_member(&self, namespace: &str, group: &str, process: &str) -> bool {
        let members = self.groups.get(&Key::new(namespace, group)).map(|it| it.members.keys());
        members.into_iter().flatten().any(|queue| name::process(queue.name()) == Some(process))
    }

    /// Fails if the body is too large for the session.
    pub fn pass_on(
        &mut self,
        session: SessionId,
        parcel: Parcel,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        if let Some(body) = parcel.body.upgrade().filter(|_| self.sessions.contains_key(&session)) {
            self.check_body(session, &body)?;
            self.push(session, Outgoing::Relayed(parcel), wakeups);
        }
        Ok(())
    }
}
