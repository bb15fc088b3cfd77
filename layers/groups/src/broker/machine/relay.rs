//! What the RabbitMQ backend needs of a machine, which then has only process-specific queues.

use std::sync::Weak;
use std::time::Instant;

use ringport_common::sync::Wakeups;
use ringport_wire::{Error, Result};

use super::sessions::Outgoing;
use super::{Machine, SessionId};
use crate::name::{Key, process_of};
use crate::protocol::{self, Action, Answer, MessageId, Notice};

/// A regular queue's message, on its way from RabbitMQ to a client.
#[derive(Debug)]
pub struct RelayedMessage {
    /// The id by which the client will acknowledge or release it.
    pub message: MessageId,
    /// The name of its queue.
    pub queue: String,
    /// When the client is to drop it.
    pub expires_at: Instant,
    /// The backend owns the body. So once the backend has settled the message, an entry that is
    /// still in an outbox keeps no body alive.
    pub body: Weak<Vec<u8>>,
}

impl RelayedMessage {
    /// Encodes the `Deliver`. A message whose body is gone is sent as expired, as the machine's own
    /// are.
    pub(super) fn item(self, now: Instant) -> Vec<u8> {
        let body = self.body.upgrade();
        let (body, expires_at) = body.as_ref().map_or((&[][..], now), |it| (it, self.expires_at));
        let expiry = expires_at.saturating_duration_since(now).into();
        let notice = Notice::Deliver { message: self.message, expiry, queues: vec![self.queue] };
        protocol::encode_item(&notice, body)
    }
}

impl Machine {
    /// Gives later messages higher ids than `id`, so that a client can compare their age with that
    /// of a [`RelayedMessage`].
    pub fn advance_ids_to(&mut self, id: MessageId) {
        self.last_id = self.last_id.max(id);
    }

    /// Carries out an action that a client of any broker has ordered for `process`, which the
    /// session owns. A broadcast goes to that process's members alone, since each process is sent a
    /// copy.
    pub fn handle_relayed_action(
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
            return self.handle_action(session, &namespace, action, body, now, wakeups);
        };
        self.check_body(session, body)?;
        let is_chosen = |queue: &Key| process_of(queue.name()) == Some(process);
        self.group_send(&Key::new(&namespace, &group), is_chosen, body, life, now, wakeups)
            .map(Answer::Tally)
    }

    /// Whether any queue of `process` is in `group`.
    pub fn has_member(&self, namespace: &str, group: &str, process: &str) -> bool {
        let members = self.groups.get(&Key::new(namespace, group)).map(|it| it.members.keys());
        members.into_iter().flatten().any(|queue| process_of(queue.name()) == Some(process))
    }

    /// Puts the message into the session's outbox. It fails if the body is too large for the
    /// session.
    pub fn deliver_relayed(
        &mut self,
        session: SessionId,
        relayed: RelayedMessage,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        if let Some(body) = relayed.body.upgrade().filter(|_| self.sessions.contains_key(&session))
        {
            self.check_body(session, &body)?;
            self.push(session, Outgoing::Relayed(relayed), wakeups);
        }
        Ok(())
    }
}
