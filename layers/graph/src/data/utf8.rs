//! Checking bytes for UTF-8 a piece at a time.

/// Follows pieces of bytes, which may end in the middle of a character.
#[derive(Default)]
pub(crate) struct Utf8Check {
    /// The start of a character that the last piece has left unfinished.
    unfinished: Vec<u8>,
    has_failed: bool,
}

impl Utf8Check {
    pub(crate) fn passes<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> bool {
        let mut check = Self::default();
        pieces.for_each(|piece| check.add(piece));
        check.has_passed()
    }

    pub(crate) fn add(&mut self, mut piece: &[u8]) {
        while !self.unfinished.is_empty()
            && let Some(&byte) = piece.split_off_first()
        {
            let start = [&std::mem::take(&mut self.unfinished)[..], &[byte]].concat();
            self.check(&start);
        }
        self.check(piece);
    }

    /// Whether all the pieces so far are UTF-8 together.
    pub(crate) fn has_passed(&self) -> bool {
        !self.has_failed && self.unfinished.is_empty()
    }

    fn check(&mut self, bytes: &[u8]) {
        if !self.has_failed
            && let Err(cause) = str::from_utf8(bytes)
        {
            match cause.error_len() {
                None => self.unfinished = bytes[cause.valid_up_to()..].to_vec(),
                Some(_) => self.has_failed = true,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_answer_is_the_same_wherever_the_pieces_divide() {
        for bytes in ["aé€🔑z".as_bytes(), b"a\xf0\x9f\x94", b"\xf0\x9fab", b"ab\xff"] {
            for len in 1..=bytes.len() {
                assert_eq!(Utf8Check::passes(bytes.chunks(len)), str::from_utf8(bytes).is_ok());
            }
        }
    }
}
