//! The one form of a YAML stream that has no comments and no layout of its own.

use granit_parser::{Event, ScalarStyle};
use ringport_wire::Result;

use super::spelling::double_quoted;
use super::{malformed, parser};
use crate::data::{Type, Value};
use crate::limits::MAX_NESTING;

/// Characters in a key that YAML allows before its colon.
const SIMPLE_KEY: usize = 1000;

/// The same documents in block style, with no comments.
///
/// It is written from the parser's events and not from a tree, so a plain `no` or `010` stays
/// plain and means to every reader what it meant before. What it cannot write, such as a key that
/// is a list, stays as it was.
pub(crate) fn canonical(value: &Value) -> Result<Value> {
    let mut writer = Writer::default();
    for event in parser(value.as_str()?)? {
        if writer.write(&event.map_err(malformed)?.0).is_none() {
            return Ok(value.clone());
        }
    }
    Ok(Value::of(Type::Yaml, writer.text.into_bytes()))
}

#[derive(Default)]
struct Writer {
    text: String,
    /// The collections around the next node.
    open: Vec<Collection>,
}

struct Collection {
    is_mapping: bool,
    /// How many nodes the collection has so far, keys included.
    nodes: usize,
}

impl Writer {
    fn write(&mut self, event: &Event<'_>) -> Option<()> {
        match event {
            Event::DocumentStart { version: Some(_), .. } => return None,
            Event::DocumentStart { .. } if !self.text.is_empty() => self.text.push_str("---"),
            Event::DocumentEnd { .. } if self.text.is_empty() => return None,
            Event::DocumentEnd { .. } => self.text.push('\n'),
            Event::Alias { anchor_id, .. } => self.node(event, Some(format!("*a{anchor_id}")))?,
            Event::Scalar { value, style, .. } => self.node(event, Some(scalar(value, *style)))?,
            Event::SequenceStart { .. } | Event::MappingStart { .. } => {
                self.node(event, None).filter(|()| self.open.len() < MAX_NESTING)?;
                let is_mapping = matches!(event, Event::MappingStart { .. });
                self.open.push(Collection { is_mapping, nodes: 0 });
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                if let Collection { nodes: 0, is_mapping } = self.open.pop()? {
                    self.word(if is_mapping { "{}" } else { "[]" });
                }
            }
            _ => {}
        }
        Some(())
    }

    /// Starts a node. A collection has no `text`.
    fn node(&mut self, event: &Event<'_>, text: Option<String>) -> Option<()> {
        let place = self.open.last_mut().map(|parent| {
            parent.nodes += 1;
            (parent.is_mapping, parent.nodes % 2 == 1)
        });
        let is_key = place == Some((true, true));
        if is_key || matches!(place, Some((false, _))) {
            if !self.text.is_empty() {
                self.text.push('\n');
            }
            self.text.push_str(&"  ".repeat(self.open.len() - 1));
            self.word(if is_key { "" } else { "-" });
        }
        if let Some(anchor) = event.anchor_id() {
            self.word(&format!("&a{anchor}"));
        }
        match event.tag().map(|tag| (tag.core_suffix(), tag.parts())) {
            Some((Some(core), _)) => self.word(&format!("!!{core}")),
            Some((_, ("!", name))) if name.chars().all(char::is_alphanumeric) => {
                self.word(&format!("!{name}"));
            }
            Some(_) => return None,
            None => {}
        }
        // At the start of a line, these would be markers.
        let text = text.unwrap_or_default();
        if self.open.len() <= 1 && (text.starts_with("---") || text.starts_with("...")) {
            return None;
        }
        self.word(&text);
        if is_key {
            (!event.is_alias() && (1..SIMPLE_KEY).contains(&text.len())).then_some(())?;
            self.text.push(':');
        }
        Some(())
    }

    fn word(&mut self, word: &str) {
        if !word.is_empty() && !self.text.is_empty() && !self.text.ends_with([' ', '\n']) {
            self.text.push(' ');
        }
        self.text.push_str(word);
    }
}

fn scalar(text: &str, style: ScalarStyle) -> String {
    // In block style, these would start a key or an element.
    let is_marker = matches!(text, "?" | "-");
    if matches!(style, ScalarStyle::Plain { .. }) && !text.contains('\n') && !is_marker {
        return text.into();
    }
    double_quoted(text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::yaml::parse;

    fn form(text: &str) -> String {
        canonical(&Value::of(Type::Yaml, text.as_bytes())).unwrap().as_str().unwrap().into()
    }

    #[test]
    fn comments_and_layout_do_not_count() {
        let plain = "on: no\nlist:\n  - 010\n  -\n    a: \"x\\n\"\nnone: {}\n";
        assert_eq!(form("# why\non:   no # not\nlist: [010, {a: \"x\\n\"}]\nnone: {}"), plain);
        assert_eq!(
            form("---\r\non: no\r\nlist:\r\n- 010\r\n- a: |\r\n    x\r\nnone: {}\r\n"),
            plain
        );
    }

    #[test]
    fn the_meaning_is_kept_and_the_form_is_final() {
        for text in [
            "base: &b {x: 1}\nmore: {<<: *b, y: }",
            "&top [&s a, *s, [], [[1]], '', ~, !!str 5]",
            "a:\n  one\n\n  two\n'b c': \"\\u0007\\u2028é\"",
            "just a scalar",
            "{a: ?, b: [c, ?]}",
            "{a: , \"\": 1}",
        ] {
            assert_eq!(parse(&form(text)).unwrap(), parse(text).unwrap(), "{text}");
            assert_eq!(form(&form(text)), form(text), "{text}");
        }
        assert_eq!(form("a: !Ref x # c\n---\n[b]\n---\nc"), "a: !Ref x\n---\n- b\n--- c\n");
    }

    #[test]
    fn what_has_no_block_form_here_stays_as_written() {
        for text in ["? [a, b]\n: 1 # c", "%YAML 1.1\n---\na: 1 # c"] {
            assert_eq!(form(text), text);
        }
    }
}
