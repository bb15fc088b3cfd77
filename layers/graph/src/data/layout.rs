//! Where each part of a JSON or YAML document is in its text. Offsets are in bytes.

use std::ops::Range;
use std::sync::Arc;

use super::Step;
use super::tree::Tree;
use super::yaml::spelling::Speller;

/// A parsed document, and where its parts are.
pub(super) struct Layout {
    pub(super) tree: Tree,
    pub(super) root: Node,
    pub(super) aliases: Vec<Alias>,
    /// How its parts are written, for those that an edit writes out.
    pub(super) speller: Speller,
}

/// One value. Its span leaves out any anchor or tag before it.
pub(super) struct Node {
    pub(super) span: Range<usize>,
    pub(super) form: Form,
}

pub(super) enum Form {
    /// A scalar whose span can be replaced by another's.
    Scalar,
    /// A scalar that is left out, is written as a block, or has a tag that fixes its type. All from
    /// its entry's `slot` on has to be replaced.
    Irregular,
    Alias,
    /// A collection in brackets or braces.
    Flow(Vec<Entry>),
    /// A collection that has a line for each entry.
    Block(Vec<Entry>),
    /// The documents of a YAML stream that has several, or none.
    Documents(Vec<Entry>),
}

/// An element of an array, or a key and its value.
pub(super) struct Entry {
    /// `None` for an element, and for a merge key.
    pub(super) key: Option<Arc<str>>,
    pub(super) start: usize,
    /// Where the value may begin: after the colon or the dash, if there is one.
    pub(super) slot: usize,
    pub(super) node: Node,
}

/// An alias of YAML.
pub(super) struct Alias {
    pub(super) span: Range<usize>,
    /// The `slot` of the value that has its anchor.
    pub(super) anchor: usize,
    pub(super) tree: Tree,
}

impl Node {
    /// The value that is written at `path`, and does not come through an alias.
    pub(super) fn get(&self, path: &[Step]) -> Option<&Self> {
        path.iter().try_fold(self, |node, step| {
            let (entries, key) = (node.entries(), step.key());
            let element = match step {
                Step::Index(index) if entries.iter().all(|it| it.key.is_none()) => {
                    entries.get(*index)
                }
                _ => None,
            };
            element
                .or_else(|| entries.iter().find(|it| it.key.as_deref() == Some(&key)))
                .map(|it| &it.node)
        })
    }

    pub(super) fn entries(&self) -> &[Entry] {
        match &self.form {
            Form::Flow(entries) | Form::Block(entries) | Form::Documents(entries) => entries,
            _ => &[],
        }
    }
}
