//! What brokers put into RabbitMQ: one of these, encoded, and then the message's body if it has one.

use std::time::{Duration, UNIX_EPOCH};

use lapin::BasicProperties;
use ringport_wire::codec;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use ringport_groups::backend::name;
use ringport_groups::backend::protocol::{Action, Answer, Life, MessageId};

/// The first byte of everything, so that a later format can be told from this one.
const FORMAT: u8 = 1;

/// What waits in a regular queue, a process's queue or a marker queue.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Letter {
    pub(super) namespace: String,
    pub(super) action: Action,
    /// Since 1970, by the sender's clock.
    pub(super) sent_at: Duration,
    pub(super) caller: Option<Caller>,
}

/// Who waits for an answer.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Caller {
    pub(super) broker: u64,
    pub(super) call: u64,
}

/// What arrives in a broker's own queue.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Note {
    Joined { member: Member, capacity: u32 },
    Left(Member),
    Call(Caller, Request),
    Answer { call: u64, answer: Answer },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    /// Nothing. Its answer comes after whatever earlier notes caused.
    Sync,
    /// Send a `Joined` for every membership.
    Recite,
    List {
        namespace: String,
    },
    Flush {
        namespace: String,
    },
}

/// A regular queue in a group.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Member {
    pub(super) namespace: String,
    pub(super) group: String,
    pub(super) queue: String,
}

impl Letter {
    pub(super) fn new(namespace: &str, action: Action) -> Self {
        Self { namespace: namespace.into(), action, sent_at: wall_clock(), caller: None }
    }

    /// That of its message, if it has one.
    pub(super) fn life(&self) -> Option<Life> {
        match self.action {
            Action::Send { life, .. } | Action::GroupSend { life, .. } => Some(life),
            _ => None,
        }
    }

    /// A client takes the lowest id for the oldest message, so it is the time of sending. Half of
    /// the range is left for the machine to count on from it.
    pub(super) fn id(&self) -> MessageId {
        self.sent_at.as_nanos().min((MessageId::MAX / 2).into()) as MessageId
    }

    pub(super) fn time_left(&self) -> Duration {
        let expiry = self.life().map_or(Duration::ZERO, |life| life.expiry.into());
        expiry.saturating_sub(wall_clock().saturating_sub(self.sent_at))
    }
}

impl Member {
    pub(super) fn new(namespace: &str, group: &str, queue: &str) -> Self {
        Self { namespace: namespace.into(), group: group.into(), queue: queue.into() }
    }

    /// Whether a client could have added it. Other names may not even be fit to send to RabbitMQ.
    pub(super) fn is_valid(&self) -> bool {
        let names =
            [("namespace", &self.namespace), ("group", &self.group), ("queue", &self.queue)];
        names.iter().all(|(what, it)| name::check(what, it).is_ok())
    }
}

pub(super) fn encode(head: &impl Serialize, body: &[u8]) -> Vec<u8> {
    ringport_groups::backend::protocol::item(&(FORMAT, head), body)
}

/// What somebody else has put into one of our queues is logged and dropped.
pub(super) fn decode<T: DeserializeOwned>(data: &[u8]) -> Option<(T, &[u8])> {
    let decoded = data.strip_prefix(&[FORMAT]).and_then(|rest| codec::decode_prefix(rest).ok());
    if decoded.is_none() {
        tracing::warn!("dropped a message in RabbitMQ that is not from this version of ringport");
    }
    decoded
}

pub(super) fn expiring(after: Duration) -> BasicProperties {
    BasicProperties::default().with_expiration(after.as_millis().to_string().into())
}

fn wall_clock() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}
