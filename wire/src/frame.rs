//! The frame header, which is the same 16 bytes on every link.
//!
//! ```text
//! 0        4      5       6        8        12       16
//! | len    | kind | flags | code   | id     | value  |  then `len` bytes of payload
//! ```

use crate::limits::MAX_FRAME;
use crate::{Error, Result};

/// Bytes in a header.
pub const HEADER_LEN: usize = 16;

/// On a request: a stream of records from the client follows it.
pub const UPLOAD: u8 = 1;
/// On the end of a stream: the writer gave up, so the records are not all there.
pub const ABORTED: u8 = 1;
/// On a cancel: it asks nothing of the service, and only says that whoever caused the request has gone.
pub const ABANDONED: u8 = 1;
/// On a server's credit: it gives none, and says that the request's body and blobs are freed.
pub const FREED: u8 = 1;
/// On an error: the server has refused the request, and no handler has seen it.
pub const NOT_RUN: u8 = 1;
/// On a record: it is a [batch](crate::batch) of several.
pub const BATCH: u8 = 1;
/// On a blob or a lane: a descriptor was passed with this frame.
pub const DESCRIPTOR: u8 = 1;
/// On metadata: its request or answer follows at once, so a link need not send it by itself.
pub const FOLLOWED: u8 = 1;
/// On a deadline: it is a value of `CLOCK_MONOTONIC`, and not a time from now.
pub const ABSOLUTE: u8 = 1;

/// The `code` of a server's metadata that holds an answer's headers.
pub const HEADERS: u16 = 1;
/// The `code` of a server's metadata that holds an answer's trailers.
pub const TRAILERS: u16 = 2;

/// What a frame means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// Starts a request. `code` is the service's place in the handshake's list.
    Request = 1,
    /// Answers a request with a body.
    Reply,
    /// Answers a request with an error: its number in `code`, its message as the payload.
    Error,
    /// One record of a stream.
    Record,
    /// The writer has closed its stream.
    End,
    /// The reader wants nothing more from a stream.
    Complete,
    /// The reader has used up `value` bytes of its window, which the writer may fill again.
    Credit,
    /// Asks the handler to stop.
    Cancel,
    /// Asks for the session to end. `code` is the [`Shutdown`].
    Shutdown,
    /// The server's last frame: every request that ran has been answered.
    Closed,
    /// The next part of a message that is longer than one frame.
    Piece,
    /// A blob for the next request or reply. The payload is its size.
    Blob,
    /// The next bytes of a blob that came without a descriptor.
    BlobData,
    /// Memory of `value` bytes in which a sub-channel's records will be placed.
    Lane,
    /// A record that lies in the lane at the offset `value`. The payload is its length.
    Placed,
    /// News of the session or its server. `code` is the [`Notice`].
    Notice,
    /// The [`Metadata`](crate::Metadata) of the next request, or an answer's [`HEADERS`] or [`TRAILERS`].
    Metadata,
    /// When the caller gives the next request up. The payload is in nanoseconds.
    Deadline,
}

/// What a server tells a client that [wants to know](crate::extension::NOTICES).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Notice {
    /// The session is about to end because it is not used, and the server stays.
    Idle = 1,
    /// The session takes no more requests.
    Draining,
    /// Another server may have joined the [members](crate::extension::Member).
    Members,
}

impl Notice {
    /// Each of them, in the order in which they are sent if several are due.
    pub const ALL: [Self; 3] = [Self::Idle, Self::Draining, Self::Members];

    /// Its place in a set of notices.
    pub const fn bit(self) -> u8 {
        1 << self as u16
    }
}

impl Kind {
    #[inline]
    fn from_number(number: u8) -> Option<Self> {
        Some(match number {
            1 => Self::Request,
            2 => Self::Reply,
            3 => Self::Error,
            4 => Self::Record,
            5 => Self::End,
            6 => Self::Complete,
            7 => Self::Credit,
            8 => Self::Cancel,
            9 => Self::Shutdown,
            10 => Self::Closed,
            11 => Self::Piece,
            12 => Self::Blob,
            13 => Self::BlobData,
            14 => Self::Lane,
            15 => Self::Placed,
            16 => Self::Notice,
            17 => Self::Metadata,
            18 => Self::Deadline,
            _ => return None,
        })
    }

