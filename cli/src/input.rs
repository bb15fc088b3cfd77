//! A body from stdin.

use std::io::{self, IsTerminal, Read};

use ringport_wire::limits::MAX_MESSAGE_CEILING;
use ringport_wire::{Code, Error};

use crate::failure::{Failure, Outcome};
use crate::output::note;

pub(crate) fn read_stdin() -> Outcome<Vec<u8>> {
    let (stdin, mut body) = (io::stdin(), Vec::new());
    if stdin.is_terminal() {
        note("type the body, and end it with Ctrl-D");
    }
    stdin.take(MAX_MESSAGE_CEILING as u64 + 1).read_to_end(&mut body).map_err(|cause| {
        Failure::with_cure(&Error::system("read stdin", cause), "give a file, a pipe or TEXT")
    })?;
    if body.len() > MAX_MESSAGE_CEILING {
        return Err(Error::new(Code::TooLarge, "stdin is over 1 GiB, which no server takes").into());
    }
    Ok(body)
}
