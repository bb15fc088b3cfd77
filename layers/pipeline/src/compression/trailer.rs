//! The trailer, which says whether a message is compressed. Unlike a header, it can be added and
//! removed without moving the message.
//!
//! ```text
//! | the message as it is                  | 0 |
//! | compressed bytes | length, in n bytes | n |    n from 1 to 4
//! ```

use std::{fmt, io};

use ringport_wire::{Code, Error, Result};

use super::MAX_INLINE_LEN;

/// A message that has arrived, less its trailer.
#[derive(Debug)]
pub(super) enum Arrived {
    Uncompressed(Vec<u8>),
    Compressed(Compressed),
}

#[derive(Debug)]
pub(super) struct Compressed {
    pub(super) bytes: Vec<u8>,
    /// What the sender says that it inflates to.
    len: usize,
}

/// Adds the trailer to the message or to its compressed form, whichever is then shorter.
pub(super) fn shorter_of(message: Vec<u8>, mut compressed: Vec<u8>) -> Vec<u8> {
    let len = message.len() as u32;
    let width = size_of::<u32>() - len.leading_zeros() as usize / 8;
    if compressed.len() + width >= message.len() {
        return uncompressed(message);
    }
    compressed.extend_from_slice(&len.to_le_bytes()[..width]);
    compressed.push(width as u8);
    compressed
}

pub(super) fn uncompressed(mut message: Vec<u8>) -> Vec<u8> {
    message.reserve_exact(1);
    message.push(0);
    message
}

/// Takes the trailer off.
pub(super) fn read(mut bytes: Vec<u8>, max_len: usize) -> Result<Arrived> {
    let width = match bytes.pop().map(usize::from) {
        Some(0) => return Ok(Arrived::Uncompressed(bytes)),
        Some(width @ 1..=4) if width <= bytes.len() => width,
        _ => return Err(damaged("its trailer makes no sense")),
    };
    let len = bytes.drain(bytes.len() - width..).rfold(0, |len, byte| len << 8 | usize::from(byte));
    if len > max_len {
        let cause = format!("it would inflate to {len} bytes; the limit is {max_len}");
        return Err(Error::new(Code::TooLarge, cause));
    }
    Ok(Arrived::Compressed(Compressed { bytes, len }))
}

impl Compressed {
    pub(super) fn is_small(&self) -> bool {
        self.len.max(self.bytes.len()) <= MAX_INLINE_LEN
    }

    /// Lets `inflate` fill a buffer, which it must not grow, and checks that the message has the
    /// length that the sender declared.
    pub(super) fn inflate_with(
        self,
        inflate: impl FnOnce(Vec<u8>, &mut Vec<u8>) -> Result<()>,
    ) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        // The spare byte shows a message that is longer than it says.
        message
            .try_reserve_exact(self.len + 1)
            .map_err(|_| Error::system("hold a message", io::ErrorKind::OutOfMemory))?;
        inflate(self.bytes, &mut message)?;
        if message.len() != self.len {
            return Err(damaged(format_args!("it does not inflate to its {} bytes", self.len)));
        }
        Ok(message)
    }
}

pub(super) fn damaged(cause: impl fmt::Display) -> Error {
    Error::new(Code::Invalid, format!("the message is damaged: {cause}"))
}
