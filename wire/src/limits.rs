//! Every limit, with its unit and its reason. `docs/limits.md` says what happens past each.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Code, Error, Result};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

/// Bytes of a body that need no allocation: room for a key, an id or a short reply.
pub const SMALL_BODY: usize = 128;
/// Bytes up to which a blob is kept and sent as plain bytes. A memfd costs more than their copy.
pub const SMALL_BLOB: usize = 64 * KIB;
/// Bytes of payload in one frame, so that a receiver's buffer is small and a cancel never waits
/// long for its turn.
pub const MAX_FRAME: usize = 64 * KIB;
/// Bytes in a client's hello, which the server reads before it knows who is asking.
pub const MAX_HELLO: usize = 16 * KIB;
/// Bytes in a server's answer to a hello: room for the longest list of services.
pub const MAX_WELCOME: usize = 2 * MIB;
/// Bytes in a token: several times any key or signed ticket in common use.
pub const MAX_TOKEN: usize = KIB;
/// Bytes in a client's label, a service's name or a name in metadata.
pub const MAX_NAME: usize = 255;
/// Services on one server. Each session is sent all of their names.
pub const MAX_SERVICES: usize = 4096;
/// Bytes of an error's message that cross the wire: room for a long stack trace.
pub const MAX_ERROR_MESSAGE: usize = 64 * KIB;
/// Bytes in a request's metadata, and in each of its answer's headers and trailers: four times what
/// gRPC allows by default.
pub const MAX_METADATA: usize = 64 * KIB;
/// Entries in an address.
pub const MAX_ADDRESS_ENTRIES: usize = 32;
/// Servers that share one address. A client that balances has a session with each.
pub const MAX_MEMBERS: usize = 1024;
/// Bytes of stack that decoding a typed message may use, which bounds how deep it nests.
pub const MAX_DECODE_STACK: usize = 512 * KIB;
/// Bytes of flow-control credit that a record costs beyond its length. It is about what a
/// queued record takes in memory, so a stream of empty records is bounded too.
pub const RECORD_OVERHEAD: usize = 128;
/// Bytes waiting for a link at which writers and new handlers are held back.
pub const CONGESTED: usize = 4 * MIB;
/// Bytes that a waiting blob counts as. Its pages are shared rather than copied, but it keeps a
/// descriptor open, and at this weight 64 of them are congestion.
pub const ATTACHMENT_WEIGHT: usize = 64 * KIB;
/// Bytes by which a session's stages may take a message past `max_message`: room for their tags.
pub const TRANSFORM_GROWTH: usize = 64 * KIB;
/// Messages inside a session's stages at once, each way: enough to keep several cores busy, and few
/// enough to bound what a peer can have inflated.
pub const MAX_TRANSFORMING: usize = 4;
/// The largest `max_message` that can be set. Lengths on the wire have 32 bits.
pub const MAX_MESSAGE_CEILING: usize = GIB;
/// The sizes of stack that can be set. The least leaves room to decode a typed message.
pub const STACK_SIZES: RangeInclusive<usize> = MIB..=4 * GIB;
/// The shortest `keep_alive` that takes effect: four intervals of the kernel's, which counts seconds.
pub const MIN_KEEP_ALIVE: Duration = Duration::from_secs(4);

/// What a server allows. Start from [`Limits::default`] and change the fields that you need.
///
/// ```
/// # use ringport_wire::limits::Limits;
/// let mut limits = Limits::default();
/// limits.max_sessions = 100;
/// limits.max_message = 1 << 20;
///
/// // The other fields keep their defaults. Pass the value to `ServerBuilder::limits`.
/// assert_eq!(limits.max_requests, 4096);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Sessions at once; each has a thread and two descriptors. Default 4,096.
    pub max_sessions: usize,
    /// Further sessions that only admins get, so that a full server can be looked at. Default 8.
    pub admin_sessions: usize,
    /// Requests in flight in one session. Each may have one stream each way. Default 4,096.
    pub max_requests: usize,
    /// Bytes in one request, reply or record. Default 64 MiB.
    pub max_message: usize,
    /// Bytes of requests, records and replies that the server holds for one session.
    /// Default 512 MiB.
    pub session_memory: usize,
    /// Bytes that a stream's writer may be ahead of its reader. Default 1 MiB.
    pub stream_window: usize,
    /// Bytes in each of a session's two rings: a power of two. The default of 64 KiB stays in
    /// the processor's cache and keeps an idle session small.
    pub ring_size: usize,
    /// Blobs on one message, and blobs over 64 KiB that the server holds for one session.
    /// Default 64.
    pub max_blobs: usize,
    /// Bytes in the blobs of one message, and in all that the server holds for one session.
    /// Default 4 GiB.
    pub max_blob_bytes: u64,
    /// Handlers that run at once, other than inline ones. A session with none running may always
    /// start one. Default 1,024.
    pub max_handlers: usize,
    /// The same for one session. Default 256.
    pub session_handlers: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_sessions: 4096,
            admin_sessions: 8,
            max_requests: 4096,
            max_message: 64 * MIB,
            session_memory: 512 * MIB,
            stream_window: MIB,
            ring_size: 64 * KIB,
            max_blobs: 64,
            max_blob_bytes: 4 << 30,
            max_handlers: 1024,
            session_handlers: 256,
        }
    }
}

