//! Checking a structured cell, or one part of it, against its JSON Schema.

use jsonschema::{ValidationError, Validator};
use ringport_common::text::truncate;
use ringport_wire::Result;
use serde_json::Value as Json;

use crate::data::{Path, Step, Tree, Value, invalid, to_tree};

/// Violations in one message.
const SHOWN: usize = 5;
/// Bytes that are shown of each, which may quote a large value.
const SHOWN_BYTES: usize = 300;
/// Past this, a number in a path is taken as a key and not as an index.
const MAX_PADDING: usize = 1 << 16;

pub(super) struct Schema(Validator);

impl Schema {
    /// Compiles a schema. A `$ref` can only point within the schema: a result must not depend on
    /// files or the network.
    pub(super) fn compile(schema: &Value) -> Result<Self> {
        let schema = to_json(&to_tree(schema, &|member| schema.carried(member))?);
        let refusal = |cause| invalid(format!("its schema is not valid: {cause}"));
        if let Some(address) = outside_reference(&schema) {
            return Err(refusal(format!("it refers to `{address:.200}`, which is outside it")));
        }
        // The builder is generic, and would add minutes to each release build of this crate.
        jsonschema::validator_for(&schema).map(Self).map_err(|cause| refusal(shown(&cause)))
    }

    /// Checks `part`, which is at `path`, by the rules that hold whatever is elsewhere in the cell.
    pub(super) fn check(&self, part: &Tree, path: &Path) -> Result<()> {
        let whole = path.iter().rev().fold(to_json(part), wrap);
        let errors = self.0.iter_errors(&whole);
        let errors = errors.filter(|error| is_within(error, path)).take(SHOWN);
        let messages: Vec<_> = errors
            .map(|error| match path_of(&error) {
                at if at.is_empty() => shown(&error),
                at => format!("at `{at}`, {}", shown(&error)),
            })
            .collect();
        match messages.is_empty() {
            true => Ok(()),
            false => Err(invalid(format!("it breaks its schema: {}", messages.join("; ")))),
        }
    }
}

/// `tree` as the validator takes it. A number is the nearest that it can hold, and `NaN` is a string.
fn to_json(tree: &Tree) -> Json {
    match tree {
        Tree::Number(number) if number.to_f64().is_nan() => "NaN".into(),
        Tree::Number(number) if !number.fits_64_bits() => {
            number.to_f64().clamp(f64::MIN, f64::MAX).into()
        }
        Tree::Array(items) => items.iter().map(to_json).collect(),
        Tree::Object(map) => map.iter().map(|(key, item)| (&**key, to_json(item))).collect(),
        scalar => serde_json::to_value(scalar).unwrap_or_default(),
    }
}

/// The first address in `schema` that the validator would fetch, if another crate of the program
/// has turned that on.
fn outside_reference(schema: &Json) -> Option<&str> {
    const DRAFTS: [&str; 2] = ["http://json-schema.org/", "https://json-schema.org/"];
    match schema {
        Json::Array(items) => items.iter().find_map(outside_reference),
        Json::Object(map) => {
            map.iter().find_map(|(key, item)| match (key.as_str(), item.as_str()) {
                ("$ref" | "$dynamicRef", Some(address)) => {
                    Some(address).filter(|it| !it.starts_with('#'))
                }
                ("$schema", Some(address)) => {
                    Some(address).filter(|it| !DRAFTS.iter().any(|known| it.starts_with(known)))
                }
                _ => outside_reference(item),
            })
        }
        _ => None,
    }
}

/// A tree that has `inner` at `step`, and nothing else.
fn wrap(inner: Json, step: &Step) -> Json {
    match step {
        &Step::Index(index) if index < MAX_PADDING => {
            std::iter::repeat_n(Json::Null, index).chain([inner]).collect()
        }
        step => [(step.key(), inner)].into_iter().collect(),
    }
}

/// The path of the value that breaks the schema.
fn path_of(error: &ValidationError<'_>) -> Path {
    let steps = error.instance_path().segments().map(|segment| Step::new(&segment.to_string()));
    steps.collect::<Vec<_>>().as_slice().into()
}

fn shown(error: &ValidationError<'_>) -> String {
    let text = error.to_string();
    let short = truncate(&text, SHOWN_BYTES);
    if short.len() < text.len() { format!("{short}...") } else { text }
}

/// Whether the violation is at or below `path`, by a rule that no condition above it chose.
fn is_within(error: &ValidationError<'_>, path: &Path) -> bool {
    if !path_of(error).starts_with(path) {
        return false;
    }
    let mut keywords = error.evaluation_path().segments().map(|it| it.to_string()).peekable();
    let mut depth = 0;
    while depth < path.len() {
        match keywords.next().as_deref() {
            Some("$ref" | "$dynamicRef") => continue,
            Some("allOf") => {
                keywords.next();
                continue;
            }
            Some("properties" | "patternProperties" | "prefixItems") => _ = keywords.next(),
            Some("items") => _ = keywords.next_if(|next| next.parse::<usize>().is_ok()),
            Some("additionalProperties" | "additionalItems") => {}
            _ => return false,
        }
        depth += 1;
    }
    true
}
