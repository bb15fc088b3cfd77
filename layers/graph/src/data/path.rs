//! Names of cells, and paths into values: `config.servers[0]["host.name"]`.

use std::borrow::Cow;
use std::fmt;
use std::ops::Deref;

use ringport_wire::{Error, Result};

use super::invalid;
use crate::limits::{MAX_NAME, MAX_PATH};

/// One step of a path. Each has one form, so that steps are equal when they lead to the same place.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Step {
    /// An element of an array, or the key of an object that spells this number.
    Index(usize),
    Key(Box<str>),
}

impl Step {
    pub(crate) fn new(key: &str) -> Self {
        match key.parse::<usize>() {
            Ok(index) if index.to_string() == key => Self::Index(index),
            _ => Self::Key(key.into()),
        }
    }

    pub(crate) fn key(&self) -> Cow<'_, str> {
        match self {
            Self::Index(index) => index.to_string().into(),
            Self::Key(key) => Cow::Borrowed(key),
        }
    }
}

/// The steps to a part of a value. The empty path is the whole value. A path sorts just before
/// those that start with it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Path(Box<[Step]>);

impl Path {
    /// Reads `a.b[0]`, where the first step may or may not have its dot.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (mut steps, mut rest) = (Vec::new(), text);
        while !rest.is_empty() {
            if steps.len() == MAX_PATH {
                return Err(invalid(format!("a path has at most {MAX_PATH} steps")));
            }
            let step = match (rest.strip_prefix('['), rest.strip_prefix('.')) {
                (Some(inner), _) => {
                    key(inner).and_then(|(key, rest)| Some((key, rest.strip_prefix(']')?)))
                }
                (_, Some(after)) => key(after),
                _ => key(rest).filter(|_| steps.is_empty()),
            };
            let (key, after) = step.ok_or_else(|| malformed(text, rest))?;
            steps.push(Step::new(&key));
            rest = after;
        }
        Ok(Self(steps.into()))
    }

    /// Whether a change at one of the two can show at the other.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.iter().zip(other.iter()).all(|(mine, theirs)| mine == theirs)
    }
}

/// The key at the start of `text`, bare or quoted, and what follows it.
fn key(text: &str) -> Option<(String, &str)> {
    if text.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(text).into_iter();
        let key = strings.next()?.ok()?;
        return Some((key, &text[strings.byte_offset()..]));
    }
    let (key, rest) = match text.strip_prefix('\'') {
        Some(quoted) => quoted.split_once('\'')?,
        None => text.split_at(text.find(|c| !is_bare(c)).unwrap_or(text.len())),
    };
    (rest.len() < text.len()).then(|| (key.into(), rest))
}

fn is_bare(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | '-' | '/')
}

fn malformed(text: &str, rest: &str) -> Error {
    let cure = r#"write it as in a.b[0]["c.txt"]"#;
    invalid(format!("cannot read the path `{text:.200}` at `{rest:.20}`; {cure}"))
}

/// The cell and the path in `cell.path`.
pub(crate) fn split_accessor(accessor: &str) -> Result<(&str, Path)> {
    let (cell, path) = accessor.split_at(accessor.find(['.', '[']).unwrap_or(accessor.len()));
    Ok((cell, Path::parse(path)?))
}

/// Checks the name of a cell. `/` is not allowed, since it joins a macro's name to those of its
/// cells.
pub(crate) fn check_name(name: &str) -> Result<()> {
    if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(|c| is_bare(c) && c != '/') {
        return Ok(());
    }
    let cure = format!("use 1 to {MAX_NAME} bytes of letters, digits, `_` and `-`");
    Err(invalid(format!("`{name:.200}` is not the name of a cell; {cure}")))
}

impl From<&[Step]> for Path {
    fn from(steps: &[Step]) -> Self {
        Self(steps.into())
    }
}

impl Deref for Path {
    type Target = [Step];

    fn deref(&self) -> &[Step] {
        &self.0
    }
}

/// Shows the path as it would follow the name of a cell.
impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|step| match step {
            Step::Index(index) => write!(f, "[{index}]"),
            Step::Key(key) if !key.is_empty() && key.chars().all(is_bare) => write!(f, ".{key}"),
            Step::Key(key) => write!(f, "[{}]", serde_json::Value::from(&**key)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_path_is_the_same_path() {
        for text in ["a.0.'b.c'", r#".a[0]["b.c"]"#, r#"["a"]['0']."b\u002ec""#] {
            assert_eq!(Path::parse(text).unwrap().to_string(), r#".a[0]["b.c"]"#, "{text}");
        }
        assert_eq!(Step::new("01"), Step::Key("01".into()));
    }

    #[test]
    fn a_broken_path_is_refused() {
        for text in ["a..b", "a.", "a[0", "a[]", "a b", "a[0]b", "a.'b", &"a.".repeat(65)[..129]] {
            assert!(Path::parse(text).is_err(), "{text}");
        }
    }
}
