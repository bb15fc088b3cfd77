//! The one error type, and the numbered codes that cross the wire.

use std::borrow::Cow;
use std::{fmt, io};

use ringport_common::text::printable;

use crate::metadata::{AnswerMetadata, Metadata};

/// The result of a ringport operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($(#[$doc:meta])+ $variant:ident = $number:literal $name:literal,)+) => {
        /// The kind of an [`Error`]. Numbers and names never change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[repr(u16)]
        pub enum Code {
            $($(#[$doc])+ $variant = $number,)+
        }

        impl Code {
            /// The code with this number. One from a later release reads as [`Code::Unknown`].
            pub fn from_number(number: u16) -> Self {
                match number {
                    $($number => Self::$variant,)+
                    _ => Self::Unknown,
                }
            }

            /// The name in the specification, such as `SESSION_CLOSED`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }
    };
}

codes! {
    /// The handler panicked or dropped its responder, which is a bug in the service.
    Unknown = 1 "UNKNOWN",
    /// The service could not do what was asked. The message is its own.
    Failed = 2 "FAILED",
    /// The request was cancelled, by the client or by a forceful shutdown.
    Cancelled = 3 "CANCELLED",
    /// The session is shutting down or has shut down.
    SessionClosed = 4 "SESSION_CLOSED",
    /// The server has no service of that name.
    UnknownService = 5 "UNKNOWN_SERVICE",
    /// A message, record or blob is over its size limit. The session is still usable.
    TooLarge = 6 "TOO_LARGE",
    /// A limit on sessions, requests or memory is reached. The same thing may work later.
    Busy = 7 "BUSY",
    /// An argument, a setting or a request body makes no sense.
    Invalid = 8 "INVALID",
    /// The caller's user, token or certificate does not allow this.
    Denied = 9 "DENIED",
    /// What the request names does not exist.
    NotFound = 10 "NOT_FOUND",
    /// The deadline passed.
    TimedOut = 11 "TIMED_OUT",
    /// The link broke or the peer died. A request in flight may or may not have run.
    ConnectionLost = 12 "CONNECTION_LOST",
    /// No server answers at the address.
    Unreachable = 13 "UNREACHABLE",
    /// The peer broke the protocol, which ends the session.
    Protocol = 14 "PROTOCOL",
    /// The two sides have no protocol version in common.
    Version = 15 "VERSION",
    /// The stream was closed, or its reader wants no more records.
    StreamClosed = 16 "STREAM_CLOSED",
    /// A `try_` operation would have had to wait. Nothing was done.
    WouldBlock = 17 "WOULD_BLOCK",
    /// An inline handler would have waited for its own session's worker, which is itself.
    WouldDeadlock = 18 "WOULD_DEADLOCK",
    /// The session belongs to the process that this one was forked from.
    Forked = 19 "FORKED",
    /// Another server already listens on the address.
    AddressInUse = 20 "ADDRESS_IN_USE",
    /// The operating system refused something, such as a descriptor, a thread or memory.
    System = 21 "SYSTEM",
    /// A queue has no room for the message, which was not sent.
    Full = 22 "FULL",
    /// A cell of a graph has no value. The message says why.
    Void = 23 "VOID",
    /// An edit was to be made only if something had not changed, and it has. Nothing was set.
    Conflict = 24 "CONFLICT",
}

impl Code {
    /// The number on the wire.
    pub fn number(self) -> u16 {
        self as u16
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A [`Code`] for programs and a message for people.
///
/// The message may come from a peer, so it displays as one line with control characters escaped.
/// Two errors are equal if their codes and messages are.
///
/// ```
/// # use ringport_wire::{Code, Error};
/// let error = Error::new(Code::NotFound, "no such key: a\nb");
/// assert_eq!(error.code(), Code::NotFound);
/// assert_eq!(error.message(), "no such key: a\nb");
/// assert_eq!(error.to_string(), r"no such key: a\nb");
///
/// assert_eq!(Error::failed("division by zero").code(), Code::Failed);
/// ```
#[derive(Clone, Eq, thiserror::Error)]
#[error("{}", printable(&.0.message))]
pub struct Error(Box<Details>);

#[derive(Clone, PartialEq, Eq)]
struct Details {
    code: Code,
    message: Cow<'static, str>,
    may_have_run: bool,
    metadata: Option<Box<AnswerMetadata>>,
}

impl Error {
    /// An error of the given kind.
    #[cold]
    pub fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details {
            code,
            message: message.into(),
            may_have_run: true,
            metadata: None,
        }))
    }

    /// A service's own failure: [`Code::Failed`], with `cause` as the message.
    pub fn failed(cause: impl fmt::Display) -> Self {
        Self::new(Code::Failed, cause.to_string())
    }

    /// What a handler answers when it honours a cancel.
    pub fn cancelled() -> Self {
        Self::new(Code::Cancelled, "the request was cancelled")
    }

    /// The kind of error.
    pub fn code(&self) -> Code {
        self.0.code
    }

    /// The message as it was given, with nothing escaped.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Whether the request that failed may have reached its handler. If not, it is safe to send
    /// again, whatever it does.
    ///
    /// Go by this and not by the code, since a handler can answer with any code.
    pub fn may_have_run(&self) -> bool {
        self.0.may_have_run
    }

    /// The headers of the answer that this error came as. A handler that answers with the error does
    /// not pass them on.
    pub fn headers(&self) -> &Metadata {
        AnswerMetadata::headers_of(self.0.metadata.as_deref())
    }

    /// Like [`Error::headers`], for the trailers.
    pub fn trailers(&self) -> &Metadata {
        AnswerMetadata::trailers_of(self.0.metadata.as_deref())
    }
}

