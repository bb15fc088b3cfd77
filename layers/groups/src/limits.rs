//! The limits of queues and groups, each with its unit and its reason.

use std::time::Duration;

/// Bytes in the name of a queue, a group or a namespace. Django allows 99.
pub const MAX_NAME: usize = 200;
/// Names in one receive.
pub(super) const MAX_NAMES: usize = 4096;
/// Queues, and groups, in a listing.
pub(super) const MAX_LISTED: usize = 10_000;
/// Bytes of an item that are kept for what goes with a message's body.
pub(super) const ENVELOPE: usize = 512;
/// Bytes that an entry in one of the broker's tables counts as, beyond its name or body.
pub const ENTRY_WEIGHT: usize = 288;
/// Bytes that a message's place in one queue counts as.
pub(super) const SLOT_WEIGHT: usize = 48;
/// Bytes of notices that may wait for a client. A client with more has stopped reading, and its
/// session is ended.
pub(super) const MAX_UNREAD: usize = 64 << 20;
/// Bytes of orders that may wait for the broker before a client's callers are held back.
pub(super) const MAX_UNSENT: usize = 4 << 20;
/// Bytes past [`Limits::memory`] for sessions and their receives, so that a full broker can be
/// emptied.
pub(super) const RESERVE: usize = 16 << 20;
/// How long closing a client waits for the broker to hear of it.
pub(super) const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest expiry, and the most that RabbitMQ accepts. Anything longer is taken as this.
pub(super) const MAX_EXPIRY: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
/// How long a client keeps a regular queue's message for a receiver who does not come for it, such
/// as one whose event loop has closed. Then it gives it back, for other processes.
pub(super) const LEASE: Duration = Duration::from_millis(500);

/// How long a queue's consumer may leave its messages alone before it counts as stalled.
pub(super) const STALL_TIME: Duration = Duration::from_secs(5);
/// The least capacity that stretches in a burst. A lower one was chosen to keep a backlog short.
pub(super) const MIN_BURST_CAPACITY: usize = 100;
/// How many times its capacity a queue holds in a burst.
pub(super) const BURST_FACTOR: usize = 1000;
/// Queues in no group that a client keeps announced between two receives.
pub(super) const MAX_IDLE_QUEUES: usize = 1024;
/// How long a broker remembers the discard of a membership that it does not have. A client that was
/// away restores its own well within this.
pub(super) const DISCARD_MEMORY: Duration = Duration::from_secs(60);
/// Discards that a client keeps for a broker that is away.
pub(super) const MAX_UNSENT_DISCARDS: usize = 100_000;

/// What a [`Broker`](super::Broker) holds at most. Start from the default and change what you need.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes of messages, memberships and names together. Default 1 GiB.
    pub memory: usize,
    /// Bytes of messages for the process-specific queues of one process, in which a broadcast
    /// counts once. One queue may have a quarter, so that a stalled consumer leaves room for the
    /// others. Consumers that keep up may use as much again. Default 256 MiB.
    pub process_memory: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: 1 << 30, process_memory: 256 << 20 }
    }
}
