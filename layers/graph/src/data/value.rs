//! A value: bytes, their type and their checksum.

use std::collections::BTreeMap;
use std::fmt;
use std::io::Write;
use std::sync::Arc;

use ringport_ipc::Blob;
use ringport_wire::{Code, Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Buffer, Checksum, Content, FullContent, Load, Manifest, Tree, Type, invalid, json};
use crate::limits::MAX_VALUE;

/// Immutable bytes of some [`Type`]. A clone shares them.
///
/// Numbers and booleans convert into one, strings into a `str` and byte vectors into `bytes`.
///
/// ```
/// use ringport_graph::{Type, Value};
///
/// let list = Value::text("[1, 2]").convert(Type::Json)?;
/// assert_eq!(list.decode::<Vec<i64>>()?, [1, 2]);
/// let folder = Value::deep([("list.json", list.clone())])?;
/// assert_eq!(folder.member("list.json")?, list);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Value {
    content: FullContent,
    buffer: Buffer,
    /// Those members of a deep value that travel with it.
    members: Option<Arc<BTreeMap<Checksum, Buffer>>>,
}

impl Value {
    /// A value of type `bytes`.
    pub fn bytes(bytes: impl Into<Vec<u8>>) -> Self {
        Self::of(Type::Bytes, bytes.into())
    }

    /// A value of type `text`.
    pub fn text(text: impl Into<String>) -> Self {
        Self::of(Type::Text, text.into().into_bytes())
    }