/// Constructors that ringport's own crates share.
#[doc(hidden)]
impl Error {
    #[cold]
    pub fn protocol(violation: impl fmt::Display) -> Self {
        Self::new(Code::Protocol, format!("protocol violation: {violation}"))
    }

    #[cold]
    pub fn lost(cause: impl fmt::Display) -> Self {
        Self::new(Code::ConnectionLost, format!("connection lost: {cause}"))
    }

    #[cold]
    pub fn session_closed() -> Self {
        Self::new(Code::SessionClosed, "session closed")
    }

    #[cold]
    pub fn system(action: impl fmt::Display, cause: impl Into<io::Error>) -> Self {
        let cause = cause.into();
        let is_past_limit = cause.kind() == io::ErrorKind::FileTooLarge;
        let cure = if is_past_limit { "; raise `ulimit -f`" } else { "" };
        Self::new(Code::System, format!("cannot {action}: {cause}{cure}"))
    }

    /// For a failed use of a link's socket: a loss if the peer or the network is the cause, and
    /// [`Code::System`] if this machine has refused.
    #[cold]
    pub fn of_link(action: &str, cause: io::Error) -> Self {
        use io::ErrorKind::*;
        match cause.kind() {
            BrokenPipe | ConnectionAborted | ConnectionRefused | ConnectionReset | NotConnected
            | HostUnreachable | NetworkDown | NetworkUnreachable | TimedOut => Self::lost(cause),
            _ if cause.raw_os_error().is_none() => Self::lost(cause),
            _ => Self::system(action, cause),
        }
    }

    #[cold]
    pub fn from_wire(number: u16, message: &[u8]) -> Self {
        Self::new(Code::from_number(number), String::from_utf8_lossy(message).into_owned())
    }

    #[cold]
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.message()).into();
        self
    }

    pub fn with_metadata(mut self, metadata: Box<AnswerMetadata>) -> Self {
        self.0.metadata = Some(metadata);
        self
    }

    /// The same error, for a request that surely has not reached its handler.
    #[cold]
    pub fn not_run(self) -> Self {
        self.with_may_have_run(false)
    }

    pub fn with_may_have_run(mut self, may_have_run: bool) -> Self {
        self.0.may_have_run = may_have_run;
        self
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        (self.code(), self.message()) == (other.code(), other.message())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {self}", self.code())
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.code() {
            Code::TimedOut => io::ErrorKind::TimedOut,
            Code::WouldBlock => io::ErrorKind::WouldBlock,
            Code::Denied => io::ErrorKind::PermissionDenied,
            Code::Invalid => io::ErrorKind::InvalidInput,
            Code::NotFound => io::ErrorKind::NotFound,
            Code::StreamClosed => io::ErrorKind::BrokenPipe,
            Code::ConnectionLost => io::ErrorKind::ConnectionReset,
            Code::Unreachable => io::ErrorKind::ConnectionRefused,
            Code::AddressInUse => io::ErrorKind::AddrInUse,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_from_a_later_release_reads_as_unknown() {
        assert_eq!(Code::from_number(Code::Busy.number()), Code::Busy);
        assert_eq!(Code::from_number(9999), Code::Unknown);
    }

    #[test]
    fn a_peers_message_cannot_drive_the_terminal() {
        let error = Error::from_wire(2, b"one\ntwo\x1b[2J");
        assert_eq!(error.to_string(), r"one\ntwo\u{1b}[2J");
        assert_eq!(error.message(), "one\ntwo\x1b[2J");
    }
}
