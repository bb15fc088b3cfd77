//! How a layer gets between a session and its link: it adds to the handshake, and if both sides
//! agree, transforms the body of every request, reply and record, and any metadata.
//!
//! The pipeline's `Stages` is such a hook, and is what most programs want. Errors and blobs are not
//! transformed, and a session that has agreed on nothing never comes near this code.

mod receiver;
mod transform_queue;

use std::fmt;
use std::sync::Arc;
use std::task::Waker;

use self::receiver::TransformingReceiver;
pub(crate) use self::transform_queue::TransformQueue;
use crate::Result;
pub use crate::handshake::Extension;
use crate::limits::TRANSFORM_GROWTH;
use crate::link::Receiver;
use crate::outbox::Outbox;

/// Negotiates extensions. The same value may serve a client and a server, and many sessions.
pub trait Hook: fmt::Debug + Send + Sync + 'static {
    /// What a client offers.
    fn offer(&self) -> Vec<Extension>;

    /// Settles what is in force, if anything is. An error refuses the session.
    fn agree(&self, proposal: Proposal<'_>) -> Result<Option<Agreement>>;
}

/// What the other side has said.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Proposal<'a> {
    /// Whether this side is the server.
    pub is_server: bool,
    /// On a server, the client's offer; on a client, what the server accepted. Trust none of it.
    pub extensions: &'a [Extension],
    /// The most bytes that a message may have, on the link and between any two steps.
    pub max_len: usize,
}

/// What one side has settled on.
#[derive(Debug)]
#[non_exhaustive]
pub struct Agreement {
    /// The extensions in force, with this side's parameters. A server sends them to its client.
    pub extensions: Vec<Extension>,
    /// What they do to messages. It is dropped when the link ends.
    pub transform: Arc<dyn Transform>,
}

/// The way that a message is going.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// From the application to the link.
    Outgoing,
    /// From the link to the application.
    Incoming,
}

/// Turns each message into another, now or later, keeping each direction's order.
///
/// Both methods are called under the session's locks: they must be quick, and must not use the
/// session. At most four messages are inside at once in each direction.
pub trait Transform: fmt::Debug + Send + Sync {
    /// Takes a message.
    fn push(&self, direction: Direction, message: Vec<u8>);

    /// The oldest message's outcome, or `None` and `waker` fires when that is ready. An error ends
    /// the session, with `PROTOCOL` and that error's message.
    fn poll_next(&self, direction: Direction, waker: &Waker) -> Option<Result<Vec<u8>>>;
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Outgoing => "outgoing",
            Self::Incoming => "incoming",
        })
    }
}

impl<'a> Proposal<'a> {
    /// For a session whose messages have at most `max_message` bytes.
    pub fn new(is_server: bool, extensions: &'a [Extension], max_message: usize) -> Self {
        Self { is_server, extensions, max_len: max_message + TRANSFORM_GROWTH }
    }
}

impl Agreement {
    /// That `extensions` are in force, and `transform` carries them out.
    pub fn new(extensions: Vec<Extension>, transform: Arc<dyn Transform>) -> Self {
        Self { extensions, transform }
    }

    /// The names of the extensions.
    #[doc(hidden)]
    pub fn names(&self) -> Vec<String> {
        self.extensions.iter().map(|extension| extension.name.clone()).collect()
    }

    /// Puts the transform on both halves of a link, and returns the new receiving half. `reader`
    /// must wake whoever reads the link.
    #[doc(hidden)]
    pub fn install(
        &self,
        outbox: &Outbox,
        link: Box<dyn Receiver>,
        max_message: u32,
        reader: Waker,
    ) -> Box<dyn Receiver> {
        let max_len = max_message as usize + TRANSFORM_GROWTH;
        let [outgoing, incoming] = TransformQueue::pair(&self.transform, max_len, reader);
        outbox.lock().transform_with(outgoing);
        Box::new(TransformingReceiver::new(link, incoming, max_len as u32))
    }
}
