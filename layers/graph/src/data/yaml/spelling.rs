//! The text of a value that goes into a YAML document.

use std::collections::HashMap;
use std::sync::Arc;

use super::read::resolve;
use crate::data::tree::Tree;

/// Words that YAML 1.1 takes for booleans, as many programs still do.
const OLD_BOOLEANS: [&str; 6] = ["y", "n", "yes", "no", "on", "off"];

/// Writes trees. A part that comes from a document keeps its tag, and its lack of quotes, when it is
/// written out in place of an alias.
#[derive(Default)]
pub(crate) struct Speller {
    /// By the address of the part, which the entry keeps alive.
    known: HashMap<usize, (Tree, Spelling)>,
}

/// How a string or a collection was written.
#[derive(Default)]
struct Spelling {
    tag: Option<String>,
    is_plain: bool,
}

fn address(tree: &Tree) -> Option<usize> {
    match tree {
        Tree::String(text) => Some(Arc::as_ptr(text).addr()),
        Tree::Array(items) => Some(Arc::as_ptr(items).addr()),
        Tree::Object(map) => Some(Arc::as_ptr(map).addr()),
        _ => None,
    }
}

impl Speller {
    /// Notes how `tree` was written, if that is not how it would be.
    pub(super) fn note(&mut self, tree: &Tree, tag: Option<&str>, is_plain: bool) {
        // Inside brackets, or as a key, some plain text would mean something else.
        let is_plain = is_plain
            && matches!(tree, Tree::String(text) if string(text) != **text
                && !text.contains([',', '[', ']', '{', '}', '\n']));
        if let Some(address) = address(tree).filter(|_| is_plain || tag.is_some()) {
            self.known
                .insert(address, (tree.clone(), Spelling { tag: tag.map(Into::into), is_plain }));
        }
    }

    pub(crate) fn extend(&mut self, other: Self) {
        self.known.extend(other.known);
    }

    fn spelling(&self, tree: &Tree) -> Option<&Spelling> {
        self.known.get(&address(tree)?).map(|known| &known.1)
    }

    /// `tree` on one line.
    pub(crate) fn inline(&self, tree: &Tree) -> String {
        let spelling = self.spelling(tree);
        let text = match tree {
            Tree::Null => "null".into(),
            Tree::Bool(truth) => truth.to_string(),
            Tree::Number(number) => number.spelled_for_yaml(),
            Tree::String(text) if spelling.is_some_and(|it| it.is_plain) => text.to_string(),
            Tree::String(text) => string(text),
            Tree::Array(items) => {
                format!(
                    "[{}]",
                    items.iter().map(|it| self.inline(it)).collect::<Vec<_>>().join(", ")
                )
            }
            Tree::Object(map) => {
                let entry = |(key, item)| format!("{}: {}", self.key(key), self.inline(item));
                format!("{{{}}}", map.iter().map(entry).collect::<Vec<_>>().join(", "))
            }
        };
        spelling
            .and_then(|it| it.tag.as_ref())
            .map_or_else(|| text.clone(), |tag| format!("{tag} {text}"))
    }

    fn key(&self, key: &Arc<str>) -> String {
        self.inline(&Tree::String(Arc::clone(key)))
    }

    /// Whether `tree` takes a line for each entry in block style.
    pub(crate) fn is_block(&self, tree: &Tree) -> bool {
        self.spelling(tree).is_none()
            && match tree {
                Tree::Array(items) => !items.is_empty(),
                Tree::Object(map) => !map.is_empty(),
                _ => false,
            }
    }

    /// `tree` in block style. `line_start` is a line break and the indentation of the first line.
    pub(crate) fn document(&self, tree: &Tree, line_start: &str) -> String {
        let entries: Vec<_> = match tree {
            _ if !self.is_block(tree) => return self.inline(tree),
            Tree::Object(map) => {
                map.iter().map(|(key, item)| self.entry(Some(key), item, line_start)).collect()
            }
            Tree::Array(items) => items.iter().map(|it| self.entry(None, it, line_start)).collect(),
            _ => Vec::new(),
        };
        entries.join(line_start)
    }

    /// One entry of a collection in block style. With no key it is an element of an array.
    pub(crate) fn entry(&self, key: Option<&Arc<str>>, item: &Tree, line_start: &str) -> String {
        let head = key.map_or("-".into(), |key| self.key(key) + ":");
        head + &self.after_indicator(key.is_some(), item, line_start)
    }

    /// What follows the colon or the dash of an entry in block style. With `needs_new_line`, a
    /// collection cannot start on that line.
    pub(crate) fn after_indicator(
        &self,
        needs_new_line: bool,
        item: &Tree,
        line_start: &str,
    ) -> String {
        let inner = format!("{line_start}  ");
        let gap = if needs_new_line && self.is_block(item) { &inner } else { " " };
        format!("{gap}{}", self.document(item, &inner))
    }
}

/// `text` as a literal block whose lines begin with `line_start`, if it has several and suits one.
pub(crate) fn literal(text: &str, line_start: &str) -> Option<String> {
    let (header, body) = text.strip_suffix('\n').map_or((" |-", text), |body| (" |", body));
    let suits = text.contains('\n')
        && !body.is_empty()
        && body.trim() == body
        && !body.chars().any(|c| c != '\n' && needs_escape(c));
    let line = |line: &str| match line {
        "" => line_start.trim_end_matches(' ').to_owned(),
        _ => [line_start, line].concat(),
    };
    suits.then(|| header.to_owned() + &body.split('\n').map(line).collect::<String>())
}

/// `text` with no quotes if every reader takes that for a string, wherever it stands.
pub(crate) fn string(text: &str) -> String {
    let is_plain = (text.starts_with(|c: char| c.is_alphabetic() || matches!(c, '_' | '/'))
        || text.starts_with("./"))
        && text.chars().all(|c| c.is_alphanumeric() || " _-./@+=()".contains(c))
        && !text.ends_with(' ')
        && !OLD_BOOLEANS.iter().any(|word| word.eq_ignore_ascii_case(text))
        && matches!(resolve(text), Tree::String(_));
    if is_plain { text.into() } else { double_quoted(text) }
}

pub(crate) fn single_quoted(text: &str) -> String {
    match text.chars().any(needs_escape) {
        true => double_quoted(text),
        false => format!("'{}'", text.replace('\'', "''")),
    }
}

pub(crate) fn double_quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' | '\n' | '\t' => quoted.extend(c.escape_default()),
            _ if needs_escape(c) => quoted.push_str(&format!("\\u{:04x}", u32::from(c))),
            _ => quoted.push(c),
        }
    }
    quoted + "\""
}

fn needs_escape(c: char) -> bool {
    c.is_control() || "\u{2028}\u{2029}\u{feff}\u{fffe}\u{ffff}".contains(c)
}
