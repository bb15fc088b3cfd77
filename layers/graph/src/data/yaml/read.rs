//! YAML as a tree, by the core schema of YAML 1.2 and with merge keys.
//!
//! A stream of several documents is an array of them. A key is its text, whatever its type, and a
//! tag that is not of the core schema is passed over.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use granit_parser::{Event, Parser, ScalarStyle, Span, StrInput, StructureStyle, Tag};
use ringport_wire::{Error, Result};

use super::spelling::Speller;
use super::{malformed, parser};
use crate::data::json;
use crate::data::layout::{Alias, Entry, Form, Layout, Node};
use crate::data::tree::{Number, Object, Tree, too_deep};
use crate::limits::{MAX_ALIASED, MAX_NESTING, YAML_NODE_WEIGHT};

pub(crate) fn parse(text: &str) -> Result<Tree> {
    Ok(Reader::new(text, false)?.stream()?.tree)
}

pub(crate) fn layout(text: &str) -> Result<Layout> {
    Reader::new(text, true)?.stream()
}

/// What a plain scalar means.
pub(super) fn resolve(text: &str) -> Tree {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Tree::Null,
        "true" | "True" | "TRUE" => Tree::Bool(true),
        "false" | "False" | "FALSE" => Tree::Bool(false),
        _ => Number::from_yaml(text).map_or_else(|| text.into(), Tree::Number),
    }
}

/// A tree, and how large it would be if its aliases were written out.
#[derive(Clone)]
struct Measured {
    tree: Tree,
    weight: usize,
    /// The levels of collections in it.
    height: usize,
}

type Located<'a> = (Event<'a>, Span);

struct Reader<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    keeps_layout: bool,
    /// Where the last node or indicator ends. The parser gives no positions for indicators.
    cursor: usize,
    /// The value and the slot of each node that has an anchor.
    anchors: HashMap<usize, (Measured, usize)>,
    aliases: Vec<Alias>,
    speller: Speller,
    /// The weight of all that the aliases so far stand for.
    aliased: usize,
}

impl<'a> Reader<'a> {
    fn new(text: &'a str, keeps_layout: bool) -> Result<Self> {
        let (anchors, aliases) = Default::default();
        Ok(Self {
            text,
            parser: parser(text)?,
            keeps_layout,
            cursor: 0,
            anchors,
            aliases,
            aliased: 0,
            speller: Speller::default(),
        })
    }

    fn stream(mut self) -> Result<Layout> {
        let (mut trees, mut entries) = (Vec::new(), Vec::new());
        while let Some(located) = self.parser.next() {
            let located = located.map_err(malformed)?;
            let is_empty = matches!(
                &located.0,
                Event::Scalar { style: ScalarStyle::Plain { implicit: true, .. }, .. }
            );
            if located.0.is_node() && !is_empty {
                let start = start_of(&located.1);
                self.cursor = start;
                let (value, node) = self.node(located, start, 0)?;
                trees.push(value.tree);
                entries.push(Entry { key: None, start, slot: start, node });
            }
        }
        let whole = |entries| Node { span: 0..self.text.len(), form: Form::Documents(entries) };
        let (tree, root) = match trees.len() {
            0 => (Tree::Null, whole(entries)),
            1 => (trees.remove(0), entries.remove(0).node),
            _ => (trees.into(), whole(entries)),
        };
        Ok(Layout { tree, root, aliases: self.aliases, speller: self.speller })
    }

