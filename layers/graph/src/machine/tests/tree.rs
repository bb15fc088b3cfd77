//! The model's JSON, whose keys stay in the order in which they were put.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Tree {
    Null,
    Int(i64),
    Array(Vec<Tree>),
    Object(IndexMap<String, Tree>),
}

/// A [`Tree`] that is written as JSON, with its keys sorted.
macro_rules! tree {
    ($($json:tt)+) => {
        serde_json::from_value::<$crate::machine::tests::tree::Tree>(serde_json::json!($($json)+))
            .unwrap()
    };
}
pub(super) use tree;

impl Tree {
    pub(super) fn as_i64(&self) -> Option<i64> {
        if let Self::Int(number) = self { Some(*number) } else { None }
    }

    pub(super) fn int_at(&self, place: &str) -> Option<i64> {
        self.clone().at(place)?.as_i64()
    }

    /// With its outermost keys sorted, as the members of a deep value are.
    pub(super) fn sorted(mut self) -> Self {
        if let Self::Object(map) = &mut self {
            map.sort_keys();
        }
        self
    }

    pub(super) fn at(&mut self, place: &str) -> Option<&mut Self> {
        place.split_terminator('.').try_fold(self, |tree, step| match tree {
            Self::Object(map) => map.get_mut(step),
            Self::Array(items) => items.get_mut(step.parse::<usize>().ok()?),
            _ => None,
        })
    }

    /// `None` if something is in the way.
    pub(super) fn put(&mut self, place: &str, new: Self) -> Option<()> {
        if place.is_empty() {
            *self = new;
            return Some(());
        }
        let (step, rest) = place.split_once('.').unwrap_or((place, ""));
        if *self == Self::Null {
            *self = if step == "0" { tree!([]) } else { tree!({}) };
        }
        match self {
            Self::Array(items) if step == items.len().to_string() => items.push(Self::Null),
            Self::Object(map) => _ = map.entry(step.into()).or_insert(Self::Null),
            _ => {}
        }
        self.at(step)?.put(rest, new)
    }

    pub(super) fn take(&mut self, place: &str) {
        let (above, last) = place.rsplit_once('.').unwrap_or(("", place));
        match (self.at(above), last.parse::<usize>()) {
            (Some(Self::Object(map)), _) => _ = map.shift_remove(last),
            (Some(Self::Array(items)), Ok(index)) if index < items.len() => _ = items.remove(index),
            _ => {}
        }
    }
}
