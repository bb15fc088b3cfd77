//! The types of cells.

use std::fmt;
use std::str::FromStr;

use ringport_wire::{Error, Result};
use serde::{Deserialize, Serialize};

use super::invalid;

/// How the bytes of a value are read.
// The order is part of the keys of stored results, and of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Type {
    /// Anything.
    Bytes,
    /// UTF-8, as the source of something: converting it to another type parses it.
    Text,
    /// A JSON document, as it was written.
    Json,
    /// One or more YAML documents, as they were written.
    Yaml,
    /// UTF-8, as a string: converting it to JSON or YAML quotes it.
    Str,
    /// A signed 64-bit integer, in decimal.
    Int,
    /// A 64-bit float, in the shortest decimal that reads back the same.
    Float,
    /// `true` or `false`.
    Bool,
    /// A map from names to the checksums of other values, its members. A folder is one.
    Deep,
}

const NAMES: [(Type, &str); 9] = [
    (Type::Bytes, "bytes"),
    (Type::Text, "text"),
    (Type::Json, "json"),
    (Type::Yaml, "yaml"),
    (Type::Str, "str"),
    (Type::Int, "int"),
    (Type::Float, "float"),
    (Type::Bool, "bool"),
    (Type::Deep, "deep"),
];

impl Type {
    /// The name in a graph file, such as `json`.
    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    /// Whether one meaning can be written in several ways.
    pub(crate) fn has_layout(self) -> bool {
        matches!(self, Self::Json | Self::Yaml)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Type {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        NAMES.iter().find(|known| known.1 == name).map(|known| known.0).ok_or_else(|| {
            let names = NAMES.map(|known| known.1).join(", ");
            invalid(format!("unknown type `{name:.40}`; the types are {names}"))
        })
    }
}