    /// The next node of a collection, or `None` at its end.
    fn next_inside(&mut self) -> Result<Option<Located<'a>>> {
        let located = self.parser.next().ok_or_else(|| malformed("it ends too early"))?;
        Ok(Some(located.map_err(malformed)?).filter(|it| it.0.is_node()))
    }

    fn node(
        &mut self,
        (event, span): Located<'a>,
        slot: usize,
        depth: usize,
    ) -> Result<(Measured, Node)> {
        let (value, node) = match &event {
            Event::Scalar { value, style, .. } => {
                self.scalar(value, *style, event.tag(), &span, slot)?
            }
            Event::Alias { anchor_id, .. } => self.alias(*anchor_id, &span)?,
            _ if depth == MAX_NESTING => return Err(mistake(&too_deep(), &span)),
            Event::SequenceStart { style, .. } => {
                self.collection(false, *style, &span, depth + 1)?
            }
            Event::MappingStart { style, .. } => self.collection(true, *style, &span, depth + 1)?,
            _ => return Err(mistake("this is no value", &span)),
        };
        if depth + value.height > MAX_NESTING {
            return Err(mistake(&too_deep(), &span));
        }
        if self.keeps_layout && !matches!(event, Event::Alias { .. }) {
            let tag = event.tag().map(|tag| tag.original().to_string());
            let is_plain = matches!(event, Event::Scalar { style: ScalarStyle::Plain { .. }, .. });
            self.speller.note(&value.tree, tag.as_deref(), is_plain);
        }
        if let Some(anchor) = event.anchor_id() {
            self.anchors.insert(anchor, (value.clone(), slot));
        }
        self.cursor = node.span.end;
        Ok((value, node))
    }

    fn scalar(
        &self,
        text: &str,
        style: ScalarStyle,
        tag: Option<&Tag>,
        span: &Span,
        slot: usize,
    ) -> Result<(Measured, Node)> {
        let (is_plain, core) =
            (matches!(style, ScalarStyle::Plain { .. }), tag.and_then(Tag::core_suffix));
        let tree = match (core, (is_plain || core.is_some()).then(|| resolve(text))) {
            (Some("str"), _) | (_, None) => text.into(),
            _ if tag.is_some_and(|tag| tag.original() == "!") => text.into(),
            (Some("float"), Some(Tree::Number(number))) => Tree::Number(number.to_f64().into()),
            (None, Some(tree))
            | (Some("int"), Some(tree @ Tree::Number(_)))
            | (Some("bool"), Some(tree @ Tree::Bool(_)))
            | (Some("null"), Some(tree @ Tree::Null)) => tree,
            (Some(core), _) => return Err(mistake(&format!("`{text:.40}` is no !!{core}"), span)),
        };
        let range = span.byte_range().unwrap_or_default();
        let node = match style {
            ScalarStyle::Plain { implicit: true, .. } => {
                Node { span: slot..self.after_properties(slot), form: Form::Irregular }
            }
            ScalarStyle::Literal { .. } | ScalarStyle::Folded { .. } => {
                let end =
                    self.text.as_bytes()[..range.end.min(self.text.len())].trim_ascii_end().len();
                Node { span: range.start.min(end)..end, form: Form::Irregular }
            }
            _ => Node {
                span: range,
                form: if core.is_some() { Form::Irregular } else { Form::Scalar },
            },
        };
        Ok((Measured { tree, weight: YAML_NODE_WEIGHT + text.len(), height: 0 }, node))
    }

    fn alias(&mut self, anchor: usize, span: &Span) -> Result<(Measured, Node)> {
        let found = self.anchors.get(&anchor).cloned();
        let (value, anchor) =
            found.ok_or_else(|| mistake("a value has an alias of itself", span))?;
        self.aliased += value.weight;
        if self.aliased > MAX_ALIASED {
            let what = format!("its aliases stand for over {} MiB", MAX_ALIASED >> 20);
            return Err(mistake(&what, span));
        }
        let span = span.byte_range().unwrap_or_default();
        if self.keeps_layout {
            self.aliases.push(Alias { span: span.clone(), anchor, tree: value.tree.clone() });
        }
        Ok((value, Node { span, form: Form::Alias }))
    }

    fn collection(
        &mut self,
        is_mapping: bool,
        style: StructureStyle,
        span: &Span,
        depth: usize,
    ) -> Result<(Measured, Node)> {
        let is_flow = matches!(style, StructureStyle::Flow);
        let mut start = start_of(span);
        // A pair in a sequence, as in `[a: 1]`, is a mapping with no braces.
        let has_brackets = is_flow && self.byte(start) == if is_mapping { b'{' } else { b'[' };
        if has_brackets || is_mapping && !is_flow {
            self.cursor = start + usize::from(has_brackets);
        }
        let (mut items, mut map, mut entries) = (Vec::new(), Mapping::default(), Vec::new());
        let (mut weight, mut height, mut is_first) = (YAML_NODE_WEIGHT, 0, true);
        while let Some(mut located) = self.next_inside()? {
            let entry_start = self.entry_start(is_flow, is_mapping);
            if std::mem::take(&mut is_first) && !has_brackets {
                start = entry_start;
            }
            let (mut slot, mut key, key_span) =
                (entry_start + usize::from(!is_flow), None, located.1);
            if is_mapping {
                key = self.key(located, entry_start, depth)?;
                weight += YAML_NODE_WEIGHT + key.as_ref().map_or(0, |key| key.len());
                let colon = self.after_blanks(self.cursor);
                slot = if self.byte(colon) == b':' { colon + 1 } else { self.cursor };
                located =
                    self.next_inside()?.ok_or_else(|| mistake("a key has no value", &key_span))?;
            }
            self.cursor = slot;
            let (item, node) = self.node(located, slot, depth)?;
            (weight, height) = (weight + item.weight, height.max(item.height));
            match is_mapping {
                true => {
                    map.add(key.clone(), item.tree).map_err(|what| mistake(&what, &key_span))?
                }
                false => items.push(item.tree),
            }
            entries.extend(self.keeps_layout.then_some(Entry {
                key,
                start: entry_start,
                slot,
                node,
            }));
        }
        let end = if has_brackets { self.entry_start(true, is_mapping) + 1 } else { self.cursor };
        let tree = if is_mapping { map.entries.into() } else { items.into() };
        let form = if is_flow { Form::Flow(entries) } else { Form::Block(entries) };
        Ok((Measured { tree, weight, height: height + 1 }, Node { span: start..end, form }))
    }

    /// The text of a key, or `None` for the merge key.
    fn key(
        &mut self,
        located: Located<'a>,
        start: usize,
        depth: usize,
    ) -> Result<Option<Arc<str>>> {
        let written = match &located.0 {
            Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. } if value == "<<" => {
                Some(None)
            }
            Event::Scalar { value, .. } => Some(Some(Arc::from(&**value))),
            _ => None,
        };
        self.cursor = start;
        let (key, _) = self.node(located, start, depth)?;
        // Each level of keys within keys would double the escapes in this text.
        if key.height > 2 {
            return Err(malformed("a key is nested more than 2 levels deep"));
        }
        Ok(match (written, key.tree) {
            (Some(None), _) => None,
            (_, Tree::String(text)) => Some(text),
            (written, other) => written.flatten().or_else(|| Some(json::compact(&other).into())),
        })
    }

    /// Where the entry after the cursor starts, or the closing bracket if there is none.
    fn entry_start(&self, is_flow: bool, is_mapping: bool) -> usize {
        let mut offset = self.after_blanks(self.cursor);
        if is_flow && self.byte(offset) == b',' {
            offset = self.after_blanks(offset + 1);
        }
        // The anchor and the tag of a sequence come before its first dash.
        while !is_flow && !is_mapping && matches!(self.byte(offset), b'&' | b'!') {
            offset = self.after_blanks(self.after_properties(offset));
        }
        offset
    }

    fn after_blanks(&self, mut offset: usize) -> usize {
        loop {
            offset = self.after(offset, |byte| byte.is_ascii_whitespace());
            if self.byte(offset) != b'#' {
                return offset;
            }
            offset = self.after(offset, |byte| !matches!(byte, b'\r' | b'\n'));
        }
    }

    /// Skips the anchor and the tag that follow `offset` on its line.
    fn after_properties(&self, mut offset: usize) -> usize {
        loop {
            let next = self.after(offset, |byte| matches!(byte, b' ' | b'\t'));
            if !matches!(self.byte(next), b'&' | b'!') {
                return offset;
            }
            offset =
                self.after(next, |byte| !byte.is_ascii_whitespace() && !b",]}".contains(&byte));
        }
    }

    fn after(&self, offset: usize, is_skipped: impl Fn(u8) -> bool) -> usize {
        let rest = self.text.as_bytes().get(offset..).unwrap_or_default();
        offset + rest.iter().take_while(|&&byte| is_skipped(byte)).count()
    }

    /// The byte at `offset`, or 0 past the end.
    fn byte(&self, offset: usize) -> u8 {
        self.text.as_bytes().get(offset).copied().unwrap_or_default()
    }
}

