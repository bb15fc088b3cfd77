//! JSON and YAML as data: keys in the order in which they were written, and numbers of any size.
//!
//! `serde_json::Value` has neither unless features are turned on, which would change it for every
//! crate of a user's program.

mod deserialize;
mod number;
mod serialize;

use std::sync::Arc;

use indexmap::IndexMap;
use ringport_wire::Result;

pub(crate) use self::number::{Number, Numeric};
use super::{Path, Step, invalid};
use crate::limits::MAX_NESTING;

pub(crate) type Object = IndexMap<Arc<str>, Tree, foldhash::fast::RandomState>;

/// A value of JSON or YAML. A clone shares its parts, so an alias of YAML takes no memory.
#[derive(Clone, Debug, Default)]
pub(crate) enum Tree {
    #[default]
    Null,
    Bool(bool),
    Number(Number),
    String(Arc<str>),
    Array(Arc<Vec<Self>>),
    Object(Arc<Object>),
}

impl Tree {
    pub(crate) fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub(crate) fn as_i64(&self) -> Option<i64> {
        match self {
            Self::Number(Number { value: Numeric::Int(number), .. }) => Some(*number),
            _ => None,
        }
    }

    pub(crate) fn get(&self, path: &[Step]) -> Option<&Self> {
        path.iter().try_fold(self, |tree, step| match (tree, step) {
            (Self::Array(items), Step::Index(index)) => items.get(*index),
            (Self::Object(map), step) => map.get(&*step.key()),
            _ => None,
        })
    }

    /// Puts `new` at `path[start..]` in this tree, which is at `path[..start]`. A new key goes last.
    /// What is missing on the way is made: an array for `[0]`, else an object.
    pub(crate) fn put(&mut self, path: &Path, start: usize, new: Self) -> Result<()> {
        let mut tree = self;
        for (depth, step) in path.iter().enumerate().skip(start) {
            if tree.is_null() {
                let is_array = *step == Step::Index(0);
                *tree = if is_array { Vec::new().into() } else { Object::default().into() };
            }
            let blocked = |why: String| {
                let above = Path::from(&path[..depth]);
                let above = if depth == 0 { "the value".into() } else { format!("`{above}`") };
                invalid(format!("cannot put anything at `{path}`: {above} is {why}"))
            };
            tree = match (tree, step) {
                (Self::Object(map), step) => {
                    Arc::make_mut(map).entry(step.key().into()).or_default()
                }
                (Self::Array(items), &Step::Index(index)) => {
                    if index > items.len() {
                        return Err(blocked(format!("an array of {}", items.len())));
                    }
                    let items = Arc::make_mut(items);
                    items.resize(items.len().max(index + 1), Self::Null);
                    &mut items[index]
                }
                (other, _) => return Err(blocked(other.describe().into())),
            };
        }
        *tree = new;
        Ok(())
    }

    /// Takes away what is at `path`, if anything is. Returns how many of its steps lead to all that
    /// changed, which is one less when later elements of an array move up.
    pub(crate) fn remove(&mut self, path: &[Step]) -> usize {
        let Some((last, above)) = path.split_last() else { return 0 };
        let parent = above.iter().try_fold(self, |tree, step| match (tree, step) {
            (Self::Array(items), Step::Index(index)) => Arc::make_mut(items).get_mut(*index),
            (Self::Object(map), step) => Arc::make_mut(map).get_mut(&*step.key()),
            _ => None,
        });
        match (parent, last) {
            (Some(Self::Array(items)), &Step::Index(index)) if index < items.len() => {
                Arc::make_mut(items).remove(index);
                return above.len();
            }
            (Some(Self::Object(map)), step) => _ = Arc::make_mut(map).shift_remove(&*step.key()),
            _ => {}
        }
        path.len()
    }

    pub(super) fn describe(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::String(_) => "a string",
            Self::Array(_) => "an array",
            Self::Object(_) => "an object",
        }
    }

    /// Refuses a tree that is nested too deeply for a parser to read it back.
    pub(super) fn check_depth(&self) -> Result<()> {
        if self.is_within(MAX_NESTING) { Ok(()) } else { Err(invalid(too_deep())) }
    }

    fn is_within(&self, levels: usize) -> bool {
        match self {
            Self::Array(_) | Self::Object(_) if levels == 0 => false,
            Self::Array(items) => items.iter().all(|item| item.is_within(levels - 1)),
            Self::Object(map) => map.values().all(|item| item.is_within(levels - 1)),
            _ => true,
        }
    }
}

pub(super) fn too_deep() -> String {
    format!("the value is nested more than {MAX_NESTING} levels deep")
}

/// The order of keys counts, and the spelling of numbers does not.
impl PartialEq for Tree {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Bool(a), Self::Bool(b)) => a == b,
            (Self::Number(a), Self::Number(b)) => a == b,
            (Self::String(a), Self::String(b)) => a == b,
            (Self::Array(a), Self::Array(b)) => Arc::ptr_eq(a, b) || a == b,
            (Self::Object(a), Self::Object(b)) => Arc::ptr_eq(a, b) || a.iter().eq(b.iter()),
            _ => false,
        }
    }
}

impl From<&str> for Tree {
    fn from(text: &str) -> Self {
        Self::String(text.into())
    }
}

impl From<Vec<Self>> for Tree {
    fn from(items: Vec<Self>) -> Self {
        Self::Array(Arc::new(items))
    }
}

impl From<Object> for Tree {
    fn from(map: Object) -> Self {
        Self::Object(Arc::new(map))
    }
}
