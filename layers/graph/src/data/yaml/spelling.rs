//! The text of a value that goes into a YAML document. Each scalar takes one line.

use super::read::resolve;
use crate::data::tree::Tree;

/// Words that YAML 1.1 takes for booleans, as many programs still do.
const OLD_BOOLEANS: [&str; 6] = ["y", "n", "yes", "no", "on", "off"];

/// `tree` on one line.
pub(crate) fn inline(tree: &Tree) -> String {
    match tree {
        Tree::Null => "null".into(),
        Tree::Bool(truth) => truth.to_string(),
        Tree::Number(number) => number.spelled_for_yaml(),
        Tree::String(text) => string(text),
        Tree::Array(items) => {
            format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", "))
        }
        Tree::Object(map) => {
            let entries =
                map.iter().map(|(key, item)| format!("{}: {}", string(key), inline(item)));
            format!("{{{}}}", entries.collect::<Vec<_>>().join(", "))
        }
    }
}

/// `tree` in block style. `line_start` is a line break and the indentation of the first line.
pub(crate) fn document(tree: &Tree, line_start: &str) -> String {
    let entries: Vec<_> = match tree {
        Tree::Array(items) => items.iter().map(|item| entry(None, item, line_start)).collect(),
        Tree::Object(map) => {
            map.iter().map(|(key, item)| entry(Some(key), item, line_start)).collect()
        }
        _ => Vec::new(),
    };
    if entries.is_empty() { inline(tree) } else { entries.join(line_start) }
}

/// One entry of a collection in block style. With no key it is an element of an array.
pub(crate) fn entry(key: Option<&str>, item: &Tree, line_start: &str) -> String {
    let head = key.map_or("-".into(), |key| string(key) + ":");
    head + &after_indicator(key.is_some(), item, line_start)
}

/// What follows the colon or the dash of an entry in block style.
pub(crate) fn after_indicator(has_key: bool, item: &Tree, line_start: &str) -> String {
    let inner = format!("{line_start}  ");
    let has_entries = match item {
        Tree::Array(items) => !items.is_empty(),
        Tree::Object(map) => !map.is_empty(),
        _ => false,
    };
    format!("{}{}", if has_key && has_entries { &inner } else { " " }, document(item, &inner))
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
