//! The one table of conversions. Bytes go in and bytes come out.

use ringport_wire::Result;

use super::tree::{Numeric, Object};
use super::{Load, Manifest, Tree, Type, Utf8Check, Value, invalid, json, yaml};

pub(crate) fn convert(value: &Value, to: Type, load: Load<'_>) -> Result<Value> {
    use Type::{Bool, Bytes, Deep, Float, Int, Json, Str, Text, Yaml};
    let same_bytes = |check: Result<()>| check.map(|()| value.retyped(to));
    let converted = || match (value.kind(), to) {
        (from, to) if from == to => Ok(value.clone()),
        (_, Bytes) => same_bytes(Ok(())),
        (_, Text) if Utf8Check::passes(value.buffer().chunks()) => same_bytes(Ok(())),
        (_, Text) | (Int | Float | Bool, Str) => same_bytes(value.as_str().map(drop)),
        (Bytes | Text, Json) => same_bytes(json::parse(value.as_bytes()).map(drop)),
        (Bytes | Text, Yaml) => same_bytes(yaml::check(value.as_str()?)),
        (Bytes | Text, Str) => {
            Value::check_len(value.as_bytes().len() as u64)?;
            Ok(without_line_end(value.as_str()?).into())
        }
        (Bytes | Text, Deep) => from_tree(&json::parse(value.as_bytes())?, Deep),
        (_, Int | Float | Bool) if !value.kind().has_layout() => scalar(value.as_str()?, to),
        _ => from_tree(&to_tree(value, load)?, to),
    };
    converted().map_err(|error| error.context(format!("cannot convert {} to {to}", value.kind())))
}

/// `text` as the source of a value of this type. A `str` is taken to the letter.
pub(crate) fn from_text(text: &str, kind: Type) -> Result<Value> {
    if kind == Type::Str { Ok(text.into()) } else { Value::text(text).convert(kind) }
}

/// The one way of writing what `value` means. Its checksum is the semantic checksum.
pub(crate) fn canonical(value: Value) -> Result<Value> {
    match value.kind() {
        Type::Json => json::canonical(&value),
        Type::Yaml => yaml::canonical(&value),
        _ => Ok(value),
    }
}

/// What `value` is as a part of a JSON document.
pub(crate) fn to_tree(value: &Value, load: Load<'_>) -> Result<Tree> {
    Value::check_len(value.as_bytes().len() as u64)?;
    match value.kind() {
        Type::Bytes | Type::Text | Type::Str => Ok(value.as_str()?.into()),
        // A float that is not finite has another spelling than in JSON.
        Type::Float if matches!(value.as_bytes(), b"inf" | b"-inf") => Ok(Tree::Number(
            if value.as_bytes() == b"inf" { f64::INFINITY } else { f64::NEG_INFINITY }.into(),
        )),
        Type::Json | Type::Int | Type::Float | Type::Bool => json::parse(value.as_bytes()),
        Type::Yaml => yaml::parse(value.as_str()?),
        Type::Deep => {
            let members = Manifest::of(value)?.into_iter().map(|(name, member)| {
                let tree = to_tree(&load(member)?, load);
                tree.map_err(|error| error.context(format!("`{name}`")))
                    .map(|tree| (name.into(), tree))
            });
            members.collect::<Result<Object>>().map(Tree::from)
        }
    }
}

pub(crate) fn from_tree(tree: &Tree, to: Type) -> Result<Value> {
    match (tree, to) {
        (_, Type::Json) => json::write(tree),
        (_, Type::Yaml) => yaml::write(tree),
        (Tree::Object(map), Type::Deep) => {
            let members = map.iter().map(|(name, member)| Ok((&**name, natural(member)?)));
            Value::deep(members.collect::<Result<Vec<_>>>()?)
        }
        (_, Type::Deep) | (Tree::Null | Tree::Array(_) | Tree::Object(_), _) => {
            Err(invalid(format!("the value is {}", tree.describe())))
        }
        (Tree::String(text), _) => scalar(text, to),
        (Tree::Number(number), Type::Str) => Ok(number.as_written().into()),
        (other, _) => scalar(&json::compact(other), to),
    }
}

/// A part of a JSON document as the type that fits it, so that a string loses its quotes.
pub(crate) fn natural(tree: &Tree) -> Result<Value> {
    let value = match tree {
        Tree::String(text) => Some((&**text).into()),
        Tree::Bool(truth) => Some((*truth).into()),
        Tree::Number(number) => match number.value {
            Numeric::Int(int) => Some(int.into()),
            _ => number.as_float().map(Value::from),
        },
        _ => None,
    };
    value.map_or_else(|| json::write(tree), Ok)
}

fn scalar(text: &str, to: Type) -> Result<Value> {
    let word = text.trim();
    let value = match to {
        Type::Int => {
            let whole = word.split_once('.').filter(|(_, rest)| rest.bytes().all(|b| b == b'0'));
            let written_out = whole.map_or(word, |(whole, _)| whole).parse::<i64>().ok();
            // A large float is written with an exponent.
            let is_int =
                |n: &f64| word.contains(['e', 'E']) && n.fract() == 0.0 && n.abs() < 2_f64.powi(63);
            written_out
                .or_else(|| word.parse().ok().filter(is_int).map(|n| n as i64))
                .map(Value::from)
        }
        Type::Float => word.parse::<f64>().ok().filter(|n| n.is_finite()).map(Value::from),
        Type::Bool => word.to_ascii_lowercase().parse::<bool>().ok().map(Value::from),
        _ => Some(text.into()),
    };
    value.ok_or_else(|| {
        let wanted = match to {
            Type::Int => "a whole number of at most 64 bits",
            Type::Float => "a finite number",
            _ => "true or false",
        };
        invalid(format!("`{word:.40}` is not {wanted}"))
    })
}

/// So that `echo` makes the string that it was given.
fn without_line_end(text: &str) -> &str {
    text.strip_suffix("\r\n").or_else(|| text.strip_suffix('\n')).unwrap_or(text)
}
