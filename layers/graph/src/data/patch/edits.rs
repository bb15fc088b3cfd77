//! The replacements in a document's text that turn its tree into another.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use crate::data::layout::{Entry, Form, Layout, Node};
use crate::data::tree::{Object, Tree};
use crate::data::yaml::spelling::{self, Speller};
use crate::data::{Type, json};

/// `text`, which has this layout, with the data of `new`. `None` if no edits were found for that.
/// Without `keeps_anchors`, the aliases of a collection that is replaced are written out.
pub(super) fn rewrite(
    text: &str,
    kind: Type,
    layout: &Layout,
    new: &Tree,
    keeps_anchors: bool,
) -> Option<String> {
    let mut editor = Editor {
        text,
        is_json: kind == Type::Json,
        line_break: if text.contains("\r\n") { "\r\n" } else { "\n" },
        is_spaced: kind != Type::Json || text.contains("\": ") || text.contains(", "),
        speller: &layout.speller,
        edits: Vec::new(),
        keeps_anchors,
        kept_anchors: Vec::new(),
    };
    editor.change(&layout.root, None, &layout.tree, new)?;
    // An alias whose anchor goes is written out.
    let cuts: Vec<_> = editor.edits.iter().map(|edit| edit.0.clone()).collect();
    let is_cut = |offset| cuts.iter().any(|cut| cut.contains(&offset));
    let is_gone = |anchor| is_cut(anchor) && !editor.kept_anchors.contains(&anchor);
    for alias in layout.aliases.iter().filter(|it| is_gone(it.anchor) && !is_cut(it.span.start)) {
        editor.edits.push((alias.span.clone(), layout.speller.inline(&alias.tree)));
    }
    editor.edits.sort_by_key(|(range, _)| (range.start, range.end));
    let (mut edited, mut done) = (String::with_capacity(text.len()), 0);
    for (range, replacement) in &editor.edits {
        edited.extend([text.get(done..range.start)?, replacement]);
        done = range.end;
    }
    Some(edited + text.get(done..)?)
}

struct Editor<'a> {
    text: &'a str,
    is_json: bool,
    line_break: &'static str,
    /// Whether a space follows each comma and colon.
    is_spaced: bool,
    speller: &'a Speller,
    edits: Vec<(Range<usize>, String)>,
    keeps_anchors: bool,
    /// The slots of the values that are replaced, but keep any anchor.
    kept_anchors: Vec<usize>,
}

/// The entry whose value a node is, and the collection that has the entry.
type Place<'a> = Option<(&'a Entry, &'a Node)>;
/// A new entry. An element of an array has no key.
type Addition<'a> = (Option<&'a Arc<str>>, &'a Tree);

/// How the entries of a collection differ.
#[derive(Default)]
struct Differences<'a> {
    /// The index of each entry whose value differs, with its old and its new value.
    changed: Vec<(usize, &'a Tree, &'a Tree)>,
    /// Indices, in order.
    removed: Vec<usize>,
    /// What goes at the end.
    added: Vec<Addition<'a>>,
}

impl<'a> Differences<'a> {
    fn of_arrays(old: &'a [Tree], new: &'a [Tree]) -> Self {
        let first = old.iter().zip(new).take_while(|(a, b)| a == b).count();
        let ends = old[first..].iter().rev().zip(new[first..].iter().rev());
        let same_end = ends.take_while(|(a, b)| new.len() < old.len() && a == b).count();
        let paired = old.len().min(new.len() - same_end);
        Self {
            changed: (first..paired).map(|index| (index, &old[index], &new[index])).collect(),
            removed: (paired..old.len() - same_end).collect(),
            added: new.iter().skip(old.len()).map(|item| (None, item)).collect(),
        }
    }

