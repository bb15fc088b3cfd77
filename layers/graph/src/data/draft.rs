//! A value that is being edited, whole or by path.

use std::collections::hash_map::{Entry, HashMap};

use ringport_wire::Result;

use super::json::{self, Tree};
use super::{
    Checksum, Content, Load, Manifest, Path, Type, Value, convert, from_tree, invalid, to_tree,
};

/// One change to a cell, or to a path in one.
#[derive(Clone, Debug)]
pub(crate) enum Change {
    Value(Value),
    Checksum(Checksum),
    Unset,
}

/// A cell's value during an edit. It is parsed at most once, however many paths are changed.
pub(crate) struct Draft {
    kind: Type,
    form: Form,
    changed: Vec<Path>,
}

enum Form {
    /// The value has not been taken apart. Its bytes are here only if they are new.
    Whole(Option<Content>, Option<Value>),
    Tree(Tree),
    DeepDraft(DeepDraft),
}

/// A deep value that has been taken apart.
#[derive(Default)]
struct DeepDraft {
    manifest: Manifest,
    /// Bytes that no store may have yet.
    new: HashMap<Content, Value>,
    /// The members that are being changed by path, in place of what the manifest says.
    opened: HashMap<String, (Type, Tree)>,
}

impl Draft {
    pub(crate) fn new(kind: Type, content: Option<Content>) -> Self {
        Self { kind, form: Form::Whole(content, None), changed: Vec::new() }
    }

    pub(crate) fn change(&mut self, path: &Path, change: &Change, load: Load<'_>) -> Result<()> {
        if let Change::Value(value) = change {
            value.check_size()?;
        }
        // There is nothing to take out of a void cell, and it stays void.
        let is_void = matches!((&self.form, change), (Form::Whole(None, _), Change::Unset));
        let depth = if path.is_empty() || is_void {
            self.form = self.replaced(change, load)?;
            0
        } else {
            self.open(load)?;
            match &mut self.form {
                Form::Tree(tree) => change_tree(tree, path, 0, change, load)?,
                Form::DeepDraft(members) => members.change(path, change, load)?,
                Form::Whole(..) => {
                    return Err(invalid(format!("a cell of type {} has no paths", self.kind)));
                }
            }
        };
        self.changed.push(path[..depth].into());
        Ok(())
    }

    /// The content, its bytes if they are new, and the paths at which it differs from the old.
    pub(crate) fn finish(self) -> Result<(Option<Content>, Option<Value>, Vec<Path>)> {
        let value = match self.form {
            Form::Whole(content, value) => return Ok((content, value, self.changed)),
            Form::Tree(tree) => from_tree(&tree, self.kind)?,
            Form::DeepDraft(members) => members.finish()?,
        };
        value.check_size()?;
        Ok((Some(value.content()), Some(value), self.changed))
    }

    fn replaced(&self, change: &Change, load: Load<'_>) -> Result<Form> {
        Ok(match change {
            Change::Value(value) => {
                let value =
                    convert(value, self.kind, &|it| value.carried(it).or_else(|_| load(it)))?;
                Form::Whole(Some(value.content()), Some(value))
            }
            &Change::Checksum(checksum) => {
                Form::Whole(Some(Content { kind: self.kind, checksum }), None)
            }
            Change::Unset => Form::Whole(None, None),
        })
    }

    /// Takes the value apart, if its type has parts.
    fn open(&mut self, load: Load<'_>) -> Result<()> {
        let (Form::Whole(content, value), Type::Json | Type::Yaml | Type::Deep) =
            (&self.form, self.kind)
        else {
            return Ok(());
        };
        let value = value.clone().map(Ok).or_else(|| content.map(load)).transpose()?;
        self.form = match (value, self.kind) {
            (None, Type::Deep) => Form::DeepDraft(DeepDraft::default()),
            (None, _) => Form::Tree(Tree::Null),
            (Some(value), Type::Deep) => {
                let manifest = Manifest::of(&value)?;
                let carried = manifest.iter().filter_map(|member| value.carried(member.1).ok());
                let new = carried.map(|member| (member.content(), member)).collect();
                Form::DeepDraft(DeepDraft { manifest, new, ..DeepDraft::default() })
            }
            (Some(value), _) => Form::Tree(to_tree(&value, load)?),
        };
        Ok(())
    }
}

/// Makes `change` at `path` in `tree`, which is itself at `path[..start]`. Returns how many steps
/// of the path lead to all that has changed.
fn change_tree(
    tree: &mut Tree,
    path: &Path,
    start: usize,
    change: &Change,
    load: Load<'_>,
) -> Result<usize> {
    match change {
        Change::Value(value) => {
            let new = to_tree(value, &|it| value.carried(it).or_else(|_| load(it)))?;
            json::put(tree, path, start, new).map(|()| path.len())
        }
        Change::Checksum(_) => {
            Err(invalid("only a cell, or a member of a deep one, is set by checksum"))
        }
        Change::Unset => Ok(start + json::remove(tree, &path[start..])),
    }
}

impl DeepDraft {
    /// Changes one member, and loads no other. Returns how many steps of `path` lead to all that
    /// changed.
    fn change(&mut self, path: &Path, change: &Change, load: Load<'_>) -> Result<usize> {
        let name = path[0].key().into_owned();
        if path.len() == 1 {
            self.opened.remove(&name);
            match change {
                Change::Value(value) => self.insert(name, value.clone())?,
                &Change::Checksum(checksum) => {
                    self.manifest.insert(name, Content { kind: Type::Bytes, checksum })?;
                }
                Change::Unset => self.manifest.remove(&name),
            }
            return Ok(1);
        }
        let (_, tree) = match (self.manifest.get(&name), self.opened.entry(name)) {
            (_, Entry::Occupied(opened)) => opened.into_mut(),
            (None, _) if matches!(change, Change::Unset) => return Ok(1),
            (None, Entry::Vacant(place)) => place.insert((Type::Json, Tree::Null)),
            (Some(old), Entry::Vacant(place)) => {
                let kind = if old.kind.has_layout() { old.kind } else { Type::Json };
                let old = self.new.get(&old).cloned().map_or_else(|| load(old), Ok)?;
                place.insert((kind, to_tree(&convert(&old, kind, load)?, load)?))
            }
        };
        change_tree(tree, path, 1, change, load)
    }

    fn insert(&mut self, name: String, member: Value) -> Result<()> {
        self.manifest.insert(name, member.content())?;
        self.new.insert(member.content(), member);
        Ok(())
    }

    fn finish(mut self) -> Result<Value> {
        for (name, (kind, tree)) in std::mem::take(&mut self.opened) {
            self.insert(name, from_tree(&tree, kind)?)?;
        }
        Ok(self.manifest.to_value().carrying(self.new.into_values()))
    }
}
