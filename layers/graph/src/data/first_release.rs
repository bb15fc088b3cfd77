//! What release 0.1.0 got wrong, so that what it stored or sends can be told from a right value.
//!
//! It sorted keys, and knew no executable bits and no empty folders.

use ringport_wire::Result;

use super::{Buffer, Checksum, FullContent, Manifest, Tree, Type, Value, from_tree, to_tree};

/// Whether a script's result may have lost something: it or a member starts as a program does, or a
/// member was cut out of a JSON document.
pub(crate) fn may_be_wrong(
    result: FullContent,
    find: &dyn Fn(&Checksum) -> Option<Buffer>,
) -> bool {
    let is_kept_as_file = matches!(result.kind, Type::Bytes | Type::Text | Type::Deep);
    let is_wrong = |member: FullContent| member.kind == Type::Json || may_be_wrong(member, find);
    is_kept_as_file.then(|| find(&result.checksum)).flatten().is_some_and(|bytes| {
        match result.kind {
            Type::Deep => {
                Manifest::parse(&bytes).is_ok_and(|it| it.iter().any(|it| is_wrong(it.1)))
            }
            _ => bytes.starts_with(b"#!") || bytes.starts_with(b"\x7fELF"),
        }
    })
}

/// Whether a failure with this message is a refusal of a result that may be read now.
pub(crate) fn may_be_wrong_refusal(message: &str) -> bool {
    ["its result", "the file name ", "a value of "].iter().any(|it| message.starts_with(it))
        || message.ends_with("is not a plain file")
}

/// The value that it made of the same words in a graph file or a program.
pub(crate) fn as_it_made(value: &Value) -> Result<Value> {
    match value.kind() {
        kind @ (Type::Json | Type::Yaml) => {
            from_tree(&sorted(&to_tree(value, &Value::not_carried)?), kind)
        }
        Type::Deep => {
            let mut manifest = Manifest::default();
            for (name, member) in Manifest::of(value)? {
                let made = value.carried(member).and_then(|it| as_it_made(&it));
                manifest
                    .insert(name, made.map_or(member, |it| it.full_content()).executable(false))?;
            }
            Ok(manifest.to_value())
        }
        _ => Ok(value.clone()),
    }
}

fn sorted(tree: &Tree) -> Tree {
    match tree {
        Tree::Array(items) => items.iter().map(sorted).collect::<Vec<_>>().into(),
        Tree::Object(map) => {
            let mut map = super::Object::clone(map);
            map.values_mut().for_each(|item| *item = sorted(item));
            map.sort_keys();
            map.into()
        }
        scalar => scalar.clone(),
    }
}
