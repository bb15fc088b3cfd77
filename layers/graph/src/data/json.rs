//! JSON as a tree: reading it, writing it in one form, and finding places in it.

use ringport_wire::{Error, Result};
use serde::ser::{Serialize, Serializer};
pub(crate) use serde_json::Value as Tree;

use super::{Path, Step, Type, Value, invalid};
use crate::limits::MAX_NESTING;

/// Digits that tell any two 64-bit floats apart.
const FLOAT_DIGITS: usize = 17;

pub(super) fn check(bytes: &[u8]) -> Result<()> {
    parse_roughly(bytes).map(drop)
}

/// Parses JSON, and refuses an integer that would be rounded.
pub(super) fn parse(bytes: &[u8]) -> Result<Tree> {
    let tree = parse_roughly(bytes)?;
    match inexact_numbers(bytes).find(|number| !number.contains(['.', 'e', 'E'])) {
        Some(number) => {
            Err(invalid(format!("the integer {number:.40} is over 64 bits; write it as a string")))
        }
        None => Ok(tree),
    }
}

fn parse_roughly(bytes: &[u8]) -> Result<Tree> {
    serde_json::from_slice(bytes).map_err(|cause| invalid(format!("invalid JSON: {cause}")))
}

/// The document with no spaces, and with its keys in order. A document that would lose digits stays
/// as it is.
pub(super) fn canonical(value: &Value) -> Result<Value> {
    match inexact_numbers(value.as_bytes()).next() {
        Some(_) => Ok(value.clone()),
        None => write(&parse_roughly(value.as_bytes())?),
    }
}

pub(crate) fn write(tree: &Tree) -> Result<Value> {
    check_depth(tree, MAX_NESTING)?;
    Ok(Value::of(Type::Json, serde_json::to_vec(&Sorted(tree)).map_err(Error::failed)?))
}

/// Refuses a tree that is nested too deeply for the parser to read it back.
fn check_depth(tree: &Tree, left: usize) -> Result<()> {
    match tree {
        Tree::Array(_) | Tree::Object(_) if left == 0 => {
            Err(invalid(format!("the value is nested more than {MAX_NESTING} levels deep")))
        }
        Tree::Array(items) => items.iter().try_for_each(|item| check_depth(item, left - 1)),
        Tree::Object(map) => map.values().try_for_each(|item| check_depth(item, left - 1)),
        _ => Ok(()),
    }
}

/// Serializes a tree with its keys in order. Any crate in a program can turn on the feature that
/// makes `serde_json` keep keys as they came.
pub(super) struct Sorted<'a>(pub(super) &'a Tree);

impl Serialize for Sorted<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Tree::Array(items) => serializer.collect_seq(items.iter().map(Self)),
            Tree::Object(map) => {
                let mut entries: Vec<_> = map.iter().map(|(key, item)| (key, Self(item))).collect();
                entries.sort_by_key(|entry| entry.0);
                serializer.collect_map(entries)
            }
            scalar => scalar.serialize(serializer),
        }
    }
}

/// The numbers in a JSON document that a tree cannot hold to the last digit.
fn inexact_numbers(mut rest: &[u8]) -> impl Iterator<Item = &str> {
    let numbers = std::iter::from_fn(move || {
        loop {
            rest =
                &rest[rest.iter().position(|byte| matches!(byte, b'"' | b'-' | b'0'..=b'9'))?..];
            if let [b'"', string @ ..] = rest {
                let mut is_escaped = false;
                let end = string.iter().position(|&byte| {
                    let is_end = byte == b'"' && !is_escaped;
                    is_escaped = byte == b'\\' && !is_escaped;
                    is_end
                })?;
                rest = &string[end + 1..];
                continue;
            }
            let len = rest.iter().take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
            return str::from_utf8(rest.split_off(..len)?).ok();
        }
    });
    numbers.filter(|number| number.len() > FLOAT_DIGITS).filter(|number| {
        if !number.contains(['.', 'e', 'E']) {
            return number.parse::<i64>().is_err() && number.parse::<u64>().is_err();
        }
        let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
        let digits = mantissa.trim_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit);
        digits.count() > FLOAT_DIGITS
    })
}

