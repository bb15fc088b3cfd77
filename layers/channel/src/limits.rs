//! The limits of channels, each with its unit and its reason.

use std::time::Duration;

/// Bytes that a sender may be ahead of its channel's consumer. Several stalled channels still fit
/// in the default window of the stream that they share.
pub(super) const WINDOW: u32 = 256 << 10;
/// Channels that one side has opened over one first channel and that are not closed.
pub(super) const MAX_OPEN: usize = 1 << 17;
/// Bytes that a peer can make this side hold: for a whole session on a server, and for one first
/// channel on a client. Past this, a channel on which something arrives is closed with `BUSY`.
pub(super) const MAX_HELD: usize = 256 << 20;
/// Bytes that a channel counts as towards [`MAX_HELD`]: about what its entry takes.
pub(super) const CHANNEL_WEIGHT: usize = 512;
/// Capacity, in items, that a channel's empty queue may keep, so that short bursts allocate
/// nothing.
pub(super) const SPARE_ITEMS: usize = 32;
/// Bytes of closes and credits that may wait for a peer, counted like [`MAX_HELD`]. A peer that
/// goes on sending while it leaves this many unread is broken.
pub(super) const MAX_UNSENT: usize = 64 << 20;
/// Bytes of the message of a closing error: room for a stack trace.
pub(super) const MAX_MESSAGE: usize = 16 << 10;
/// Callbacks that run at once: for a session on a server, and for a first channel on a client.
pub(super) const MAX_CALLBACK_THREADS: usize = 256;
/// How many unclaimed errors are all logged. After that, one is logged only when their count is a
/// power of two.
pub(super) const LOGGED_IN_FULL: u64 = 32;
/// How long a client that closes its last channel waits for the server to have read that, so that
/// it may exit straight away.
pub(super) const LINGER: Duration = Duration::from_secs(1);
/// How often a client that only sends reads what has arrived, to learn whether the server has
/// closed the channel.
pub(super) const CATCH_UP_INTERVAL: Duration = Duration::from_millis(1);
