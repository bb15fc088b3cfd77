//! The interface of a link: an ordered, lossless way to pass frames in both directions.
//!
//! No method here blocks. A link only says which socket to watch; how to wait for it is up to
//! the caller, who may be a session's worker, the listener or somebody else's event loop.

use std::fmt;
use std::os::fd::{BorrowedFd, OwnedFd};

use serde::{Deserialize, Serialize};

use crate::frame::{Header, Packed, RequestId};
use crate::{Bytes, Error, Result};

/// The transport under a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LinkKind {
    /// Rings in memory that both processes map. Prints as `shm`.
    #[serde(rename = "shm")]
    SharedMemory,
    /// A TCP connection. Prints as `tcp`.
    Tcp,
    /// A TCP connection under TLS. Prints as `tls`.
    Tls,
}

impl fmt::Display for LinkKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::SharedMemory => "shm",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        })
    }
}

/// The two halves of a link.
pub type Halves = (Box<dyn Sender>, Box<dyn Receiver>);

/// What became of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sent {
    /// It is on its way.
    Delivered,
    /// The link took it, but needs a [`Sender::flush`] to pass it on.
    Buffered,
    /// There is no room, and nothing was taken.
    Full,
    /// The system passes no descriptor at present, and will not say when it does. Nothing was
    /// taken. Only [`Sender::try_pass`] gives this.
    Declined,
}

/// The link can send no more. Its [`Receiver`] gives the cause, after any frames still unread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Broken;

/// The sending half of a link.
pub trait Sender: Send + fmt::Debug {
    /// The most bytes of payload that one frame can carry.
    fn max_payload(&self) -> usize;

    /// Sends a whole frame or none of it. `header.len` is the length of `payload`.
    fn try_send(&mut self, header: Packed, payload: &[u8]) -> Result<Sent, Broken>;

    /// Whether [`Sender::try_pass`] works.
    fn passes_descriptors(&self) -> bool {
        false
    }

    /// Like [`Sender::try_send`], with a descriptor for [`Receiver::take_descriptor`].
    fn try_pass(&mut self, _: Packed, _: &[u8], _: BorrowedFd<'_>) -> Result<Sent, Broken> {
        Err(Broken)
    }

    /// Ends the link, so that its [`Receiver`] gives `cause`.
    fn fail(&mut self, _cause: Error) -> Broken {
        Broken
    }

    /// After [`Sent::Full`], spins for some microseconds in the hope that the peer is reading.
    /// Returns whether it made room.
    fn spin_for_room(&mut self) -> bool {
        false
    }

    /// Makes the peer's socket readable even if it has not asked to be woken.
    fn force_wake_up(&mut self) {}

    /// The requests that the peer is known to have left unread when it closed the link. This holds
    /// only under [`REFUSALS`](crate::extension::REFUSALS).
    fn unread_requests(&self) -> Vec<RequestId> {
        Vec::new()
    }

    /// Passes on what is buffered. Returns whether all of it went.
    fn flush(&mut self) -> Result<bool, Broken> {
        Ok(true)
    }

    /// Ends the sending direction once the peer is sure to get all that was sent, even if the
    /// link is then dropped. Returns `false` if that has to wait for room.
    fn finish(&mut self) -> Result<bool, Broken> {
        Ok(true)
    }
}

/// What to wait for on a link's socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitFor {
    /// Nothing: there is work to do already.
    Nothing,
    /// That it is readable.
    Readable,
    /// That it is readable or writable.
    ReadableOrWritable,
    /// Not the socket at all: the link reads no more until it has woken its reader.
    Waker,
}

/// The receiving half of a link.
pub trait Receiver: Send + fmt::Debug {
    /// Takes the next frame if it has arrived, and appends a private copy of its payload to
    /// `payload`. Once the link has ended and no frame is left, this gives the cause.
    fn try_receive(&mut self, payload: &mut Bytes) -> Result<Option<Header>>;

    /// The descriptor that was passed with the frame just received. After
    /// [`Code::System`](crate::Code::System) only that descriptor is lost, and the link goes on.
    fn take_descriptor(&mut self) -> Result<OwnedFd> {
        Err(Error::protocol("this link passes no descriptors"))
    }

    /// The failure on this side, of the system or of a transform, that has ended the link, if one has.
    fn refusal(&self) -> Option<Error> {
        None
    }

    /// Whether the receiver is working on a message that it has not yet given as a frame. Meanwhile
    /// the session is not idle, and a readable socket need not mean that there is anything to
    /// receive.
    fn is_busy(&self) -> bool {
        false
    }

    /// Starts a wait. Returns whether [`Receiver::is_ready`] sees new frames by itself, so that
    /// spinning on it can pay.
    fn begin_spin(&mut self) -> bool {
        false
    }

    /// Whether a frame is waiting or, with `want_room`, a refused send may now work. It makes no
    /// system call.
    fn is_ready(&self, want_room: bool) -> bool;

    /// Prepares to sleep until a frame arrives, the link ends or, with `want_room`, there is
    /// room to send.
    fn arm(&mut self, want_room: bool) -> WaitFor;

    /// Ends a sleep. `signalled` says whether the socket may have something to read.
    fn disarm(&mut self, signalled: bool);

    /// Ends a sleep that new bytes on the socket have ended, for a caller who is woken by each
    /// arrival however many bytes are unread. The link may then leave a few there.
    fn disarm_at_edge(&mut self) {
        self.disarm(true);
    }

    /// Has the peer send a byte on the socket with its next frame, as a rule with no system call. Returns
    /// `false` if a frame is waiting already, or the link cannot do that. Otherwise
    /// [`Receiver::disarm`] takes it back.
    fn arm_for_frame(&mut self) -> bool {
        false
    }
}
