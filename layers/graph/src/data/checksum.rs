//! What a cell holds in place of a value.

use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::str::FromStr;

use ringport_wire::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{Type, invalid};

/// The BLAKE3 hash of a value's bytes. It displays and parses as `b3sum` prints it.
///
/// ```
/// use ringport_graph::{Checksum, Value};
///
/// let checksum = Value::text("hello").checksum();
/// assert_eq!(checksum, Checksum::of(b"hello"));
/// assert_eq!(checksum.to_string().parse::<Checksum>()?, checksum);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Checksum([u8; 32]);

pub(crate) type ByChecksum<V> = HashMap<Checksum, V, foldhash::fast::RandomState>;

impl Checksum {
    /// The checksum of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(*blake3::hash(bytes).as_bytes())
    }

    /// The hash itself.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub(crate) fn to_hex(self) -> impl Deref<Target = str> {
        blake3::Hash::from_bytes(self.0).to_hex()
    }

    pub(crate) fn from_bytes(hash: [u8; 32]) -> Self {
        Self(hash)
    }

    /// The checksum of `bytes` under this one as the key.
    pub(crate) fn keyed(&self, bytes: &[u8]) -> Self {
        Self(*blake3::keyed_hash(&self.0, bytes).as_bytes())
    }

    /// Eight of the bytes, which are as good as random.
    pub(crate) fn sample(&self) -> u64 {
        u64::from_le_bytes(self.0.as_chunks().0[0])
    }
}

impl Hash for Checksum {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.sample());
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.to_hex())
    }
}

impl fmt::Debug for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.12}")
    }
}

impl FromStr for Checksum {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self> {
        let hash = blake3::Hash::from_hex(hex);
        Ok(Self(*hash.map_err(|_| invalid("a checksum is 64 hexadecimal digits"))?.as_bytes()))
    }
}

/// What a ready cell holds: the checksum of some bytes, and how to read them.
///
/// It displays and parses as `json:CHECKSUM`, or as the bare checksum if the type is `bytes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content {
    /// How to read the bytes.
    pub kind: Type,
    /// Which bytes they are.
    pub checksum: Checksum,
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Type::Bytes => write!(f, "{}", self.checksum),
            kind => write!(f, "{kind}:{}", self.checksum),
        }
    }
}

impl FromStr for Content {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (kind, checksum) = text.split_once(':').unwrap_or(("bytes", text));
        Ok(Self { kind: kind.parse()?, checksum: checksum.parse()? })
    }
}

/// A [`Content`], and whether the bytes are executable as a file. This is what identifies a value
/// inside the graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FullContent {
    pub(crate) kind: Type,
    pub(crate) checksum: Checksum,
    pub(crate) is_executable: bool,
}

impl FullContent {
    pub(crate) fn new(kind: Type, checksum: Checksum) -> Self {
        Self { kind, checksum, is_executable: false }
    }

    /// The same bytes as another type. Only bytes and text can be executable.
    pub(crate) fn retyped(self, kind: Type) -> Self {
        let is_executable = self.is_executable && matches!(kind, Type::Bytes | Type::Text);
        Self { kind, is_executable, ..self }
    }

    pub(crate) fn executable(self, is_executable: bool) -> Self {
        Self { is_executable, ..self }.retyped(self.kind)
    }
}

impl From<Content> for FullContent {
    fn from(Content { kind, checksum }: Content) -> Self {
        Self::new(kind, checksum)
    }
}

impl From<FullContent> for Content {
    fn from(FullContent { kind, checksum, .. }: FullContent) -> Self {
        Self { kind, checksum }
    }
}

/// The checksum of a list of parts. No two lists share one, wherever the parts divide.
pub(crate) struct Digest(blake3::Hasher);

impl Digest {
    pub(crate) fn new(subject: &str) -> Self {
        let mut digest = Self(blake3::Hasher::new());
        digest.add(subject);
        digest
    }

    pub(crate) fn add(&mut self, part: impl AsRef<[u8]>) -> &mut Self {
        self.0.update(&(part.as_ref().len() as u64).to_le_bytes()).update(part.as_ref());
        self
    }

    pub(crate) fn add_count(&mut self, count: usize) -> &mut Self {
        self.add((count as u64).to_le_bytes())
    }

    pub(crate) fn finish(&self) -> Checksum {
        Checksum(*self.0.finalize().as_bytes())
    }
}
