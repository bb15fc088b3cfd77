//! What items of every kind are made of: values, accessors, scripts and environments.

use std::env::{self, VarError};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ringport_wire::Result;
use toml::de::DeValue;

use super::inputs::Files;
use super::syntax::{Field, Table};
use crate::data::{
    Manifest, Type, Value, check_name, from_text, from_tree, natural, split_accessor,
};
use crate::disk::Filter;
use crate::operation::Environment;
use crate::plan::{Input, Script};

const SOURCES: [&str; 3] = ["from", "value", "file"];
/// The keys that write a value out.
pub(super) const VALUE_KEYS: &str = "type value base64 members executable";
/// The keys that read one from a file or a folder.
pub(super) const FILE_KEYS: &str = "file include exclude";

/// Turns fields into the parts of a plan. The result of a macro has no files.
pub(super) struct Reader<'a>(pub(super) Option<&'a mut Files>);

impl Reader<'_> {
    /// Runs `action` on the path that `field` holds.
    pub(super) fn with_path<T>(
        &mut self,
        field: Field<'_>,
        action: impl FnOnce(&mut Files, &str) -> Result<T>,
    ) -> Result<T> {
        match (self.0.as_deref_mut(), field.text()?) {
            (None, _) => Err(field.mistake(format_args!(
                "a subgraph has no `{}`; pass files in through the macro's `imports`, and out \
                 through `result`",
                field.key
            ))),
            (_, "") => Err(field.mistake("the path is empty")),
            (Some(files), path) => action(files, path).map_err(|error| field.locate(error)),
        }
    }

    /// An accessor, or a table that says where the value is from and what type it is to have.
    pub(super) fn input(&mut self, field: Field<'_>) -> Result<Input> {
        match field.value {
            DeValue::String(_) => return accessor(field),
            DeValue::Table(_) => {}
            _ => return Err(field.wrong_type("the name of a cell in quotes, or { value = ... }")),
        }
        let table =
            field.table("from value file type base64 members executable include exclude")?;
        let (kind, filter) = (table.kind()?, filter(&table)?);
        match table.one_of(&["from", "value", "file", "base64", "members"])? {
            Some(from @ Field { key: "from", .. }) => accessor_to(from, kind),
            Some(file @ Field { key: "file", .. }) => self.with_path(file, |files, path| {
                Ok(Input::constant(files.part(file.offset, path, kind, filter)?.first.clone()))
            }),
            Some(constant) => written_out(&table, constant, kind).map(Input::from),
            None => Err(field.mistake("write one of `from`, `value` and `file` in the table")),
        }
    }

    /// The pins under `key`: a table, or a list of cells whose names the pins take.
    pub(super) fn pins<'a>(
        &mut self,
        table: &Table<'a>,
        key: &str,
    ) -> Result<Vec<(&'a str, Input)>> {
        let Some(field) = table.get(key) else { return Ok(Vec::new()) };
        match field.value {
            DeValue::Array(_) => {
                field.elements()?.into_iter().map(|it| Ok((it.text()?, accessor(it)?))).collect()
            }
            DeValue::Table(_) => {
                field.entries()?.into_iter().map(|it| Ok((it.key, self.input(it)?))).collect()
            }
            _ => Err(field.wrong_type(r#"a table such as { pin = "cell" }, or a list of cells"#)),
        }
    }

    /// An input, or the schema itself. No keyword of JSON Schema is a key of an input but `type`.
    pub(super) fn schema(&mut self, field: Field<'_>) -> Result<Input> {
        match field.entries() {
            Ok(keys) if !keys.iter().any(|it| SOURCES.contains(&it.key)) => {
                value(field, Some(Type::Json)).map(Input::from)
            }
            _ => self.input(field),
        }
    }

    /// The `shell` of a transformer or a macro, in its environment.
    pub(super) fn script(&mut self, table: &Table<'_>) -> Result<Script> {
        let field = table.require("shell")?;
        let from = match field.value {
            DeValue::Table(_) => field.table("from file")?.one_of(&SOURCES)?,
            _ => None,
        };
        let script = match from.filter(|from| from.key == "from") {
            Some(from) => Script::reading(accessor(from)?),
            None => Script::new(self.code(field)?),
        };
        Ok(environment(table)?.iter().fold(script, |script, (name, value)| script.env(name, value)))
    }

    /// A script that is written out, or is in a file.
    pub(super) fn code(&mut self, field: Field<'_>) -> Result<String> {
        if !field.value.is_table() {
            return field.text().map(String::from);
        }
        let file = field.table("file")?.require("file")?;
        let text = self.with_path(file, |files, path| {
            files.part(file.offset, path, Some(Type::Text), Filter::default())?.value()
        })?;
        Ok(text.as_str()?.replace("\r\n", "\n"))
    }
}

pub(super) fn accessor(field: Field<'_>) -> Result<Input> {
    let accessor = field.text()?;
    split_accessor(accessor)
        .and_then(|(cell, _)| check_name(cell))
        .map_err(|error| field.locate(error))?;
    Ok(Input::from(accessor).at(field.line()))
}

pub(super) fn accessor_to(field: Field<'_>, kind: Option<Type>) -> Result<Input> {
    Ok(kind.into_iter().fold(accessor(field)?, Input::to))
}

/// The `include` and `exclude` of a table. It also refuses an `executable` that is out of place.
pub(super) fn filter(table: &Table<'_>) -> Result<Filter> {
    let mut filter = Filter::default();
    for (key, add) in
        [("include", Filter::include as fn(&mut _, &_) -> _), ("exclude", Filter::exclude)]
    {
        let Some(field) = table.get(key) else { continue };
        let patterns = field.one_or_more()?;
        if table.get("file").is_none() {
            return Err(field.mistake(format_args!("`{key}` is for a `file` that is a folder")));
        } else if patterns.is_empty() && key == "include" {
            return Err(field.mistake("this includes nothing; leave it out to have every file"));
        }
        patterns
            .iter()
            .try_for_each(|it| add(&mut filter, it.text()?).map_err(|error| it.locate(error)))?;
    }
    match table.get("executable") {
        Some(field) if table.get("value").or(table.get("base64")).is_none() => {
            Err(field.mistake("`executable` is for a `value` or a `base64`"))
        }
        _ => Ok(filter),
    }
}

/// The value in `field`, which is the `value`, the `base64` or the `members` of `table`.
pub(super) fn written_out(
    table: &Table<'_>,
    field: Field<'_>,
    kind: Option<Type>,
) -> Result<Value> {
    let convert =
        |value: Value| value.convert(kind.unwrap_or(value.kind())).map_err(|it| field.locate(it));
    let value = match field.key {
        "members" => convert(members(field)?)?,
        "base64" => {
            let bytes = STANDARD.decode(field.text()?.split_whitespace().collect::<String>());
            convert(Value::bytes(
                bytes
                    .map_err(|cause| field.mistake(format_args!("this is not Base64: {cause}")))?,
            ))?
        }
        _ => value(field, kind)?,
    };
    let is_executable = table.flag("executable")?;
    match value.executable(is_executable) {
        value if value.is_executable() == is_executable => Ok(value),
        _ => Err(table.require("executable")?.mistake("only `bytes` and `text` can be executable")),
    }
}

/// A deep value. A name that ends with a slash, and has an empty table, is an empty folder.
fn members(field: Field<'_>) -> Result<Value> {
    let (mut manifest, mut values) = (Manifest::default(), Vec::new());
    for member in field.entries()? {
        let table = member.table("type value base64 executable")?;
        let added = match (table.one_of(&["value", "base64"])?, member.key.strip_suffix('/')) {
            (Some(source), _) => {
                let value = written_out(&table, source, table.kind()?)?;
                manifest
                    .insert(member.key.into(), value.full_content())
                    .map(|()| values.push(value))
            }
            (None, Some(folder)) => manifest.insert_folder(folder.into()),
            (None, None) => return Err(member.mistake("a member has a `value` or a `base64`")),
        };
        added.map_err(|error| member.locate(error))?;
    }
    Ok(manifest.to_value().carrying(values))
}

/// Any TOML value. With a type, a string is the source of a value of that type.
fn value(field: Field<'_>, kind: Option<Type>) -> Result<Value> {
    let value = match (field.value.as_str(), kind) {
        (Some(text), Some(kind)) => from_text(text, kind),
        (_, Some(Type::Str)) => from_tree(&field.tree()?, Type::Str),
        (_, Some(kind)) => natural(&field.tree()?).and_then(|value| value.convert(kind)),
        (_, None) => natural(&field.tree()?),
    };
    value.map_err(|error| field.locate(error))
}

/// The variables in `env`, and over them those in `inherit` that this process has.
pub(super) fn environment(table: &Table<'_>) -> Result<Environment> {
    let mut environment = Environment::new();
    for variable in table.entries("env")? {
        environment.insert(variable.key.into(), variable.word()?);
    }
    for field in table.get("inherit").map_or(Ok(Vec::new()), |list| list.elements())? {
        let name = field.text()?;
        match env::var(name) {
            Ok(value) => _ = environment.insert(name.into(), value),
            Err(VarError::NotPresent) => {}
            Err(_) => return Err(field.mistake(format_args!("the value of `{name}` is not UTF-8"))),
        }
    }
    Ok(environment)
}
