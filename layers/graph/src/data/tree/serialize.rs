//! A Rust value as a tree, and a tree for a serializer.
//!
//! Fields and keys keep their order, except those of a hash map. Its order is another in each
//! process, so its checksum would be too, and no stored result would ever be found.

use std::any::type_name;
use std::sync::Arc;

use serde::ser::{self, Error as _, Serialize, Serializer};
use serde_json::Error;

use super::{Number, Numeric, Object, Tree};
use crate::data::json;

impl Tree {
    pub(crate) fn of<T: Serialize + ?Sized>(value: &T) -> Result<Self, Error> {
        value.serialize(ToTree)
    }
}

impl Serialize for Tree {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => serializer.serialize_unit(),
            Self::Bool(truth) => serializer.serialize_bool(*truth),
            Self::Number(number) => match &number.value {
                Numeric::Int(int) => serializer.serialize_i64(*int),
                Numeric::Float(float) => serializer.serialize_f64(*float),
                Numeric::Other(text) => match text.parse() {
                    Ok(int) => serializer.serialize_u64(int),
                    Err(_) => serializer.serialize_f64(number.to_f64()),
                },
            },
            Self::String(text) => serializer.serialize_str(text),
            Self::Array(items) => serializer.collect_seq(items.iter()),
            Self::Object(map) => {
                serializer.collect_map(map.iter().map(|(key, item)| (&**key, item)))
            }
        }
    }
}

struct ToTree;

/// An array or an object that is being filled.
#[derive(Default)]
struct Collection {
    /// The variant of an enum whose fields these are.
    variant: Option<&'static str>,
    items: Vec<Tree>,
    entries: Object,
    /// The key whose value comes next.
    key: Arc<str>,
}

fn in_variant(variant: Option<&'static str>, tree: Tree) -> Result<Tree, Error> {
    Ok(match variant {
        Some(variant) => Object::from_iter([(variant.into(), tree)]).into(),
        None => tree,
    })
}

fn key<T: Serialize + ?Sized>(key: &T) -> Result<Arc<str>, Error> {
    match Tree::of(key)? {
        Tree::String(text) => Ok(text),
        Tree::Number(number) => Ok(number.to_string().into()),
        Tree::Bool(truth) => Ok(truth.to_string().into()),
        _ => Err(Error::custom("a key must be a string")),
    }
}

/// The methods that make a scalar. Each line has the arguments of one, and the tree for them.
macro_rules! scalars {
    ($($method:ident($($argument:tt: $type:ty),*) => $tree:expr;)+) => {$(
        fn $method(self, $($argument: $type),*) -> Result<Tree, Error> {
            Ok($tree)
        }
    )+};
}

/// The methods that begin a collection. Each line has the arguments of one, and its variant.
macro_rules! collections {
    ($($method:ident($($argument:tt: $type:ty),*) => $variant:expr;)+) => {$(
        fn $method(self, $($argument: $type),*) -> Result<Collection, Error> {
            Ok(Collection { variant: $variant, ..Collection::default() })
        }
    )+};
}

fn int(int: impl Into<i64>) -> Tree {
    Tree::Number(int.into().into())
}

fn long_int(int: impl ToString) -> Tree {
    Number::from_json(&int.to_string()).map_or(Tree::Null, Tree::Number)
}

/// As in `serde_json`, a float that is not finite is null.
fn float(float: f64) -> Tree {
    if float.is_finite() { Tree::Number(float.into()) } else { Tree::Null }
}

impl Serializer for ToTree {
    type Ok = Tree;
    type Error = Error;
    type SerializeSeq = Collection;
    type SerializeTuple = Collection;
    type SerializeTupleStruct = Collection;
    type SerializeTupleVariant = Collection;
    type SerializeMap = Collection;
    type SerializeStruct = Collection;
    type SerializeStructVariant = Collection;

