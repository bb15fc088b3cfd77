//! How a command ends when it does not succeed: one line on stderr, and an exit code.

use std::io;

use clap::error::ContextValue;
use ringport_common::text::printable;
use ringport_wire::{Code, Error};

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) enum Failure {
    /// The message names the cause and the cure.
    Error(Error),
    /// The command line makes no sense.
    Usage(String),
    /// The user sent this signal.
    Interrupted(i32),
    /// The reader of stdout has closed it, as `head` does. The command then exits with 0.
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

    /// The line for stderr and the exit code, or `None` if the command should exit quietly with 0.
    pub(crate) fn describe(self) -> Option<(String, u8)> {
        Some(match self {
            Self::Error(error) => (format!("{error} [{}]", error.code()), 1),
            Self::Usage(mistake) => (printable(&mistake).to_string(), 2),
            Self::Interrupted(signal) => ("interrupted".into(), exit_code(signal)),
            Self::OutputClosed => return None,
        })
    }
}

/// What a shell reports for a process that `signal` ended.
pub(crate) fn exit_code(signal: i32) -> u8 {
    128 + signal as u8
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

/// Clap's error message and tips on one line, without its usage text.
pub(crate) fn one_line(mut mistake: clap::Error) -> String {
    // Once the user's own line breaks are escaped, those that remain are clap's.
    let escape = |text: &dyn ToString| printable(&text.to_string()).to_string();
    let escaped = mistake.context().filter_map(|(kind, value)| match value {
        ContextValue::String(text) => Some((kind, ContextValue::String(escape(text)))),
        ContextValue::StyledStrs(tips) => {
            Some((kind, ContextValue::StyledStrs(tips.iter().map(|t| escape(t).into()).collect())))
        }
        _ => None,
    });
    for (kind, value) in escaped.collect::<Vec<_>>() {
        mistake.insert(kind, value);
    }
    let text = mistake.to_string();
    let lines = text.trim_start_matches("error: ").lines().map(str::trim);
    let lines =
        lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let words = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ");
    words.replace(" tip: ", "; ")
}
