//! A value that is being edited, whole or by path.

use std::collections::hash_map::{Entry, HashMap};

use ringport_wire::Result;

use super::{
    Checksum, Document, FullContent, Load, Manifest, Path, Step, Tree, Type, Value, convert,
    from_text, from_tree, invalid, json, natural, to_tree,
};

/// One change to a cell, or to a path in one.
#[derive(Clone, Debug)]
pub(crate) enum Change {
    Value(Value),
    /// What a person has typed, whose meaning depends on what it replaces.
    Text(String),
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
    Whole(Option<FullContent>, Option<Value>),
    Tree(Box<TreeDraft>),
    DeepDraft(DeepDraft),
}

/// JSON or YAML that has been taken apart.
struct TreeDraft {
    kind: Type,
    /// The text that it was parsed from, whose layout is kept.
    document: Option<Document>,
    tree: Tree,
    changed: Vec<Path>,
}

/// A deep value that has been taken apart.
#[derive(Default)]
struct DeepDraft {
    manifest: Manifest,
    /// Bytes that no store may have yet.
    new: HashMap<FullContent, Value>,
    /// The members that are being changed by path, in place of what the manifest says.
    opened: HashMap<String, TreeDraft>,
}

impl Draft {
    pub(crate) fn new(kind: Type, content: Option<FullContent>) -> Self {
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
                Form::Tree(tree) => tree.change(path, 0, change, load)?,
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
    pub(crate) fn finish(mut self) -> Result<(Option<FullContent>, Option<Value>, Vec<Path>)> {
        let (value, has_spread) = match self.form {
            Form::Whole(content, value) => return Ok((content, value, self.changed)),
            Form::Tree(tree) => tree.finish()?,
            Form::DeepDraft(members) => members.finish()?,
        };
        if has_spread {
            self.changed = vec![Path::default()];
        }
        value.check_size()?;
        Ok((Some(value.full_content()), Some(value), self.changed))
    }

    fn replaced(&self, change: &Change, load: Load<'_>) -> Result<Form> {
        Ok(match change {
            Change::Value(value) => {
                let value =
                    convert(value, self.kind, &|it| value.carried(it).or_else(|_| load(it)))?;
                Form::Whole(Some(value.full_content()), Some(value))
            }
            Change::Text(text) => {
                self.replaced(&Change::Value(from_text(text, self.kind)?), load)?
            }
            &Change::Checksum(checksum) => {
                Form::Whole(Some(FullContent::new(self.kind, checksum)), None)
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
            (Some(value), Type::Deep) => {
                let manifest = Manifest::of(&value)?;
                let carried = manifest.iter().filter_map(|member| value.carried(member.1).ok());
                let new = carried.map(|member| (member.full_content(), member)).collect();
                Form::DeepDraft(DeepDraft { manifest, new, ..DeepDraft::default() })
            }
            (value, kind) => Form::Tree(Box::new(TreeDraft::new(kind, value)?)),
        };
        Ok(())
    }
}

impl TreeDraft {
    fn new(kind: Type, value: Option<Value>) -> Result<Self> {
        let document = value.map(Document::parse).transpose()?;
        let tree = document.as_ref().map(|it| it.tree().clone()).unwrap_or_default();
        Ok(Self { kind, document, tree, changed: Vec::new() })
    }

    /// Makes `change` at `path`. The tree is itself at `path[..start]`. Returns how many steps of
    /// the path lead to all that has changed.
    fn change(
        &mut self,
        path: &Path,
        start: usize,
        change: &Change,
        load: Load<'_>,
    ) -> Result<usize> {
        let inside: &[Step] = &path[start..];
        let new = match change {
            Change::Value(value) => {
                Some(to_tree(value, &|it| value.carried(it).or_else(|_| load(it)))?)
            }
            Change::Text(text) => Some(typed(text, self.tree.get(inside))),
            Change::Checksum(_) => {
                return Err(invalid("only a cell, or a member of a deep one, is set by checksum"));
            }
            Change::Unset => None,
        };
        let depth = match new {
            Some(new) => self.tree.put(path, start, new).map(|()| inside.len())?,
            None => self.tree.remove(inside),
        };
        self.changed.push(inside[..depth].into());
        Ok(start + depth)
    }

    /// The new value, and whether an alias has carried a change to some other path.
    fn finish(self) -> Result<(Value, bool)> {
        match self.document {
            Some(document) => document.patch(&self.tree, &self.changed),
            None => Ok((from_tree(&self.tree, self.kind)?, false)),
        }
    }
}

/// What `text` means when it is typed in place of `old`. It is JSON if it parses as that, but over
/// a string a bare number or boolean stays as it was typed.
fn typed(text: &str, old: Option<&Tree>) -> Tree {
    match (json::parse(text.as_bytes()), old) {
        (Err(_), _) | (Ok(Tree::Number(_) | Tree::Bool(_)), Some(Tree::String(_))) => text.into(),
        (Ok(tree), Some(Tree::Number(_))) => tree,
        // Anywhere else, `NaN` is a word and `7e013608` a hash.
        (Ok(Tree::Number(number)), _) if !number.to_f64().is_finite() => text.into(),
        (Ok(tree), _) => tree,
    }
}

/// What `text` means at a path, when what is there is not known.
pub(crate) fn guess_from_text(text: &str) -> Result<Value> {
    natural(&typed(text, None))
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
                Change::Text(text) => {
                    let old = self.manifest.get(&name).map(|old| old.kind);
                    let is_string = matches!(old, Some(Type::Bytes | Type::Text | Type::Str));
                    self.insert(
                        name,
                        natural(&typed(text, is_string.then(|| "".into()).as_ref()))?,
                    )?;
                }
                &Change::Checksum(checksum) => {
                    self.manifest.insert(name, FullContent::new(Type::Bytes, checksum))?;
                }
                Change::Unset => self.manifest.remove(&name),
            }
            return Ok(1);
        }
        let tree = match (self.manifest.get(&name), self.opened.entry(name)) {
            (_, Entry::Occupied(opened)) => opened.into_mut(),
            (None, _) if matches!(change, Change::Unset) => return Ok(1),
            (None, Entry::Vacant(place)) => place.insert(TreeDraft::new(Type::Json, None)?),
            (Some(old), Entry::Vacant(place)) => {
                let kind = if old.kind.has_layout() { old.kind } else { Type::Json };
                let old = self.new.get(&old).cloned().map_or_else(|| load(old), Ok)?;
                place.insert(TreeDraft::new(kind, Some(convert(&old, kind, load)?))?)
            }
        };
        tree.change(path, 1, change, load)
    }

    fn insert(&mut self, name: String, member: Value) -> Result<()> {
        self.manifest.insert(name, member.full_content())?;
        self.new.insert(member.full_content(), member);
        Ok(())
    }

    /// As [`TreeDraft::finish`].
    fn finish(mut self) -> Result<(Value, bool)> {
        let mut has_spread = false;
        for (name, tree) in std::mem::take(&mut self.opened) {
            let (member, has_spread_here) = tree.finish()?;
            has_spread |= has_spread_here;
            self.insert(name, member)?;
        }
        Ok((self.manifest.to_value().carrying(self.new.into_values()), has_spread))
    }
}
