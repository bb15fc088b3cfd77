//! How a command ends when it does not succeed: one line on stderr, and an exit code.

use std::io;

use ringport_common::text::printable;
use ringport_wire::{Code, Error};

use crate::interrupt;
use crate::output::note;

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) enum Failure {
    /// The message names the cause and the cure.
    Error(Error),
    /// The command line makes no sense.
    Usage(String),
    /// The user sent this signal.
    Interrupted(i32),
    /// Whoever read stdout has had enough, which is no fault.
    OutputClosed,
}

impl Failure {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        Self::Error(Error::new(code, message.into()))
    }

    /// `error`, followed by what to do about it.
    pub(crate) fn with_cure(error: &Error, cure: &str) -> Self {
        Self::new(error.code(), format!("{}; {cure}", error.message()))
    }

    pub(crate) fn of_stdout(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::with_cure(&Error::system("write to stdout", cause), "send it elsewhere"),
        }
    }

    /// Tells the user, and returns the exit code.
    pub(crate) fn report(self) -> u8 {
        let (line, code) = match self {
            Self::Error(error) => (format!("{error} [{}]", error.code()), 1),
            Self::Usage(mistake) => (printable(&mistake).to_string(), 2),
            Self::Interrupted(signal) => ("interrupted".into(), interrupt::exit_code(signal)),
            Self::OutputClosed => return 0,
        };
        note(format_args!("ringport: {line}"));
        code
    }
}

/// Adds a cure to the kinds of error whose own message has none.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let cure = match error.code() {
            Code::ConnectionLost => "check that the server is still running",
            Code::SessionClosed => "try again when the server is ready",
            Code::Cancelled => "the server or an admin stopped it, so try again",
            Code::TooLarge => "send less at once",
            Code::Unknown => "see the server's log",
            _ => return Self::Error(error),
        };
        Self::with_cure(&error, cure)
    }
}
