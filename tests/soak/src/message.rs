//! Messages that carry their own checksum, so that either side can tell a damaged one.

use std::hash::{DefaultHasher, Hasher};

/// Bytes of checksum at the start of a message.
const CHECKSUM_LEN: usize = 8;

/// A message with `len` bytes after its checksum. Different seeds give different ones.
pub(crate) fn make(seed: u64, len: usize) -> Vec<u8> {
    let mut message = vec![0; CHECKSUM_LEN + len];
    fastrand::Rng::with_seed(seed).fill(&mut message[CHECKSUM_LEN..]);
    let sum = checksum(&message[CHECKSUM_LEN..]);
    message[..CHECKSUM_LEN].copy_from_slice(&sum);
    message
}

pub(crate) fn is_intact(message: &[u8]) -> bool {
    message.split_first_chunk().is_some_and(|(sum, rest)| *sum == checksum(rest))
}

/// The record at `index` of the stream `seed`, with up to `longest` bytes after its checksum.
pub(crate) fn record(seed: u64, index: u64, longest: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed.wrapping_add(index));
    make(random.u64(..), random.usize(..=longest))
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish().to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_or_shortened_message_is_not_intact() {
        let mut message = make(1, 100);
        assert!(is_intact(&message) && !is_intact(&message[..100]) && !is_intact(&[]));
        message[50] ^= 1;
        assert!(!is_intact(&message));
    }
}
