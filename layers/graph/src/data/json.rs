//! Reading JSON, and writing it in one form.
//!
//! Beyond the standard, it reads what Python and JavaScript write: `NaN`, `Infinity`, `-Infinity`,
//! and half of a surrogate pair.

use std::fmt::Write;
use std::sync::Arc;

use ringport_wire::{Error, Result};

use super::layout::{Entry, Form, Layout, Node};
use super::tree::{Number, Object, Tree, too_deep};
use super::{Type, Value, invalid};
use crate::limits::MAX_NESTING;

pub(super) fn parse(bytes: &[u8]) -> Result<Tree> {
    Ok(Parser::new(bytes, false)?.document()?.0)
}

pub(super) fn layout(text: &str) -> Result<Layout> {
    let (tree, root) = Parser::new(text.as_bytes(), true)?.document()?;
    Ok(Layout { tree, root, aliases: Vec::new(), speller: Default::default() })
}

/// The document with no spaces. One that a reader with 64-bit numbers and UTF-8 strings could not
/// write back stays as it is.
pub(super) fn canonical(value: &Value) -> Result<Value> {
    let mut parser = Parser::new(value.as_bytes(), false)?;
    let (tree, _) = parser.document()?;
    if parser.is_unusual { Ok(value.clone()) } else { write(&tree) }
}

pub(crate) fn write(tree: &Tree) -> Result<Value> {
    tree.check_depth()?;
    Ok(Value::of(Type::Json, compact(tree).into_bytes()))
}

pub(crate) fn compact(tree: &Tree) -> String {
    let mut text = String::new();
    append(&mut text, tree);
    text
}

fn append(text: &mut String, tree: &Tree) {
    match tree {
        Tree::Null => text.push_str("null"),
        Tree::Bool(truth) => _ = write!(text, "{truth}"),
        Tree::Number(number) => _ = write!(text, "{number}"),
        Tree::String(string) => append_string(text, string),
        Tree::Array(items) => {
            text.push('[');
            for (index, item) in items.iter().enumerate() {
                text.extend((index > 0).then_some(','));
                append(text, item);
            }
            text.push(']');
        }
        Tree::Object(map) => {
            text.push('{');
            for (index, (key, item)) in map.iter().enumerate() {
                text.extend((index > 0).then_some(','));
                append_string(text, key);
                text.push(':');
                append(text, item);
            }
            text.push('}');
        }
    }
}

pub(super) fn append_string(text: &mut String, string: &str) {
    if string.bytes().any(ends_plain_run) {
        text.push_str(&serde_json::to_string(string).expect("any string is JSON"));
    } else {
        text.extend(["\"", string, "\""]);
    }
}

fn ends_plain_run(byte: u8) -> bool {
    matches!(byte, b'"' | b'\\' | ..b' ')
}

struct Parser<'a> {
    text: &'a str,
    offset: usize,
    keeps_layout: bool,
    /// Whether it has met a number that does not fit 64 bits, or half of a surrogate pair.
    is_unusual: bool,
}

impl<'a> Parser<'a> {
    fn new(bytes: &'a [u8], keeps_layout: bool) -> Result<Self> {
        Value::check_len(bytes.len() as u64)?;
        let text = str::from_utf8(bytes).map_err(|cause| {
            invalid(format!("invalid JSON: it is not UTF-8 from byte {} on", cause.valid_up_to()))
        })?;
        Ok(Self { text, offset: 0, keeps_layout, is_unusual: false })
    }

    fn document(&mut self) -> Result<(Tree, Node)> {
        let parsed = self.value(0)?;
        match self.peek() {
            None => Ok(parsed),
            Some(_) => Err(self.mistake("there is more after the value")),
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.offset..]
    }

    /// Skips white space, and returns the byte after it.
    fn peek(&mut self) -> Option<u8> {
        self.offset +=
            self.rest().iter().take_while(|it| matches!(it, b' ' | b'\t' | b'\r' | b'\n')).count();
        self.rest().first().copied()
    }

    fn skip(&mut self, byte: u8) -> bool {
        let is_there = self.peek() == Some(byte);
        self.offset += usize::from(is_there);
        is_there
    }

    fn value(&mut self, depth: usize) -> Result<(Tree, Node)> {
        let (first, start) = (self.peek(), self.offset);
        let (tree, form) = match first {
            Some(b'[' | b'{') if depth == MAX_NESTING => return Err(self.mistake(&too_deep())),
            Some(bracket @ (b'[' | b'{')) => self.collection(bracket == b'{', depth + 1)?,
            Some(b'"') => (Tree::String(self.string()?), Form::Scalar),
            _ => (self.word()?, Form::Scalar),
        };
        Ok((tree, Node { span: start..self.offset, form }))
    }

    /// Of two equal keys, the later gives the value.
    fn collection(&mut self, is_object: bool, depth: usize) -> Result<(Tree, Form)> {
        let (mut items, mut map, mut entries) = (Vec::new(), Object::default(), Vec::new());
        let end = if is_object { b'}' } else { b']' };
        self.offset += 1;
        let mut is_done = self.skip(end);
        while !is_done {
            let (_, start) = (self.peek(), self.offset);
            let key = is_object.then(|| self.key()).transpose()?;
            let slot = self.offset;
            let (item, node) = self.value(depth)?;
            if self.keeps_layout {
                entries.push(Entry { key: key.clone(), start, slot, node });
            }
            match key {
                Some(key) => _ = map.insert(key, item),
                None => items.push(item),
            }
            is_done = self.skip(end);
            if !is_done && !self.skip(b',') {
                return Err(self.mistake(&format!("expected `,` or `{}`", char::from(end))));
            }
        }
        Ok((if is_object { map.into() } else { items.into() }, Form::Flow(entries)))
    }