    /// Whether the frame starts a message, whose whole length is then in `value`.
    #[inline]
    pub fn starts_message(self) -> bool {
        self.has_body() || matches!(self, Self::Error | Self::Closed)
    }

    /// Whether the frame starts a message that holds a user's bytes.
    #[inline]
    pub fn has_body(self) -> bool {
        matches!(self, Self::Request | Self::Reply | Self::Record | Self::Metadata)
    }

    /// Whether the frame may overtake others, even between the pieces of a message.
    #[inline]
    pub fn is_urgent(self) -> bool {
        matches!(self, Self::Credit | Self::Cancel)
    }
}

/// How a session or a server ends.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Shutdown {
    /// Refuse new requests, and let the running ones finish and be read.
    Graceful,
    /// Refuse new requests, cancel the running ones, and do not wait for the client to read.
    Forceful,
}

/// Names a request within its session: a slot in the low half, and in the high half a generation
/// that tells it from the slot's earlier users.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestId(pub u32);

impl RequestId {
    /// The id of `slot` in its `generation`.
    #[inline]
    pub fn new(slot: u16, generation: u16) -> Self {
        Self(u32::from(generation) << 16 | u32::from(slot))
    }

    /// The index under which both sides keep the request.
    #[inline]
    pub fn slot(self) -> usize {
        usize::from(self.0 as u16)
    }
}

/// A decoded header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Bytes of payload in this frame.
    pub len: u32,
    /// What the frame means.
    pub kind: Kind,
    /// Bits whose meaning depends on the kind.
    pub flags: u8,
    /// A service, an error code or a shutdown mode, depending on the kind.
    pub code: u16,
    /// The request that the frame belongs to.
    pub id: RequestId,
    /// A length, an offset or an amount of credit, depending on the kind.
    pub value: u32,
}

impl Header {
    /// A header with every other field zero.
    #[inline]
    pub fn new(kind: Kind, id: RequestId) -> Self {
        Self { len: 0, kind, flags: 0, code: 0, id, value: 0 }
    }

    /// The header as two words, each little-endian on the wire.
    #[inline]
    pub fn to_words(self) -> [u64; 2] {
        let tags = u32::from(self.code) << 16 | u32::from(self.flags) << 8 | self.kind as u32;
        [
            u64::from(tags) << 32 | u64::from(self.len),
            u64::from(self.value) << 32 | self.id.0 as u64,
        ]
    }

    /// The header in the form in which a link takes it.
    #[inline]
    pub fn pack(self) -> Packed {
        let [first, second] = self.to_words();
        Packed(first, second)
    }

    /// Reads a header that a peer wrote.
    #[inline]
    pub fn from_words(words: [u64; 2]) -> Result<Self> {
        let header = Self::split(words).filter(|header| header.len as usize <= MAX_FRAME);
        header.ok_or_else(|| malformed((words[0] >> 32) as u8, words[0] as u32))
    }

    #[inline]
    fn split([first, second]: [u64; 2]) -> Option<Self> {
        Some(Self {
            len: first as u32,
            kind: Kind::from_number((first >> 32) as u8)?,
            flags: (first >> 40) as u8,
            code: (first >> 48) as u16,
            id: RequestId(second as u32),
            value: (second >> 32) as u32,
        })
    }

    /// The header as it is sent.
    pub fn to_bytes(self) -> [u8; HEADER_LEN] {
        let [first, second] = self.to_words();
        (u128::from(second) << 64 | u128::from(first)).to_le_bytes()
    }

    /// Reads a header that a peer sent.
    pub fn from_bytes(bytes: [u8; HEADER_LEN]) -> Result<Self> {
        let both = u128::from_le_bytes(bytes);
        Self::from_words([both as u64, (both >> 64) as u64])
    }
}

/// A [`Header`] as two words, which cross a call in registers. The struct would cross in memory,
/// written field by field and read back whole, and that stalls the processor.
#[derive(Clone, Copy, Debug)]
pub struct Packed(u64, u64);

impl Packed {
    /// See [`Header::to_words`].
    #[inline]
    pub fn to_words(self) -> [u64; 2] {
        [self.0, self.1]
    }

    /// The header again.
    #[inline]
    pub fn unpack(self) -> Header {
        Header::split(self.to_words()).expect("it was packed from a header, which has a kind")
    }
}

#[cold]
fn malformed(kind: u8, len: u32) -> Error {
    Error::protocol(format_args!("no frame is of kind {kind} with {len} bytes"))
}