/// A mapping that is being filled. Its own keys override those that a merge key brings in.
#[derive(Default)]
struct Mapping {
    entries: Object,
    merged: HashSet<Arc<str>>,
}

impl Mapping {
    fn add(&mut self, key: Option<Arc<str>>, item: Tree) -> Result<(), String> {
        let Some(key) = key else { return self.merge(&item) };
        let is_override = !self.merged.is_empty() && self.merged.remove(&key);
        match self.entries.insert(Arc::clone(&key), item) {
            Some(_) if !is_override => Err(format!("the key `{key:.200}` is there twice")),
            _ => Ok(()),
        }
    }

    fn merge(&mut self, from: &Tree) -> Result<(), String> {
        match from {
            Tree::Null => {}
            Tree::Array(mappings) => mappings.iter().try_for_each(|it| self.merge(it))?,
            Tree::Object(map) => {
                for (key, item) in map.iter() {
                    self.entries.entry(Arc::clone(key)).or_insert_with(|| {
                        self.merged.insert(Arc::clone(key));
                        item.clone()
                    });
                }
            }
            other => return Err(format!("`<<` takes mappings, and this is {}", other.describe())),
        }
        Ok(())
    }
}

fn start_of(span: &Span) -> usize {
    span.start.byte_offset().unwrap_or_default()
}

fn mistake(what: &str, span: &Span) -> Error {
    malformed(format_args!("{what}, at line {}", span.start.line()))
}
