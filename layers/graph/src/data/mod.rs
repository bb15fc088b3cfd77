//! Values, their types and checksums, and what can be done to them with no graph.

mod buffer;
mod checksum;
mod convert;
mod deep;
mod draft;
pub(super) mod first_release;
pub(super) mod json;
mod kind;
mod layout;
mod patch;
mod path;
mod tree;
mod utf8;
mod value;
mod yaml;

use std::borrow::Cow;

use ringport_wire::{Code, Error, Result};

pub(super) use self::buffer::Buffer;
pub(super) use self::checksum::{ByChecksum, Digest, FullContent};
pub use self::checksum::{Checksum, Content};
pub(super) use self::convert::{canonical, convert, from_text, from_tree, natural, to_tree};
pub(super) use self::deep::Manifest;
pub(super) use self::draft::{Change, Draft, guess_from_text};
pub use self::kind::Type;
pub(super) use self::patch::Document;
pub(super) use self::path::{Path, Step, check_name, split_accessor};
pub(super) use self::tree::{Number, Object, Tree};
pub(super) use self::utf8::Utf8Check;
pub use self::value::Value;

/// Finds the value of a deep value's member.
pub(super) type Load<'a> = &'a dyn Fn(FullContent) -> Result<Value>;

pub(super) fn invalid(message: impl Into<Cow<'static, str>>) -> Error {
    Error::new(Code::Invalid, message)
}