    fn key(&mut self) -> Result<Arc<str>> {
        if self.peek() != Some(b'"') {
            return Err(self.mistake("expected a key in double quotes"));
        }
        let key = self.string()?;
        if self.skip(b':') { Ok(key) } else { Err(self.mistake("expected `:`")) }
    }

    fn word(&mut self) -> Result<Tree> {
        let is_inside =
            |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.');
        let word = &self.text[self.offset..][..self.rest().iter().take_while(is_inside).count()];
        let tree = match word {
            "null" => Tree::Null,
            "true" | "false" => Tree::Bool(word == "true"),
            _ => {
                let number =
                    Number::from_json(word).ok_or_else(|| self.mistake("expected a value"))?;
                self.is_unusual |= !number.fits_64_bits();
                Tree::Number(number)
            }
        };
        self.offset += word.len();
        Ok(tree)
    }

    fn string(&mut self) -> Result<Arc<str>> {
        let mut unescaped = String::new();
        self.offset += 1;
        loop {
            let len = self.rest().iter().take_while(|&&byte| !ends_plain_run(byte)).count();
            let run = &self.text[self.offset..][..len];
            self.offset += len;
            match self.rest() {
                [b'"', ..] => {
                    self.offset += 1;
                    return Ok(if unescaped.is_empty() {
                        run.into()
                    } else {
                        (unescaped + run).into()
                    });
                }
                [b'\\', ..] => {
                    unescaped.push_str(run);
                    self.unescape(&mut unescaped)?;
                }
                [] => return Err(self.mistake("a string has no end")),
                _ => return Err(self.mistake("a string has a control character")),
            }
        }
    }

    /// Reads one escape, or a run of those that are units of UTF-16.
    fn unescape(&mut self, string: &mut String) -> Result<()> {
        let mut units = Vec::new();
        while let [b'\\', b'u', rest @ ..] = self.rest() {
            let digit = |unit, &byte| Some(unit * 16 + char::from(byte).to_digit(16)? as u16);
            let unit = rest.get(..4).and_then(|digits| digits.iter().try_fold(0, digit));
            units.push(unit.ok_or_else(|| self.mistake("`\\u` takes four hexadecimal digits"))?);
            self.offset += 6;
        }
        if units.is_empty() {
            let index = b"\"\\/bfnrt".iter().position(|name| self.rest().get(1) == Some(name));
            let index = index.ok_or_else(|| self.mistake("a string has an unknown escape"))?;
            string.push(b"\"\\/\x08\x0c\n\r\t"[index].into());
            self.offset += 2;
        }
        for letter in char::decode_utf16(units) {
            self.is_unusual |= letter.is_err();
            string.push(letter.unwrap_or(char::REPLACEMENT_CHARACTER));
        }
        Ok(())
    }

    fn mistake(&self, what: &str) -> Error {
        let before = &self.text[..self.offset];
        let line = 1 + before.matches('\n').count();
        let column = 1 + before.chars().rev().take_while(|&it| it != '\n').count();
        invalid(format!("invalid JSON: {what} at line {line} column {column}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn form(text: &str) -> String {
        canonical(&Value::of(Type::Json, text.as_bytes())).unwrap().as_str().unwrap().into()
    }

    #[test]
    fn layout_does_not_count_and_the_order_of_keys_does() {
        assert_eq!(form(r#" {"b": [1.50, "\u0041"], "a": null} "#), r#"{"b":[1.5,"A"],"a":null}"#);
    }

    #[test]
    fn no_digit_is_lost() {
        for word in
            ["18446744073709551616", "0.1000000000000000055", "7e013608", "NaN", "-Infinity"]
        {
            let text = format!("[ {word} ]");
            assert_eq!(form(&text), text);
            assert_eq!(compact(&parse(text.as_bytes()).unwrap()), format!("[{word}]"));
        }
        let exact = r#"[18446744073709551615,"\"18446744073709551616"]"#;
        assert_eq!(form(&exact.replace(',', ", ")), exact);
    }

    #[test]
    fn the_deepest_value_that_is_written_reads_back() {
        let nest = |levels| (0..levels).fold(Tree::Null, |tree, _| vec![tree].into());
        assert_eq!(parse(write(&nest(MAX_NESTING)).unwrap().as_bytes()), Ok(nest(MAX_NESTING)));
        assert!(write(&nest(MAX_NESTING + 1)).is_err());
        assert!(parse(compact(&nest(MAX_NESTING + 1)).as_bytes()).is_err());
    }

    /// The keys of stored results are made from this form.
    #[test]
    fn it_takes_and_writes_what_serde_json_does() {
        let sample = r#"{"": [-0, 0, 10.50, -3e+21, 1E-7, true, null, {}, "é\n\u00e9\ud83d\ude00\/\u0001"]}"#;
        let (mut rng, mut taken) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut bytes = sample.as_bytes().to_vec();
            for _ in 0..rng.usize(1..3) {
                let place = rng.usize(..bytes.len());
                bytes[place] = *rng.choice(br#" 019.-+e,:"\[]{}u"#).unwrap();
            }
            let (mut parser, shown) = (Parser::new(&bytes, false), bytes.escape_ascii());
            let ours = parser.as_mut().ok().and_then(|parser| parser.document().ok());
            if !parser.is_ok_and(|parser| parser.is_unusual) {
                let theirs = serde_json::from_slice::<serde_json::Value>(&bytes).ok();
                taken += usize::from(theirs.is_some());
                assert_eq!(
                    ours.map(|it| compact(&it.0)),
                    theirs.map(|it| it.to_string()),
                    "{shown}"
                );
            }
        }
        assert!(taken > 1000, "{taken}");
    }
}
