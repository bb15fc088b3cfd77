//! What a client and its broker say to each other, as the items of one channel.
//!
//! A client sends *orders*, and a broker sends *notices*. An item is an encoded [`Order`] or
//! [`Notice`], and then the body of the message if it has one. Variants and fields must not be
//! reordered: `spec/groups.md` gives the bytes.

use std::time::Duration;

use ringport_wire::{Code, Error, Result, codec};
use serde::{Deserialize, Serialize};

use super::limits::{ENTRY_WEIGHT, ENVELOPE, MAX_EXPIRY, MAX_LISTED};

/// The newest version. Version 1 lacks the orders from `AckAll` on.
pub(crate) const VERSION: u16 = 2;

/// Pairs an order with its answer, as the field `ticket` of both. 0 asks for no answer.
pub type OrderId = u64;
pub type MessageId = u64;

/// The body of the request that opens the channel.
#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    /// The newest version that the client speaks.
    pub version: u16,
    pub namespace: String,
    /// The name of the client's own process. An earlier session with the same name is ended.
    pub process: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Carry out the action, and answer.
    Ask { ticket: OrderId, action: Action },
    /// Send one message from each of these queues, when there is one. Naming a process-specific
    /// queue instead *claims* its process: the session is sent all that process's messages from
    /// then on.
    Want { queues: Vec<String> },
    /// Takes a `Want` back. A message that crosses this has to be released.
    Unwant { queues: Vec<String> },
    /// The message has been received, and its place is free.
    Ack { message: MessageId, queue: String },
    /// The message will not be received here, and is to go to somebody else.
    Release { message: MessageId, queue: String },
    /// An `Ack` of one broadcast in each of these process-specific queues.
    AckAll { message: MessageId, queues: Vec<String> },
    /// A consumer receives from this process-specific queue, again and again.
    Reading { queue: String, absorbs_bursts: bool },
    /// Takes a `Reading` back.
    NotReading { queue: String },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Send {
        queue: String,
        capacity: u32,
        life: Life,
    },
    GroupSend {
        group: String,
        life: Life,
    },
    /// With `restores`, the client repeats a membership that the broker of that epoch once told it
    /// of.
    GroupAdd {
        membership: Membership,
        restores: Option<u64>,
    },
    GroupDiscard {
        group: String,
        queue: String,
    },
    Flush,
    List,
    /// Does nothing. Its answer comes after every notice that earlier orders caused.
    Sync,
}

/// How long a message lives, and whether its expiry takes its queue out of every group.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Life {
    pub expiry: Millis,
    pub evicts: bool,
}

/// A queue's place in a group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    pub group: String,
    pub queue: String,
    /// The queue's capacity, which broadcasts respect.
    pub capacity: u32,
    pub expiry: Millis,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Notice {
    /// The first notice. The epoch tells this run of the broker from others.
    Welcome {
        version: u16,
        epoch: u64,
    },
    Answer {
        ticket: OrderId,
        answer: Answer,
    },
    /// One message, for each of these queues.
    Deliver {
        message: MessageId,
        expiry: Millis,
        queues: Vec<String>,
    },
    /// A membership for this client to restore if the broker loses it.
    Joined(Membership),
    /// A membership for this client to forget.
    Left {
        group: String,
        queue: String,
    },
    /// The namespace has been emptied, and the client is to forget its messages and memberships.
    Flushed,
    /// A `Want` for this queue cannot be met.
    Refused {
        queue: String,
        code: u16,
        message: String,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Failed { code: u16, message: String },
    Tally(Tally),
    Listing(Listing),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Millis(u64);

/// What became of a broadcast.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tally {
    /// Members whose queues took it.
    pub queued: u64,
    /// Members whose queues were full.
    pub dropped: u64,
}

/// What is in a namespace, in alphabetical order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listing {
    /// The queues that have a message, a membership or a receiver.
    pub queues: Vec<QueueInfo>,
    /// The groups that have a member.
    pub groups: Vec<GroupInfo>,
    /// Whether there were more than could be listed.
    pub is_partial: bool,
    /// Bytes that count against [`Limits::memory`](super::Limits::memory), in all namespaces.
    pub memory: u64,
    /// Messages that met a full queue since the broker started, in all namespaces.
    pub dropped: u64,
    /// Messages that expired since the broker started, in all namespaces.
    pub expired: u64,
}

/// A queue in a [`Listing`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueInfo {
    /// Its name.
    pub name: String,
    /// Messages that have not been received.
    pub depth: u64,
    /// Messages that it was too full for.
    pub dropped: u64,
}

/// A group in a [`Listing`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupInfo {
    /// Its name.
    pub name: String,
    /// How many queues are in it.
    pub members: u64,
    /// Times that a member was too full for a broadcast.
    pub dropped: u64,
}

/// Encodes `head`, and appends `body`.
pub fn encode_item(head: &impl Serialize, body: &[u8]) -> Vec<u8> {
    let mut item = codec::encode(head).expect("the protocol's types can all be encoded");
    item.extend_from_slice(body);
    item
}

/// Refuses a body that would not fit in an item of `max_item` bytes, whichever way it goes.
pub fn check_body(body: &[u8], max_item: usize) -> Result<()> {
    let (len, limit) = (body.len(), max_item.saturating_sub(ENVELOPE));
    if len <= limit {
        return Ok(());
    }
    let cause =
        format!("message too large: {len} bytes, and the broker's max_message allows {limit}");
    Err(Error::new(Code::TooLarge, cause))
}

/// How many queues, and how many groups, a listing in an item of `max_item` bytes may have.
pub fn max_listed(max_item: usize) -> usize {
    MAX_LISTED.min(max_item / (3 * ENTRY_WEIGHT))
}

impl Notice {
    pub fn refusal(queue: &str, error: &Error) -> Self {
        let (code, message) = (error.code().number(), error.message().into());
        Self::Refused { queue: queue.into(), code, message }
    }
}

impl Answer {
    pub fn into_result(self) -> Result<Self> {
        match self {
            Self::Failed { code, message } => Err(Error::new(Code::from_number(code), message)),
            answer => Ok(answer),
        }
    }
}

impl From<Duration> for Millis {
    fn from(time: Duration) -> Self {
        Self(time.min(MAX_EXPIRY).as_micros().div_ceil(1000) as u64)
    }
}

impl From<Millis> for Duration {
    fn from(Millis(time): Millis) -> Self {
        Self::from_millis(time).min(MAX_EXPIRY)
    }
}

impl From<Error> for Answer {
    fn from(error: Error) -> Self {
        Self::Failed { code: error.code().number(), message: error.message().to_owned() }
    }
}