pub(crate) fn get<'a>(tree: &'a Tree, path: &[Step]) -> Option<&'a Tree> {
    path.iter().try_fold(tree, |tree, step| match (tree, step) {
        (Tree::Array(items), Step::Index(index)) => items.get(*index),
        (Tree::Object(map), step) => map.get(&*step.key()),
        _ => None,
    })
}

/// Puts `new` at `path[start..]` in `tree`, which is at `path[..start]`. What is missing on the
/// way is made: an array for `[0]`, else an object.
pub(crate) fn put(mut tree: &mut Tree, path: &Path, start: usize, new: Tree) -> Result<()> {
    for (depth, step) in path.iter().enumerate().skip(start) {
        if tree.is_null() {
            let is_array = *step == Step::Index(0);
            *tree = if is_array { Tree::Array(Vec::new()) } else { serde_json::Map::new().into() };
        }
        let blocked = |why: String| {
            let above = Path::from(&path[..depth]);
            let above = if depth == 0 { "the value".into() } else { format!("`{above}`") };
            invalid(format!("cannot put anything at `{path}`: {above} is {why}"))
        };
        tree = match (tree, step) {
            (Tree::Object(map), step) => map.entry(step.key()).or_insert(Tree::Null),
            (Tree::Array(items), &Step::Index(index)) => {
                if index > items.len() {
                    return Err(blocked(format!("an array of {}", items.len())));
                }
                items.resize(items.len().max(index + 1), Tree::Null);
                &mut items[index]
            }
            (other, _) => return Err(blocked(describe(other).into())),
        };
    }
    *tree = new;
    Ok(())
}

/// Takes away what is at `path`, if anything is. Returns how many of its steps lead to all that
/// changed, which is one less when later elements of an array move up.
pub(crate) fn remove(tree: &mut Tree, path: &[Step]) -> usize {
    let Some((last, above)) = path.split_last() else { return 0 };
    let parent = above.iter().try_fold(tree, |tree, step| match (tree, step) {
        (Tree::Array(items), Step::Index(index)) => items.get_mut(*index),
        (Tree::Object(map), step) => map.get_mut(&*step.key()),
        _ => None,
    });
    match (parent, last) {
        (Some(Tree::Array(items)), &Step::Index(index)) if index < items.len() => {
            items.remove(index);
            return above.len();
        }
        (Some(Tree::Object(map)), step) => _ = map.remove(&*step.key()),
        _ => {}
    }
    path.len()
}

pub(super) fn describe(tree: &Tree) -> &'static str {
    match tree {
        Tree::Null => "null",
        Tree::Bool(_) => "a boolean",
        Tree::Number(_) => "a number",
        Tree::String(_) => "a string",
        Tree::Array(_) => "an array",
        Tree::Object(_) => "an object",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn form(text: &str) -> String {
        canonical(&Value::of(Type::Json, text.as_bytes())).unwrap().as_str().unwrap().into()
    }

    #[test]
    fn layout_and_the_order_of_keys_do_not_count() {
        assert_eq!(form(r#" {"b": [1.50, "\u0041"], "a": null} "#), r#"{"a":null,"b":[1.5,"A"]}"#);
    }

    #[test]
    fn no_digit_is_lost() {
        for text in ["[ 18446744073709551616 ]", "[ 0.1000000000000000055 ]"] {
            assert_eq!(form(text), text);
        }
        let exact = r#"[18446744073709551615,"\"18446744073709551616"]"#;
        assert_eq!(form(&exact.replace(',', ", ")), exact);
        assert!(parse(b"[18446744073709551616]").unwrap_err().message().contains("over 64 bits"));
    }

    #[test]
    fn the_deepest_value_that_is_written_reads_back() {
        let nest = |levels| (0..levels).fold(Tree::Null, |tree, _| vec![tree].into());
        assert_eq!(parse(write(&nest(MAX_NESTING)).unwrap().as_bytes()), Ok(nest(MAX_NESTING)));
        assert!(write(&nest(MAX_NESTING + 1)).is_err());
    }
}
