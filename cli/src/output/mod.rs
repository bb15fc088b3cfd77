//! The standard streams. Nothing here panics when one is closed or full.

pub(crate) mod table;
pub(crate) mod units;

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;

use ringport_common::text::printable;
use ringport_wire::Error;
use serde::Serialize;

use crate::failure::{Failure, Outcome};

/// Bytes to gather before a write: what a pipe holds.
const BUFFER: usize = 64 << 10;

/// Writes a line to stdout, now.
pub(crate) fn line(text: impl Display) -> Outcome {
    let mut stdout = io::stdout().lock();
    let written = stdout.write_all(format!("{text}\n").as_bytes());
    written.and_then(|()| stdout.flush()).map_err(Failure::of_stdout)
}

/// Writes a line to stderr.
pub(crate) fn note(text: impl Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

/// Writes `value` to stdout as JSON that is also safe to show on a terminal.
pub(crate) fn json(value: &impl Serialize) -> Outcome {
    line(safe_json(&serde_json::to_string_pretty(value).map_err(Error::failed)?))
}

/// The same JSON, with an escape for each character that a terminal would act on.
pub(crate) fn safe_json(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        // JSON itself escapes only the control characters below the space.
        match c > '~' && printable(c.encode_utf8(&mut [0; 4])).to_string().starts_with('\\') {
            true => safe.push_str(&format!("\\u{:04x}", u32::from(c))),
            false => safe.push(c),
        }
    }
    safe
}

/// `text` with only its line breaks and tabs left unescaped.
pub(crate) fn safe_lines(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for part in text.split_inclusive(['\n', '\t']) {
        let inside = part.trim_end_matches(['\n', '\t']);
        safe.push_str(&printable(inside).to_string());
        safe.push_str(&part[inside.len()..]);
    }
    safe
}

/// Writes each of `values` as [`Stdout::write_value`] does.
pub(crate) fn values(values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Outcome {
    let mut stdout = Stdout::open()?;
    values.into_iter().try_for_each(|value| stdout.write_value(value.as_ref()))?;
    stdout.finish()
}

/// Stdout for bytes in bulk. The standard library's would make a system call for each line.
pub(crate) struct Stdout {
    file: BufWriter<File>,
    last_byte: Option<u8>,
}

impl Stdout {
    pub(crate) fn open() -> Outcome<Self> {
        let descriptor = io::stdout().as_fd().try_clone_to_owned().map_err(Failure::of_stdout)?;
        Ok(Self { file: BufWriter::with_capacity(BUFFER, descriptor.into()), last_byte: None })
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Outcome {
        self.last_byte = bytes.last().copied().or(self.last_byte);
        self.file.write_all(bytes).map_err(Failure::of_stdout)
    }

    /// Writes untrusted bytes: escaped if stdout is a terminal, and otherwise as they are.
    pub(crate) fn write_value(&mut self, bytes: &[u8]) -> Outcome {
        match self.file.get_ref().is_terminal() {
            true => self.write(safe_lines(&String::from_utf8_lossy(bytes)).as_bytes()),
            false => self.write(bytes),
        }
    }

    pub(crate) fn flush(&mut self) -> Outcome {
        self.file.flush().map_err(Failure::of_stdout)
    }

    /// Flushes. On a terminal, it ends an unfinished line through stderr, so that the shell's
    /// prompt starts on a new one.
    pub(crate) fn finish(mut self) -> Outcome {
        self.flush()?;
        let is_mid_line = self.last_byte.is_some_and(|byte| byte != b'\n');
        if is_mid_line && io::stdout().is_terminal() && io::stderr().is_terminal() {
            note("");
        }
        Ok(())
    }
}
