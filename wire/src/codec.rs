//! The encoding of the handshake, admin messages and typed calls.
//!
//! This is the only module that knows bincode. Integers are little-endian and of fixed width;
//! `spec/protocol.md` has the rest.

use bincode::config::{self, Configuration, Fixint, LittleEndian};
use bincode::de::read::Reader;
use bincode::error::DecodeError;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::limits::{MAX_DECODE_STACK, MAX_MESSAGE_CEILING};
use crate::{Code, Error, Result};

const CONFIG: Configuration<LittleEndian, Fixint> = config::legacy();

/// Encodes `value` as a typed call does. Use it for typed records, and with `submit`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    bincode::serde::encode_to_vec(value, CONFIG)
        .map_err(|cause| Error::new(Code::Invalid, format!("cannot encode the value: {cause}")))
}

/// Decodes what [`encode`] made. The value must fill `bytes` exactly. Bytes that are damaged,
/// or nested deeply enough to threaten the stack, are an error.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match decode_prefix(bytes)? {
        (value, []) => Ok(value),
        (_, rest) => Err(malformed::<T>(format!("{} bytes are left over", rest.len()))),
    }
}

/// Decodes a value from the start of `bytes` and returns what follows it, which is where a later
/// release adds fields.
pub fn decode_prefix<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    use bincode::serde::decode_from_reader as read;
    const SMALL: usize = 1 << 16;
    const MEDIUM: usize = 1 << 24;

    // bincode allocates a string at the length that the input claims, if that is within a limit
    // fixed at compile time. The steps keep a short input from claiming a gigabyte.
    let mut input = Input { rest: bytes, stack_base: stack_position() };
    let value = match bytes.len() {
        0..SMALL => read(&mut input, CONFIG.with_limit::<{ 4 * SMALL }>()),
        SMALL..MEDIUM => read(&mut input, CONFIG.with_limit::<{ 4 * MEDIUM }>()),
        _ => read(&mut input, CONFIG.with_limit::<{ 2 * MAX_MESSAGE_CEILING }>()),
    };
    match value {
        Ok(value) => Ok((value, input.rest)),
        Err(DecodeError::UnexpectedEnd { .. } | DecodeError::LimitExceeded) => {
            Err(malformed::<T>("it ends too early"))
        }
        Err(DecodeError::Other(cause)) => Err(malformed::<T>(cause)),
        Err(cause) => Err(malformed::<T>(cause)),
    }
}

fn malformed<T>(cause: impl std::fmt::Display) -> Error {
    let expected = std::any::type_name::<T>();
    Error::new(Code::Invalid, format!("the message is not a valid `{expected}`: {cause}"))
}

/// A reader that fails before a recursive type overflows the stack. Every level of nesting has
/// to read a tag or a length, so every level passes through here.
struct Input<'a> {
    rest: &'a [u8],
    stack_base: usize,
}

impl Reader for Input<'_> {
    fn read(&mut self, into: &mut [u8]) -> Result<(), DecodeError> {
        if self.stack_base.abs_diff(stack_position()) > MAX_DECODE_STACK {
            return Err(DecodeError::Other("it is nested too deeply"));
        }
        let missing = DecodeError::UnexpectedEnd { additional: into.len() };
        into.copy_from_slice(self.rest.split_off(..into.len()).ok_or(missing)?);
        Ok(())
    }
}

#[inline]
fn stack_position() -> usize {
    let marker = 0u8;
    (&raw const marker).addr()
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, Deserialize)]
    struct Chain(#[allow(dead_code)] Option<Box<Chain>>);

    #[test]
    fn deep_nesting_is_an_error_and_not_a_stack_overflow() {
        let chain = |depth| [vec![1; depth], vec![0]].concat();
        assert!(decode::<Chain>(&chain(200)).is_ok());
        let error = decode::<Chain>(&chain(1_000_000)).unwrap_err();
        assert!(error.message().contains("nested too deeply"), "{error}");
    }

    #[test]
    fn a_huge_claimed_length_is_refused() {
        for length in [1 << 29, u64::MAX] {
            let bytes = u64::to_le_bytes(length);
            assert_eq!(decode::<String>(&bytes).unwrap_err().code(), Code::Invalid);
            assert_eq!(decode::<Vec<u64>>(&bytes).unwrap_err().code(), Code::Invalid);
        }
    }

    #[test]
    fn only_a_prefix_may_leave_bytes_over() {
        assert_eq!(decode_prefix::<u16>(&[1, 0, 9]).unwrap(), (1, &[9][..]));
        assert!(decode::<u16>(&[1, 0, 9]).unwrap_err().message().contains("left over"));
    }
}