    /// `None` if keys have moved, or one that a merge key brings in has gone.
    fn of_objects(entries: &[Entry], old: &'a Object, new: &'a Object) -> Option<Self> {
        let mut new_keys = new.keys();
        old.keys()
            .filter(|key| new.contains_key(*key))
            .all(|key| new_keys.next() == Some(key))
            .then_some(())?;
        let keys =
            entries.iter().enumerate().filter_map(|(index, it)| Some((it.key.as_deref()?, index)));
        let indices: HashMap<_, _, foldhash::fast::RandomState> = keys.collect();
        let gone = old.keys().filter(|key| !new.contains_key(*key));
        let removed = gone.map(|key| indices.get(&**key).copied()).collect::<Option<_>>()?;
        let mut differences = Self { removed, ..Self::default() };
        differences.removed.sort_unstable();
        for (key, item) in new.iter().filter(|(key, item)| old.get(*key) != Some(item)) {
            match indices.get(&**key) {
                Some(&index) => differences.changed.push((index, &old[key], item)),
                None => differences.added.push((Some(key), item)),
            }
        }
        Some(differences)
    }
}

impl Editor<'_> {
    fn change(&mut self, node: &Node, place: Place<'_>, old: &Tree, new: &Tree) -> Option<()> {
        if old == new {
            return Some(());
        }
        let entries = node.entries();
        let differences = match (old, new) {
            (Tree::Array(old), Tree::Array(new)) => Some(Differences::of_arrays(old, new)),
            (Tree::Object(old), Tree::Object(new)) => Differences::of_objects(entries, old, new),
            _ => None,
        };
        let can_resize = match node.form {
            Form::Flow(_) => entries.first().is_some_and(|first| first.start > node.span.start),
            _ => matches!(node.form, Form::Block(_)),
        };
        let is_possible = |it: &Differences<'_>| {
            it.removed.len() < entries.len()
                && (can_resize || it.removed.is_empty() && it.added.is_empty())
        };
        let Some(Differences { changed, removed, added }) = differences.filter(is_possible) else {
            return self.replace(node, place, new);
        };
        for (index, old, new) in changed {
            let place =
                Some((&entries[index], node)).filter(|_| !matches!(node.form, Form::Documents(_)));
            self.change(&entries[index].node, place, old, new)?;
        }
        match node.form {
            Form::Block(_) => self.resize_block(entries, &removed, &added),
            _ => self.resize_flow(entries, &removed, &added),
        }
    }

    fn replace(&mut self, node: &Node, place: Place<'_>, new: &Tree) -> Option<()> {
        let (span, end) = (node.span.clone(), node.span.end);
        let edit = match (&node.form, place) {
            (Form::Documents(documents), _) => {
                documents.is_empty().then_some(())?;
                let is_on_new_line = self.text.is_empty() || self.text.ends_with('\n');
                let (start, text) = (
                    if is_on_new_line { "" } else { self.line_break },
                    self.speller.document(new, self.line_break),
                );
                (end..end, [start, &text, self.line_break].concat())
            }
            (Form::Block(_), None) => {
                (span.clone(), self.speller.document(new, &self.line_start(span.start)?))
            }
            (
                Form::Block(_) | Form::Irregular,
                Some((entry, Node { form: Form::Block(_), .. })),
            ) => {
                let has_key = self.text.get(..entry.slot)?.ends_with(':');
                let (properties, rest) = self.take_properties(entry)?;
                let line_start = self.line_start(entry.start)?;
                let text = self.as_literal(entry, rest, new).unwrap_or_else(|| {
                    self.speller.after_indicator(
                        has_key || !properties.is_empty(),
                        new,
                        &line_start,
                    )
                });
                // A comment on the first line of a value of several lines stays there.
                let header = self.text.get(rest..self.line_end(rest)?)?;
                let is_header =
                    rest + header.len() < end && header.trim_start().starts_with(['#', '|', '>']);
                let comment =
                    header.find(" #").filter(|_| is_header).map_or("", |at| &header[at..]);
                let (first, more) = text.split_at(text.find(['\r', '\n']).unwrap_or(text.len()));
                (entry.slot..end, [&*properties, first, comment, more].concat())
            }
            (Form::Irregular, Some((entry, _))) => {
                let has_colon =
                    entry.slot == entry.start || self.text.get(..entry.slot)?.ends_with(':');
                let (properties, _) = self.take_properties(entry)?;
                let colon = if has_colon { "" } else { ":" };
                (entry.slot..end, [colon, &properties, " ", &self.inline(new)].concat())
            }
            _ => match (new, self.text.as_bytes().get(span.start)) {
                (Tree::String(text), Some(b'"')) if !self.is_json => {
                    (span, spelling::double_quoted(text))
                }
                (Tree::String(text), Some(b'\'')) => (span, spelling::single_quoted(text)),
                _ => (span, self.inline(new)),
            },
        };
        self.edits.push(edit);
        Some(())
    }

    /// The anchor and the tag of an entry's value, each after a space, for the value that replaces
    /// it, and where they end. A tag of YAML's own is left out, since it fixes the old type.
    fn take_properties(&mut self, Entry { slot, node, .. }: &Entry) -> Option<(String, usize)> {
        let limit =
            if matches!(node.form, Form::Block(_)) { node.span.start } else { node.span.end };
        let (mut properties, mut offset) = (String::new(), *slot);
        loop {
            let rest = self.text.get(offset..limit)?.trim_start_matches([' ', '\t']);
            let word =
                rest.split_ascii_whitespace().next().filter(|_| rest.starts_with(['&', '!']));
            let Some(word) = word else { return Some((properties, offset)) };
            let is_kept = match word.starts_with('&') {
                true => self.keeps_anchors,
                false => word != "!" && !word.starts_with("!!") && !word.starts_with("!<"),
            };
            if is_kept {
                properties.extend([" ", word]);
                self.kept_anchors.extend(word.starts_with('&').then_some(*slot));
            }
            offset = limit - rest.len() + word.len();
        }
    }

    /// `new` as a block, if it is text of several lines and the old value at `header` was a block.
    fn as_literal(&self, entry: &Entry, header: usize, new: &Tree) -> Option<String> {
        let (Tree::String(text), old) = (new, self.text.get(header..entry.node.span.end)?) else {
            return None;
        };
        old.trim_start().starts_with(['|', '>']).then_some(())?;
        let first = old.lines().skip(1).find(|line| !line.trim().is_empty())?;
        let indent = first.len() - first.trim_start_matches(' ').len();
        spelling::literal(text, &[self.line_break, &first[..indent]].concat())
    }

    /// Removes whole lines, but no comment that has a line of its own between two entries.
    fn resize_block(
        &mut self,
        entries: &[Entry],
        removed: &[usize],
        added: &[Addition<'_>],
    ) -> Option<()> {
        let mut kept = (0..entries.len()).filter(|index| removed.binary_search(index).is_err());
        let first_kept = kept.next()?;
        let last_kept = kept.next_back().unwrap_or(first_kept);
        // The first entry may share its line with the dash of the entry around it.
        let shares_line = !self.before(entries[0].start)?.trim().is_empty();
        if shares_line && first_kept > 0 {
            self.edits.push((entries[0].start..entries[first_kept].start, String::new()));
        }
        for &index in removed.iter().filter(|&&index| index > first_kept || !shares_line) {
            let Entry { start, node, .. } = &entries[index];
            let (start, end) = (start - self.before(*start)?.len(), self.line_end(node.span.end)?);
            let lines = match index < first_kept {
                true => start..end + 1 + usize::from(self.text.get(end..)?.starts_with("\r\n")),
                false => {
                    start.checked_sub(1 + usize::from(self.text.get(..start)?.ends_with("\r\n")))?
                        ..end
                }
            };
            self.edits.push((lines, String::new()));
        }
        let (line_start, end) =
            (self.line_start(entries[0].start)?, self.line_end(entries[last_kept].node.span.end)?);
        for &(key, item) in added {
            self.edits.push((
                end..end,
                [&*line_start, &self.speller.entry(key, item, &line_start)].concat(),
            ));
        }
        Some(())
    }

    fn resize_flow(
        &mut self,
        entries: &[Entry],
        removed: &[usize],
        added: &[Addition<'_>],
    ) -> Option<()> {
        let last_kept = (0..entries.len()).rfind(|index| removed.binary_search(index).is_err())?;
        if self.has_commented_lines(entries) {
            return self.resize_flow_lines(entries, last_kept, removed, added);
        }
        for &index in removed {
            let range = match index < last_kept {
                true => entries[index].start..entries[index + 1].start,
                false => entries[index - 1].node.span.end..entries[index].node.span.end,
            };
            self.edits.push((range, String::new()));
        }
        let Entry { start, node, .. } = &entries[last_kept];
        let space = if self.is_spaced { " " } else { "" };
        let gap = match self.before(*start)? {
            indent if indent.trim().is_empty() => [self.line_break, indent].concat(),
            _ => space.into(),
        };
        for &(key, item) in added {
            let text = format!(",{gap}{}", self.inline_entry(key, item));
            self.edits.push((node.span.end..node.span.end, text));
        }
        Some(())
    }

    /// What follows an entry on its last line.
    fn after(&self, entry: &Entry) -> Option<&str> {
        self.text.get(entry.node.span.end..self.line_end(entry.node.span.end)?)
    }

    /// Whether each entry in brackets has lines of its own, and some has a comment.
    fn has_commented_lines(&self, entries: &[Entry]) -> bool {
        let rest = |entry| Some(self.after(entry)?.trim_start_matches([',', ' ', '\t']));
        let has_own_lines =
            |entry: &Entry| self.before(entry.start).is_some_and(|it| it.trim().is_empty());
        entries.iter().all(|it| {
            has_own_lines(it) && rest(it).is_some_and(|it| it.is_empty() || it.starts_with('#'))
        }) && entries.iter().any(|it| rest(it).is_some_and(|it| it.starts_with('#')))
    }

    /// Removes and adds whole lines in brackets, so that each comment stays with its entry.
    fn resize_flow_lines(
        &mut self,
        entries: &[Entry],
        last_kept: usize,
        removed: &[usize],
        added: &[Addition<'_>],
    ) -> Option<()> {
        for entry in removed.iter().map(|&index| &entries[index]) {
            let start = entry.start.checked_sub(self.line_start(entry.start)?.len())?;
            self.edits.push((start..self.line_end(entry.node.span.end)?, String::new()));
        }
        let last = &entries[last_kept];
        let (value_end, end) = (last.node.span.end, self.line_end(last.node.span.end)?);
        if !added.is_empty() && !self.after(last)?.trim_start().starts_with(',') {
            self.edits.push((value_end..value_end, ",".into()));
        }
        for &(key, item) in added {
            let line = format!("{}{},", self.line_start(last.start)?, self.inline_entry(key, item));
            self.edits.push((end..end, line));
        }
        Some(())
    }

    fn inline(&self, tree: &Tree) -> String {
        let comma = if self.is_spaced { ", " } else { "," };
        match tree {
            _ if !self.is_json => self.speller.inline(tree),
            Tree::Number(number) => number.spelled_for_json(),
            Tree::Array(items) => {
                format!(
                    "[{}]",
                    items.iter().map(|it| self.inline(it)).collect::<Vec<_>>().join(comma)
                )
            }
            Tree::Object(map) => {
                let entries = map.iter().map(|(key, item)| self.inline_entry(Some(key), item));
                format!("{{{}}}", entries.collect::<Vec<_>>().join(comma))
            }
            scalar => json::compact(scalar),
        }
    }

    fn inline_entry(&self, key: Option<&Arc<str>>, item: &Tree) -> String {
        let colon = if self.is_spaced { ": " } else { ":" };
        key.map_or(String::new(), |key| self.inline(&Tree::String(Arc::clone(key))) + colon)
            + &self.inline(item)
    }

    /// What comes before `offset` on its line.
    fn before(&self, offset: usize) -> Option<&str> {
        Some(self.text.get(..offset)?.rsplit('\n').next()?.trim_start_matches('\u{feff}'))
    }

    /// A line break, and spaces up to the column of `offset`.
    fn line_start(&self, offset: usize) -> Option<String> {
        Some([self.line_break, &" ".repeat(self.before(offset)?.len())].concat())
    }

    fn line_end(&self, offset: usize) -> Option<usize> {
        let rest = self.text.get(offset..)?;
        Some(offset + rest.find(['\r', '\n']).unwrap_or(rest.len()))
    }
}
