//! How a gRPC call is spelt as a ringport request. `spec/grpc.md` has the whole of it.

use ringport_client::Reply;
use ringport_wire::{Code, Deadline, Error, Metadata, Result};

/// The one service that takes every call.
pub const SERVICE: &str = "grpc";
/// In a request's metadata: the method's path.
pub const METHOD: &str = "grpc-method";
/// In a request's metadata: the name of the compression that each of its messages has had.
pub const ENCODING: &str = "grpc-encoding";
/// In the trailers: the status code. An answer that has it holds no message.
pub const STATUS: &str = "grpc-status";

/// A server's `max_requests`. gRPC's clients expect any number of calls to be taken.
pub const MAX_CALLS: usize = 1 << 16;

/// gRPC's status codes, as far as ringport's errors become them.
pub mod status {
    pub const OK: u8 = 0;
    pub const UNKNOWN: u8 = 2;
    pub const INVALID_ARGUMENT: u8 = 3;
    pub const DEADLINE_EXCEEDED: u8 = 4;
    pub const NOT_FOUND: u8 = 5;
    pub const PERMISSION_DENIED: u8 = 7;
    pub const RESOURCE_EXHAUSTED: u8 = 8;
    pub const UNIMPLEMENTED: u8 = 12;
    pub const INTERNAL: u8 = 13;
    pub const UNAVAILABLE: u8 = 14;
    pub const UNAUTHENTICATED: u8 = 16;
}

/// Whether `name` belongs to the protocol, so that it is neither taken from a user nor shown to one.
pub fn is_reserved(name: &str) -> bool {
    matches!(name, METHOD | ENCODING | STATUS | "grpc-message")
        || matches!(name, "grpc-timeout" | "grpc-accept-encoding" | "content-type" | "te")
}

/// The entries of `metadata` that are a user's.
pub fn user_entries(metadata: &Metadata) -> impl Iterator<Item = (&str, &[u8])> {
    metadata.iter().filter(|(name, _)| !is_reserved(name))
}

/// How a call has ended, as its client sees it.
#[derive(Clone, Debug, Default)]
pub struct Ending {
    pub code: u8,
    pub details: String,
    pub headers: Metadata,
    pub trailers: Metadata,
}

impl Ending {
    /// An ending that this side has decided on.
    pub fn local(code: u8, details: impl Into<String>) -> Self {
        Self { code, details: details.into(), ..Self::default() }
    }

    /// The ending that the `answer` to a request with `deadline` stands for, and the last message if
    /// that came in it.
    pub fn of(answer: Result<Reply>, deadline: Deadline) -> (Self, Option<Vec<u8>>) {
        let reply = match answer {
            Ok(reply) => reply,
            Err(error) => return (Self::of_error(&error, deadline), None),
        };
        let (headers, trailers) = (reply.headers().clone(), reply.trailers().clone());
        let code = stated_code(&trailers);
        let message = code.is_none().then(|| reply.into_body());
        (
            Self { code: code.unwrap_or(status::OK), details: String::new(), headers, trailers },
            message,
        )
    }

    fn of_error(error: &Error, deadline: Deadline) -> Self {
        let (headers, trailers) = (error.headers().clone(), error.trailers().clone());
        let stated = stated_code(&trailers).filter(|&code| code != status::OK);
        let code = stated.unwrap_or_else(|| code_of(error, deadline));
        let details = match (stated, code) {
            // Programs compare this text.
            (None, status::DEADLINE_EXCEEDED) => "Deadline Exceeded",
            _ => error.message(),
        };
        Self { code, details: details.into(), headers, trailers }
    }
}

fn stated_code(trailers: &Metadata) -> Option<u8> {
    let code = trailers.get(STATUS)?.parse().ok().filter(|&code| code <= status::UNAUTHENTICATED);
    Some(code.unwrap_or(status::UNKNOWN))
}

/// The status for an error that is ringport's own, or that of an interceptor of ringport's.
pub fn code_of(error: &Error, deadline: Deadline) -> u8 {
    match error.code() {
        Code::TimedOut => status::DEADLINE_EXCEEDED,
        Code::Cancelled if deadline.has_passed() => status::DEADLINE_EXCEEDED,
        // A caller's own cancel never waits for the answer, so this is a server that has been stopped.
        Code::Cancelled | Code::SessionClosed | Code::ConnectionLost | Code::Unreachable => {
            status::UNAVAILABLE
        }
        Code::Version | Code::Forked | Code::System => status::UNAVAILABLE,
        Code::TooLarge | Code::Busy | Code::Full => status::RESOURCE_EXHAUSTED,
        Code::UnknownService => status::UNIMPLEMENTED,
        Code::Denied if error.may_have_run() => status::PERMISSION_DENIED,
        Code::Denied => status::UNAUTHENTICATED,
        Code::Invalid if error.may_have_run() => status::INVALID_ARGUMENT,
        Code::Invalid | Code::Protocol => status::INTERNAL,
        Code::NotFound => status::NOT_FOUND,
        _ => status::UNKNOWN,
    }
}
