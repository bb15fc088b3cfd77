//! YAML 1.2: checking it, reading it as a tree, and writing a tree as it.

mod canonical;
mod read;
pub(super) mod spelling;

use granit_parser::{Parser, StrInput};
use ringport_wire::{Error, Result};

pub(super) use self::canonical::canonical;
pub(super) use self::read::{layout, parse};
use super::tree::Tree;
use super::{Type, Value, invalid};

pub(super) fn check(text: &str) -> Result<()> {
    parser(text)?.try_for_each(|event| event.map(drop).map_err(malformed))
}

/// The tree in block style.
pub(super) fn write(tree: &Tree) -> Result<Value> {
    tree.check_depth()?;
    // serde has no way to hand over a number of over 64 bits as it is.
    let text = serde_saphyr::to_string(tree).ok().filter(|text| parse(text).as_ref() == Ok(tree));
    let text = text.unwrap_or_else(|| spelling::Speller::default().document(tree, "\n") + "\n");
    Ok(Value::of(Type::Yaml, text.into_bytes()))
}

fn parser(text: &str) -> Result<Parser<'_, StrInput<'_>>> {
    Value::check_len(text.len() as u64)?;
    // A parser that reports comments has a limit on how many may follow each other.
    Ok(Parser::new_from_str_with_options(text, granit_parser::options! { emit_comments: false }))
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    invalid(format!("invalid YAML: {cause}"))
}
