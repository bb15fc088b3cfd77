//! How a compressed message ends. It is at the end, so that nothing has to be moved for it.
//!
//! ```text
//! | the message as it is                  | 0 |
//! | compressed bytes | length, in n bytes | n |    n from 1 to 4
//! ```

use std::{fmt, io};

use ringport_wire::{Code, Error, Result};

use super::ON_THE_SPOT;

/// A message that has arrived, less its trailer.
#[derive(Debug)]
pub(super) enum Arrived {
    AsItIs(Vec<u8>),
    Packed(Packed),
}

#[derive(Debug)]
pub(super) struct Packed {
    pub(super) bytes: Vec<u8>,
    /// What the sender says that it inflates to.
    len: usize,
}

/// Whichever is shorter with its trailer.
pub(super) fn shorter(message: Vec<u8>, mut packed: Vec<u8>) -> Vec<u8> {
    let len = message.len() as u32;
    let width = size_of::<u32>() - len.leading_zeros() as usize / 8;
    if packed.len() + width >= message.len() {
        return as_it_is(message);
    }
    packed.extend_from_slice(&len.to_le_bytes()[..width]);
    packed.push(width as u8);
    packed
}

pub(super) fn as_it_is(mut message: Vec<u8>) -> Vec<u8> {
    message.reserve_exact(1);
    message.push(0);
    message
}

/// Takes the trailer off.
pub(super) fn read(mut bytes: Vec<u8>, max_len: usize) -> Result<Arrived> {
    let width = match bytes.pop().map(usize::from) {
        Some(0) => return Ok(Arrived::AsItIs(bytes)),
        Some(width @ 1..=4) if width <= bytes.len() => width,
        _ => return Err(damaged("its trailer makes no sense")),
    };
    let len = bytes.drain(bytes.len() - width..).rfold(0, |len, byte| len << 8 | usize::from(byte));
    if len > max_len {
        let cause = format!("it would inflate to {len} bytes; the limit is {max_len}");
        return Err(Error::new(Code::TooLarge, cause));
    }
    Ok(Arrived::Packed(Packed { bytes, len }))
}

impl Packed {
    pub(super) fn is_small(&self) -> bool {
        self.len.max(self.bytes.len()) <= ON_THE_SPOT
    }

    /// Lets `inflate` fill a buffer, which it must not grow, and holds the sender to its word.
    pub(super) fn unpack(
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
