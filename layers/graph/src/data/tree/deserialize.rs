//! A tree as a Rust type. `serde_json` can decode neither a number that is not finite, nor a tree
//! whose keys have an order.

use serde::de::value::{
    BorrowedStrDeserializer, MapAccessDeserializer, MapDeserializer, SeqDeserializer,
};
use serde::de::{Deserializer, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;
use serde_json::Error;

use super::{Numeric, Object, Tree};

/// A key of an object, which is also a number or a boolean if one is asked for.
struct Key<'de>(&'de str);

fn entries(map: &Object) -> MapDeserializer<'_, impl Iterator<Item = (Key<'_>, &Tree)>, Error> {
    MapDeserializer::new(map.iter().map(|(key, item)| (Key(key), item)))
}

/// Methods that parse the text which `$text` gives, and otherwise take the value as it is.
macro_rules! parse_or_any {
    ($text:expr; $($method:ident $visit:ident)+) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match $text(&self).and_then(|text: &str| text.parse().ok()) {
                Some(parsed) => visitor.$visit(parsed),
                None => self.deserialize_any(visitor),
            }
        }
    )+};
}

fn long_number<'de>(tree: &&'de Tree) -> Option<&'de str> {
    match tree {
        Tree::Number(super::Number { value: Numeric::Other(text), .. }) => Some(text),
        _ => None,
    }
}

impl<'de> Deserializer<'de> for &'de Tree {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Tree::Null => visitor.visit_unit(),
            Tree::Bool(truth) => visitor.visit_bool(*truth),
            Tree::Number(number) => match (&number.value, long_number(&self).map(str::parse)) {
                (&Numeric::Int(int), _) if int < 0 => visitor.visit_i64(int),
                (&Numeric::Int(int), _) => visitor.visit_u64(int as u64),
                (_, Some(Ok(unsigned))) => visitor.visit_u64(unsigned),
                _ => visitor.visit_f64(number.to_f64()),
            },
            Tree::String(text) => visitor.visit_borrowed_str(text),
            Tree::Array(items) => SeqDeserializer::new(items.iter()).deserialize_any(visitor),
            Tree::Object(map) => entries(map).deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self {
            Tree::String(variant) => visitor.visit_enum(BorrowedStrDeserializer::new(variant)),
            Tree::Object(map) if map.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(entries(map)))
            }
            _ => self.deserialize_any(visitor),
        }
    }

    parse_or_any!(long_number; deserialize_i128 visit_i128 deserialize_u128 visit_u128);

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        seq tuple tuple_struct map struct identifier ignored_any
    }
}

fn key_text<'de>(key: &Key<'de>) -> Option<&'de str> {
    Some(key.0)
}

impl<'de> Deserializer<'de> for Key<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_borrowed_str(self.0)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(BorrowedStrDeserializer::new(self.0))
    }

    parse_or_any!(key_text;
        deserialize_bool visit_bool deserialize_f32 visit_f32 deserialize_f64 visit_f64
        deserialize_i8 visit_i8 deserialize_i16 visit_i16 deserialize_i32 visit_i32
        deserialize_i64 visit_i64 deserialize_i128 visit_i128 deserialize_u8 visit_u8
        deserialize_u16 visit_u16 deserialize_u32 visit_u32 deserialize_u64 visit_u64
        deserialize_u128 visit_u128
    );

    forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct seq tuple tuple_struct map struct identifier
        ignored_any
    }
}

impl<'de> IntoDeserializer<'de, Error> for &'de Tree {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> IntoDeserializer<'de, Error> for Key<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