    scalars! {
        serialize_bool(truth: bool) => Tree::Bool(truth);
        serialize_i8(number: i8) => int(number);
        serialize_i16(number: i16) => int(number);
        serialize_i32(number: i32) => int(number);
        serialize_i64(number: i64) => int(number);
        serialize_i128(number: i128) => long_int(number);
        serialize_u8(number: u8) => int(number);
        serialize_u16(number: u16) => int(number);
        serialize_u32(number: u32) => int(number);
        serialize_u64(number: u64) => i64::try_from(number).map_or_else(|_| long_int(number), int);
        serialize_u128(number: u128) => long_int(number);
        serialize_f32(number: f32) => float(number.into());
        serialize_f64(number: f64) => float(number);
        serialize_char(letter: char) => letter.to_string().as_str().into();
        serialize_str(text: &str) => text.into();
        serialize_bytes(bytes: &[u8]) => bytes.iter().copied().map(int).collect::<Vec<_>>().into();
        serialize_none() => Tree::Null;
        serialize_unit() => Tree::Null;
        serialize_unit_struct(_: &'static str) => Tree::Null;
        serialize_unit_variant(_: &'static str, _: u32, variant: &'static str) => variant.into();
    }

    collections! {
        serialize_seq(_: Option<usize>) => None;
        serialize_tuple(_: usize) => None;
        serialize_tuple_struct(_: &'static str, _: usize) => None;
        serialize_tuple_variant(_: &'static str, _: u32, variant: &'static str, _: usize) => Some(variant);
        serialize_map(_: Option<usize>) => None;
        serialize_struct(_: &'static str, _: usize) => None;
        serialize_struct_variant(_: &'static str, _: u32, variant: &'static str, _: usize) => Some(variant);
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Tree, Error> {
        Tree::of(value)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<Tree, Error> {
        Tree::of(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<Tree, Error> {
        in_variant(Some(variant), Tree::of(value)?)
    }

    /// serde tells a serializer nothing of a map but the type that it is given here.
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        map: I,
    ) -> Result<Tree, Error> {
        let entries = map.into_iter().map(|(name, item)| Ok((key(&name)?, Tree::of(&item)?)));
        let mut entries: Object = entries.collect::<Result<_, Error>>()?;
        if type_name::<I>().split('<').next().is_some_and(|name| name.ends_with("HashMap")) {
            entries.sort_keys();
        }
        Ok(entries.into())
    }
}

macro_rules! arrays {
    ($($trait:ident $method:ident)+) => {$(
        impl ser::$trait for Collection {
            type Ok = Tree;
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Error> {
                Tree::of(item).map(|item| self.items.push(item))
            }

            fn end(self) -> Result<Tree, Error> {
                in_variant(self.variant, self.items.into())
            }
        }
    )+};
}

arrays! {
    SerializeSeq serialize_element
    SerializeTuple serialize_element
    SerializeTupleStruct serialize_field
    SerializeTupleVariant serialize_field
}

macro_rules! structs {
    ($($trait:ident)+) => {$(
        impl ser::$trait for Collection {
            type Ok = Tree;
            type Error = Error;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, item: &T) -> Result<(), Error> {
                Tree::of(item).map(|item| _ = self.entries.insert(name.into(), item))
            }

            fn end(self) -> Result<Tree, Error> {
                match self.entries.first() {
                    // This is how `serde_json` hands over a raw value, or a number of any length.
                    Some((name, Tree::String(text))) if name.starts_with("$serde_json::") => {
                        json::parse(text.as_bytes()).map_err(Error::custom)
                    }
                    _ => in_variant(self.variant, self.entries.into()),
                }
            }
        }
    )+};
}

structs!(SerializeStruct SerializeStructVariant);

impl ser::SerializeMap for Collection {
    type Ok = Tree;
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, name: &T) -> Result<(), Error> {
        key(name).map(|name| self.key = name)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Error> {
        Tree::of(item).map(|item| _ = self.entries.insert(Arc::clone(&self.key), item))
    }

    fn end(self) -> Result<Tree, Error> {
        Ok(self.entries.into())
    }
}