impl Limits {
    /// Checks each limit against its range, and picks out those that a client is told.
    #[doc(hidden)]
    pub fn terms(&self) -> Result<Terms> {
        let narrow = |value| u32::try_from(value).unwrap_or(u32::MAX);
        let terms = Terms {
            max_requests: narrow(self.max_requests),
            max_message: narrow(self.max_message),
            stream_window: narrow(self.stream_window),
            ring_size: narrow(self.ring_size),
            max_blobs: narrow(self.max_blobs),
            max_blob_bytes: self.max_blob_bytes,
        };
        terms.check()?;
        within("max_sessions", self.max_sessions, 1..=MIB)?;
        within("admin_sessions", self.admin_sessions, 0..=KIB)?;
        within("max_handlers", self.max_handlers, 1..=MIB)?;
        within("session_handlers", self.session_handlers, 1..=MIB)?;
        if self.session_memory < self.max_message {
            let (memory, message) = (self.session_memory, self.max_message);
            let cause = format!("session_memory is {memory}; raise it to max_message, {message}");
            return Err(Error::new(Code::Invalid, cause));
        }
        Ok(terms)
    }
}

/// The [`Limits`] that bind both sides of a session, as the handshake carries them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are those of `Limits`")]
pub struct Terms {
    pub max_requests: u32,
    pub max_message: u32,
    pub stream_window: u32,
    pub ring_size: u32,
    pub max_blobs: u32,
    pub max_blob_bytes: u64,
}

impl Terms {
    /// Checks that each term is in the range that the protocol allows.
    pub fn check(&self) -> Result<()> {
        within("max_requests", self.max_requests as usize, 1..=1 << 16)?;
        within("max_message", self.max_message as usize, KIB..=MAX_MESSAGE_CEILING)?;
        within("stream_window", self.stream_window as usize, 4 * KIB..=256 * MIB)?;
        within("ring_size", self.ring_size as usize, 4 * KIB..=64 * MIB)?;
        within("max_blobs", self.max_blobs as usize, 0..=4096)?;
        if !self.ring_size.is_power_of_two() {
            let cause = format!("ring_size is {}; it must be a power of two", self.ring_size);
            return Err(Error::new(Code::Invalid, cause));
        }
        Ok(())
    }

    /// Refuses a `what` (request, reply or record) of `len` bytes if it is too large.
    #[inline]
    pub fn check_message(&self, what: &str, len: usize) -> Result<()> {
        if len <= self.max_message as usize {
            return Ok(());
        }
        Err(too_large(what, len as u64, "bytes", "max_message", self.max_message.into()))
    }

    /// Refuses blobs of these sizes if they are too many or too large for one message.
    pub fn check_blobs(&self, sizes: impl ExactSizeIterator<Item = usize>) -> Result<()> {
        let (count, limit) = (sizes.len() as u64, u64::from(self.max_blobs));
        if count > limit {
            return Err(too_large("message", count, "blobs", "max_blobs", limit));
        }
        let (bytes, limit) = (sizes.map(|size| size as u64).sum(), self.max_blob_bytes);
        if bytes > limit {
            return Err(too_large("message", bytes, "bytes in blobs", "max_blob_bytes", limit));
        }
        Ok(())
    }
}

#[cold]
fn too_large(what: &str, size: u64, unit: &str, setting: &str, limit: u64) -> Error {
    let cause = format!("{what} too large: {size} {unit}, and the server's {setting} is {limit}");
    Error::new(Code::TooLarge, cause)
}

/// Refuses a `value` of the setting `name` that is outside its `range`.
pub fn within(name: &str, value: usize, range: RangeInclusive<usize>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Error::new(Code::Invalid, format!("{name} must be from {least} to {most}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_out_of_range_is_named() {
        let refusal = |limits: Limits| limits.terms().unwrap_err().to_string();
        let base = Limits::default;
        assert!(base().terms().is_ok());
        assert!(refusal(Limits { ring_size: 5000, ..base() }).contains("power of two"));
        assert!(refusal(Limits { max_requests: 0, ..base() }).contains("max_requests"));
        assert!(refusal(Limits { max_message: usize::MAX, ..base() }).contains("max_message"));
        assert!(refusal(Limits { session_memory: 1, ..base() }).contains("session_memory"));
    }
}