    /// `value` as JSON. Fields and keys keep their order, but those of a `HashMap` are sorted.
    ///
    /// `serde_json::json!` sorts keys itself. To keep JSON as it is written,
    /// [`convert`](Self::convert) a text.
    pub fn json<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        let tree = Tree::of(value)
            .map_err(|cause| invalid(format!("cannot write the value as JSON: {cause}")))?;
        json::write(&tree)
    }

    /// A deep value with these members, none of which may be deep. A name may hold `/`.
    pub fn deep(members: impl IntoIterator<Item = (impl Into<String>, Self)>) -> Result<Self> {
        let (mut manifest, mut values) = (Manifest::default(), Vec::new());
        for (name, value) in members {
            manifest.insert(name.into(), value.content)?;
            values.push(value);
        }
        Ok(manifest.to_value().carrying(values))
    }

    /// How the bytes are read.
    pub fn kind(&self) -> Type {
        self.content.kind
    }

    /// The checksum of the bytes.
    pub fn checksum(&self) -> Checksum {
        self.content.checksum
    }

    /// The type and the checksum.
    pub fn content(&self) -> Content {
        self.content.into()
    }

    /// Whether it is executable as a pin of a script, and as an output.
    pub fn is_executable(&self) -> bool {
        self.content.is_executable
    }

    /// The same value, marked as executable or not. Only `bytes` and `text` can be. Between a
    /// host and its clients or workers, the mark travels only with a member of a deep value.
    #[must_use]
    pub fn executable(self, is_executable: bool) -> Self {
        Self { content: self.content.executable(is_executable), ..self }
    }

    pub(crate) fn full_content(&self) -> FullContent {
        self.content
    }

    /// The bytes. Those of a deep value are a JSON object of its members' checksums.
    pub fn as_bytes(&self) -> &[u8] {
        &self.buffer
    }

    /// See `Blob::tolerate_writes`.
    #[doc(hidden)]
    pub fn tolerate_writes(&self) {
        if let Buffer::Shared(blob) = &self.buffer {
            blob.tolerate_writes();
        }
    }

    /// The bytes, if they are UTF-8.
    pub fn as_str(&self) -> Result<&str> {
        str::from_utf8(&self.buffer).map_err(|cause| {
            invalid(format!("the value is not UTF-8 from byte {} on", cause.valid_up_to()))
        })
    }

    /// The value as a Rust type. Text and bytes read as a string, and the rest as JSON would.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        self.decode_with(&|member| self.carried(member))
    }

    /// The same value as another type, by the table in the manual.
    pub fn convert(&self, to: Type) -> Result<Self> {
        super::convert(self, to, &|member| self.carried(member))
    }

    /// The names and checksums of a deep value's members, in the order of the names.
    pub fn members(&self) -> Result<Vec<(String, Content)>> {
        Ok(Manifest::of(self)?.into_iter().map(|(name, it)| (name, it.into())).collect())
    }

    /// One member of a deep value that has its members with it, as one that was just made does.
    pub fn member(&self, name: &str) -> Result<Self> {
        let missing = || Error::new(Code::NotFound, format!("the value has no member `{name}`"));
        self.carried(Manifest::of(self)?.get(name).ok_or_else(missing)?)
    }

    /// The same for an entry of [`members`](Self::members), without reading the names again.
    pub fn member_with(&self, content: Content) -> Result<Self> {
        self.carried(content.into())
    }

    /// A value of type `kind`. The caller vouches that `bytes` are of this type.
    pub(crate) fn of(kind: Type, bytes: impl Into<Buffer>) -> Self {
        let buffer = bytes.into();
        Self::known(FullContent::new(kind, Checksum::of(&buffer)), buffer)
    }

    /// A value that is not hashed again. The caller vouches for its type and its checksum.
    pub(crate) fn known(content: FullContent, buffer: Buffer) -> Self {
        Self { content, buffer, members: None }
    }

    /// The same bytes under another type.
    pub(crate) fn retyped(&self, kind: Type) -> Self {
        Self::known(self.content.retyped(kind), self.buffer.clone())
    }

    /// The same deep value, with the bytes of these members travelling with it.
    pub(crate) fn carrying(self, members: impl IntoIterator<Item = Self>) -> Self {
        let members = members.into_iter().map(|member| (member.checksum(), member.buffer));
        Self { members: Some(Arc::new(members.collect())), ..self }
    }

    pub(crate) fn buffer(&self) -> &Buffer {
        &self.buffer
    }

    /// The members that travel with this value, and then the value itself.
    pub(crate) fn buffers(&self) -> impl Iterator<Item = (&Checksum, &Buffer)> {
        let members = self.members.iter().flat_map(|members| members.iter());
        members.chain([(&self.content.checksum, &self.buffer)])
    }

    /// A member that travels with this value.
    pub(crate) fn carried(&self, member: FullContent) -> Result<Self> {
        match self.members.as_ref().and_then(|members| members.get(&member.checksum)) {
            Some(buffer) => Ok(Self::known(member, buffer.clone())),
            None => Self::not_carried(member),
        }
    }

    /// A [`Load`] that always fails, for where there is no store.
    pub(crate) fn not_carried(_: FullContent) -> Result<Self> {
        let message =
            "this deep value holds only its members' checksums; read a member by its path";
        Err(Error::new(Code::NotFound, message))
    }

    pub(crate) fn decode_with<T: DeserializeOwned>(&self, load: Load<'_>) -> Result<T> {
        let decoded = match self.kind() {
            Type::Json | Type::Int | Type::Float | Type::Bool => {
                serde_json::from_slice(&self.buffer).or_else(|cause| {
                    // The cause may be a number that `serde_json` does not read.
                    let tree = super::to_tree(self, load).ok();
                    tree.and_then(|tree| T::deserialize(&tree).ok()).ok_or(cause)
                })
            }
            _ => T::deserialize(&super::to_tree(self, load)?),
        };
        decoded.map_err(|cause| invalid(format!("cannot decode the {}: {cause}", self.kind())))
    }

    /// Refuses a value that takes too much memory.
    pub(crate) fn check_size(&self) -> Result<()> {
        self.buffers().try_for_each(|(_, buffer)| Self::check_len(buffer.weight() as u64))
    }

    pub(crate) fn check_len(len: u64) -> Result<()> {
        if len <= MAX_VALUE as u64 {
            return Ok(());
        }
        let message = format!(
            "a value of {len} bytes is over the limit of {MAX_VALUE} for one that is parsed, sent or \
             held in memory; keep it in files as bytes or text, or split it into the members of a \
             deep value"
        );
        Err(Error::new(Code::TooLarge, message))
    }

    fn scalar(kind: Type, value: impl fmt::Debug) -> Self {
        // The longest is a float such as -2.2250738585072014e-308.
        let mut digits = [0; 32];
        let mut rest = &mut digits[..];
        write!(rest, "{value:?}").expect("a number is short");
        let unused = rest.len();
        Self::of(kind, &digits[..digits.len() - unused])
    }
}

macro_rules! conversions {
    ($($from:ty => |$value:ident| $make:expr,)+) => {$(
        impl From<$from> for Value {
            fn from($value: $from) -> Self {
                $make
            }
        }
    )+};
}

conversions! {
    i64 => |number| Self::scalar(Type::Int, number),
    i32 => |number| Self::scalar(Type::Int, number),
    u32 => |number| Self::scalar(Type::Int, number),
    f64 => |number| Self::scalar(Type::Float, number),
    bool => |truth| Self::scalar(Type::Bool, truth),
    &str => |string| Self::of(Type::Str, string.as_bytes()),
    String => |string| Self::of(Type::Str, string.into_bytes()),
    Vec<u8> => |bytes| Self::of(Type::Bytes, bytes),
    Blob => |blob| Self::of(Type::Bytes, Buffer::Shared(blob)),
}

/// Values are equal when their types and bytes are.
impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.content() == other.content()
    }
}

impl Eq for Value {}

impl AsRef<[u8]> for Value {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.buffer.len() {
            0..=200 => write!(f, "{}({})", self.kind(), self.buffer.escape_ascii()),
            len => write!(f, "{}({len} bytes, {:?})", self.kind(), self.checksum()),
        }
    }
}
