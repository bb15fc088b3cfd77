//! Named values that travel beside a request or its answer.

use std::fmt;

use ringport_common::text::{printable, truncate};

use crate::limits::{MAX_METADATA, MAX_NAME};
use crate::{Bytes, Code, Error, Result};

/// The end of a name whose value may be any bytes.
const BINARY_SUFFIX: &str = "-bin";
/// Bytes in front of each entry: the lengths of its name and of its value.
const LENGTHS: usize = 3;

static EMPTY: Metadata = Metadata(Bytes::new());

/// Names with values, in the order in which they were added: a request's metadata, or the headers
/// or the trailers of its answer. A name may come several times.
///
/// A name has the characters that HTTP allows in one, and its case does not matter. A value is text,
/// unless its name ends in `-bin`. Together they may have 64 KiB, with 3 bytes counted for each entry.
/// `Debug` leaves the values out, since they may be credentials.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Metadata(Bytes);

/// What has come with the answer to one request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AnswerMetadata {
    /// `None` until the server has sent them.
    pub headers: Option<Metadata>,
    /// Empty until the server has sent them.
    pub trailers: Metadata,
}

impl Metadata {
    /// The first value of `name`, if that is text.
    pub fn get(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.get_bytes(name)?).ok()
    }

    /// The first value of `name`.
    pub fn get_bytes(&self, name: &str) -> Option<&[u8]> {
        let mut entries = self.entries();
        entries.find(|(known, _)| known.eq_ignore_ascii_case(name.as_bytes())).map(|(_, it)| it)
    }

    /// Every value of `name`.
    pub fn get_all(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let entries =
            self.entries().filter(|(known, _)| known.eq_ignore_ascii_case(name.as_bytes()));
        entries.map(|(_, value)| value)
    }

    /// Every name, in lower case, with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.entries().map(|(name, value)| (str::from_utf8(name).unwrap_or_default(), value))
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn entries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &*self.0;
        std::iter::from_fn(move || take_entry(&mut rest))
    }
}

/// What ringport's own crates share.
#[doc(hidden)]
impl Metadata {
    pub fn empty() -> &'static Self {
        &EMPTY
    }

    pub fn is_binary(name: &str) -> bool {
        name.ends_with(BINARY_SUFFIX)
    }

    /// Appends an entry, or changes nothing and says what is wrong with it.
    pub fn add(&mut self, name: &str, value: &[u8]) -> Result<()> {
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return self.add(&name.to_ascii_lowercase(), value);
        }
        check_entry(name.as_bytes(), value).map_err(|fault| {
            let name = printable(truncate(name, MAX_NAME));
            Error::new(Code::Invalid, format!("the metadata `{name}` {fault}"))
        })?;
        let more = LENGTHS + name.len() + value.len();
        if self.0.len() + more > MAX_METADATA {
            let size = self.0.len() + more;
            let cause =
                format!("with `{name}` the metadata has {size} bytes; the limit is {MAX_METADATA}");
            return Err(Error::new(Code::TooLarge, cause));
        }
        let buffer = self.0.with_room(more);
        buffer.push(name.len() as u8);
        buffer.extend_from_slice(&(value.len() as u16).to_le_bytes());
        buffer.extend_from_slice(name.as_bytes());
        buffer.extend_from_slice(value);
        Ok(())
    }

    /// Checks the payload of a peer's Metadata message.
    pub fn from_wire(payload: Bytes) -> Result<Self> {
        if payload.len() > MAX_METADATA {
            return Err(Error::protocol(format_args!("metadata of {} bytes", payload.len())));
        }
        let mut rest = &*payload;
        while !rest.is_empty() {
            let (name, value) =
                take_entry(&mut rest).ok_or_else(|| Error::protocol("metadata ends too early"))?;
            check_entry(name, value)
                .map_err(|fault| Error::protocol(format_args!("an entry of metadata {fault}")))?;
        }
        Ok(Self(payload))
    }

    pub fn as_wire(&self) -> &[u8] {
        &self.0
    }
}

impl AnswerMetadata {
    /// The headers of an answer that may have come with nothing.
    pub fn headers_of(answer: Option<&Self>) -> &Metadata {
        answer.and_then(|answer| answer.headers.as_ref()).unwrap_or(&EMPTY)
    }

    /// The trailers of an answer that may have come with nothing.
    pub fn trailers_of(answer: Option<&Self>) -> &Metadata {
        answer.map_or(&EMPTY, |answer| &answer.trailers)
    }
}

fn take_entry<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (&[name_len, low, high], after) = rest.split_first_chunk::<LENGTHS>()?;
    let (name, after) = after.split_at_checked(name_len.into())?;
    let (value, after) = after.split_at_checked(u16::from_le_bytes([low, high]).into())?;
    *rest = after;
    Some((name, value))
}

fn check_entry(name: &[u8], value: &[u8]) -> Result<(), &'static str> {
    let is_allowed = |byte: &u8| {
        matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-') || b"_.!#$%&'*+^`|~".contains(byte)
    };
    if !(1..=MAX_NAME).contains(&name.len()) || !name.iter().all(is_allowed) {
        Err("needs a name of 1 to 255 letters, digits and signs such as `-`, `_` and `.`")
    } else if !name.ends_with(BINARY_SUFFIX.as_bytes()) && str::from_utf8(value).is_err() {
        Err("has a value that is not UTF-8, so its name must end in `-bin`")
    } else {
        Ok(())
    }
}

impl fmt::Debug for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metadata")?;
        f.debug_list().entries(self.iter().map(|(name, _)| name)).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_entry_changes_nothing() {
        let mut metadata = Metadata::default();
        metadata.add("Key", &[b'v'; MAX_METADATA - 10]).unwrap();
        let mut refusal = |name, value: &[u8]| metadata.add(name, value).unwrap_err().code();
        assert_eq!(refusal("", b""), Code::Invalid);
        assert_eq!(refusal("a b", b""), Code::Invalid);
        assert_eq!(refusal("a", b"\xff"), Code::Invalid);
        assert_eq!(refusal("a", b"b"), Code::TooLarge);
        metadata.add("a", b"").unwrap();
        assert_eq!(format!("{metadata:?}"), r#"Metadata["key", "a"]"#);
    }

    #[test]
    fn every_cut_of_a_peers_entry_is_a_violation() {
        let mut metadata = Metadata::default();
        metadata.add("id-bin", b"\xff\0").unwrap();
        let (whole, read) = (metadata.as_wire(), |it| Metadata::from_wire(Bytes::from_slice(it)));
        assert_eq!(read(whole).unwrap().get_bytes("ID-BIN"), Some(&b"\xff\0"[..]));
        for len in 1..whole.len() {
            assert_eq!(read(&whole[..len]).unwrap_err().code(), Code::Protocol);
        }
        assert_eq!(read(b"\x01\0\0A").unwrap_err().code(), Code::Protocol);
    }
}
