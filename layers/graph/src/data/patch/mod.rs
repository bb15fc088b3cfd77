//! Changing a JSON or YAML document where its data has changed, and nowhere else.
//!
//! The new text is parsed before it is accepted, so a layout that these edits do not suit gives an
//! error and never other data.

mod edits;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use ringport_wire::Result;

use super::layout::{Form, Layout, Node};
use super::tree::Tree;
use super::{Path, Type, Value, invalid, json, yaml};

/// Rounds of edits. One after the first undoes what has come through an alias to a changed path.
const ROUNDS: usize = 8;

/// A document that has been parsed for editing.
pub(crate) struct Document {
    value: Value,
    layout: Layout,
}

impl Document {
    /// `value` is JSON or YAML.
    pub(crate) fn parse(value: Value) -> Result<Self> {
        let parse = if value.kind() == Type::Json { json::layout } else { yaml::layout };
        Ok(Self { layout: parse(value.as_str()?)?, value })
    }

    pub(crate) fn tree(&self) -> &Tree {
        &self.layout.tree
    }

    /// The document with the data of `new`, which differs from its own at the `changed` paths only.
    ///
    /// An alias elsewhere goes on following its anchor, as after an edit by hand. The flag says
    /// whether that has changed any other path.
    pub(crate) fn patch(mut self, new: &Tree, changed: &[Path]) -> Result<(Value, bool)> {
        new.check_depth()?;
        let mut wanted = new.clone();
        for _ in 0..ROUNDS {
            let (kind, text) = (self.value.kind(), self.value.as_str()?);
            let rewrite = |keeps_anchors| {
                let edited = edits::rewrite(text, kind, &self.layout, &wanted, keeps_anchors)?;
                Self::parse(Value::of(kind, edited.into_bytes())).ok()
            };
            // A merge key cannot follow an anchor to what is no mapping.
            let Some(mut edited) = rewrite(true).or_else(|| rewrite(false)) else { break };
            edited.layout.speller.extend(self.layout.speller);
            self = edited;
            if self.tree() == new {
                return Ok((self.respell(new, changed)?, false));
            }
            wanted = new.clone();
            if agrees(&self.layout.root, self.tree(), new) {
                wanted = copy_paths(self.tree(), new, changed).unwrap_or(wanted);
                if *self.tree() == wanted {
                    return Ok((self.respell(new, changed)?, true));
                }
            }
        }
        Err(invalid(
            "the change cannot be made without rewriting other parts of the document; edit it by hand, or set all of it",
        ))
    }

    /// The document, with each number that was set written as it was given, such as `3.10` for `3.1`.
    fn respell(self, new: &Tree, changed: &[Path]) -> Result<Value> {
        let (kind, text) = (self.value.kind(), self.value.as_str()?);
        let edit = |path: &Path| {
            let Tree::Number(number) = new.get(path).filter(|_| !path.is_empty())? else {
                return None;
            };
            let node = self.layout.root.get(path).filter(|it| matches!(it.form, Form::Scalar))?;
            let spelled = if kind == Type::Json {
                number.spelled_for_json()
            } else {
                number.spelled_for_yaml()
            };
            Some((node.span.start, (node.span.end, spelled)))
        };
        let mut edited = text.to_owned();
        for (start, (end, spelled)) in
            changed.iter().filter_map(edit).collect::<BTreeMap<_, _>>().into_iter().rev()
        {
            if edited[start..end] != spelled {
                edited.replace_range(start..end, &spelled);
            }
        }
        Ok(if edited == text { self.value } else { Value::of(kind, edited.into_bytes()) })
    }
}

/// `tree`, with what `new` has at these paths.
fn copy_paths(tree: &Tree, new: &Tree, paths: &[Path]) -> Option<Tree> {
    let mut tree = tree.clone();
    for path in paths {
        match new.get(path) {
            Some(part) => tree.put(path, 0, part.clone()).ok()?,
            None => _ = tree.remove(path),
        }
    }
    Some(tree)
}

/// Whether `tree`, which is written at `node`, is `new` apart from what aliases bring in.
fn agrees(node: &Node, tree: &Tree, new: &Tree) -> bool {
    match (&node.form, tree, new) {
        (Form::Alias, ..) => true,
        (_, Tree::Array(items), Tree::Array(new)) => {
            let mut all = node.entries().iter().zip(items.iter().zip(new.iter()));
            items.len() == new.len()
                && all.all(|(entry, (item, new))| agrees(&entry.node, item, new))
        }
        (_, Tree::Object(map), Tree::Object(new)) => {
            let has_merge_key = node.entries().iter().any(|entry| entry.key.is_none());
            let mut own = node.entries().iter().filter_map(|it| Some((it.key.as_ref()?, &it.node)));
            (has_merge_key || map.keys().eq(new.keys()))
                && own
                    .all(|(key, node)| new.get(key).is_some_and(|new| agrees(node, &map[key], new)))
        }
        _ => tree == new,
    }
}
