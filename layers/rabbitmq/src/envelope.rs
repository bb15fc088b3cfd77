//! What brokers put into RabbitMQ: a format byte, an encoded [`Envelope`] or [`BrokerMessage`], and
//! then the message's body if it has one. Variants and fields must not be reordered.

use std::time::{Duration, UNIX_EPOCH};

use lapin::BasicProperties;
use ringport_groups::backend::{Action, Answer, Life, MessageId, check_name, encode_item};
use ringport_wire::codec;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The first byte of every message, so that a later format can be told from this one.
const FORMAT: u8 = 1;

/// A client's action, as it waits in a regular queue, a process's queue or a marker queue.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Envelope {
    pub(super) namespace: String,
    pub(super) action: Action,
    /// Since 1970, by the sender's clock.
    pub(super) sent_at: Duration,
    pub(super) reply_to: Option<ReplyTo>,
}

/// Where to send an answer: a broker's id, and the id of its pending call.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct ReplyTo {
    pub(super) broker: u64,
    pub(super) call: u64,
}

/// What arrives in a broker's own queue.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum BrokerMessage {
    /// See [`encode_joined`].
    Joined {
        member: RegularMember,
        capacity: u32,
    },
    Left(RegularMember),
    Request(ReplyTo, BrokerRequest),
    Answer {
        call: u64,
        answer: Answer,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum BrokerRequest {
    /// Does nothing. Its answer comes after whatever earlier messages caused.
    Sync,
    /// Send a `Joined` for every membership.
    SendMemberships,
    List {
        namespace: String,
    },
    Flush {
        namespace: String,
    },
}

/// A regular queue in a group.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct RegularMember {
    pub(super) namespace: String,
    pub(super) group: String,
    pub(super) queue: String,
}

impl Envelope {
    pub(super) fn new(namespace: &str, action: Action) -> Self {
        Self { namespace: namespace.into(), action, sent_at: wall_clock(), reply_to: None }
    }

    /// The life of the action's message, if it has one.
    pub(super) fn life(&self) -> Option<Life> {
        match self.action {
            Action::Send { life, .. } | Action::GroupSend { life, .. } => Some(life),
            _ => None,
        }
    }

    /// The message's id, which is the time of sending, since a client takes the lowest id for the
    /// oldest message. Half of the range is left for the machine to count on from it.
    pub(super) fn id(&self) -> MessageId {
        self.sent_at.as_nanos().min((MessageId::MAX / 2).into()) as MessageId
    }

    pub(super) fn time_left(&self) -> Duration {
        let expiry = self.life().map_or(Duration::ZERO, |life| life.expiry.into());
        expiry.saturating_sub(wall_clock().saturating_sub(self.sent_at))
    }
}

impl RegularMember {
    pub(super) fn new(namespace: &str, group: &str, queue: &str) -> Self {
        Self { namespace: namespace.into(), group: group.into(), queue: queue.into() }
    }

    /// Whether a client could have added it. Other names may not even be fit to send to RabbitMQ.
    pub(super) fn is_valid(&self) -> bool {
        let names =
            [("namespace", &self.namespace), ("group", &self.group), ("queue", &self.queue)];
        names.iter().all(|(what, it)| check_name(what, it).is_ok())
    }
}

pub(super) fn encode(head: &impl Serialize, body: &[u8]) -> Vec<u8> {
    encode_item(&(FORMAT, head), body)
}

/// A `Joined`. The membership's time left follows it, where release 0.1.0 does not look.
pub(super) fn encode_joined(
    member: RegularMember,
    capacity: u32,
    time_left: Option<Duration>,
) -> Vec<u8> {
    let milliseconds = time_left.map(|time| (time.as_millis() as u64).to_le_bytes());
    encode(&BrokerMessage::Joined { member, capacity }, milliseconds.as_slice().as_flattened())
}

/// The time left in the `rest` of a `Joined`, if its sender knew that.
pub(super) fn decode_time_left(rest: &[u8]) -> Option<Duration> {
    Some(Duration::from_millis(u64::from_le_bytes(*rest.first_chunk()?)))
}

/// Data that cannot be decoded was put into the queue by something else. It is logged and dropped.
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
