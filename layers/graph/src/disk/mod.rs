//! Files and folders on disk: walking them, naming them, and reading them a piece at a time.

mod filter;
pub(crate) mod links;
pub(crate) mod names;
mod source;
pub(crate) mod stream;
mod walk;

use std::io;
use std::path::Path;

use ringport_wire::Error;

pub(crate) use self::filter::Filter;
pub(crate) use self::source::{SourceFile, SourceFiles, hold};
pub(crate) use self::walk::{Found, walk};

/// Starts the name of an output's file while it is being written.
pub(crate) const UNFINISHED: &str = ".ringport-unfinished-";

pub(crate) fn failed(action: &str, path: &Path, cause: io::Error) -> Error {
    Error::system(format_args!("{action} `{}`", path.display()), cause)
}
