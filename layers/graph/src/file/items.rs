//! The sections of a graph file, as the items of a plan.

use std::mem;
use std::sync::Arc;

use ringport_common::text_file;
use ringport_wire::{Code, Error, Result};

use super::inputs::Files;
use super::reader::{Reader, accessor_to, environment, filter, written_out};
use super::selection::{add_needed, check_all_outputs};
use super::syntax::{Document, Field, Table};
use crate::data::{Content, Type, invalid};
use crate::disk::Filter;
use crate::limits::MAX_GRAPH_FILE;
use crate::operation::Identity;
use crate::pins::Pins;
use crate::plan::{Cell, Initial, Item, Macro, Plan, Structured, Transformer};
use crate::shell::Scripts;

/// The newest version of the file that this release reads.
pub(super) const FORMAT: i64 = 1;
const STRUCTURE: [&str; 3] = ["inchannels", "schema", "zero_authority"];

type Build = fn(&mut Reader<'_>, &Table<'_>) -> Result<Item>;

/// Each section, with the keys of its items.
pub(super) const SECTIONS: [(&str, &str, Build); 4] = [
    (
        "cells",
        "type value file checksum from output writable inchannels schema zero_authority include exclude \
         base64 members executable",
        cell,
    ),
    (
        "transformers",
        "inputs shell worker version type env inherit output each extension",
        transformer,
    ),
    ("reactors", "inputs edits start update stop env inherit output", reactor),
    ("macros", "inputs imports shell env inherit output", expansion),
];

/// The plan in `text`, which messages call `name`. Unless `only` is empty, it has just those cells
/// and what they depend on.
pub(super) fn parse(
    text: &str,
    name: String,
    files: Option<&mut Files>,
    only: &[String],
) -> Result<Plan> {
    let (document, mut storage) = (Document::new(name.clone(), text), None);
    let top = document.parse(text, &mut storage)?;
    // A later format may have keys that this one lacks, so its number is looked at first.
    top.entries()?.into_iter().filter(|it| it.key == "format").try_for_each(check_format)?;
    let top = top.table("format cells transformers reactors macros")?;

    let mut items = Vec::new();
    for section in &SECTIONS {
        items.extend(top.entries(section.0)?.into_iter().map(|field| (section, field)));
    }
    let (mut plan, mut reader) = (Plan { file: Some(name), ..Plan::new() }, Reader(files));
    plan.reserve(items.len());
    let mut outputs = Vec::new();
    let mut add = |plan: &mut Plan, index: usize| -> Result<()> {
        let (&(section, keys, build), field) = items[index];
        if !field.value.is_table() {
            let name = field.key;
            return Err(field.mistake(format_args!(
                "`{name:.200}` is not a table; write [{section}.{name:.200}], and its keys below"
            )));
        }
        let table = field.table(keys)?;
        plan.add_at(field.key, build(&mut reader, &table)?, field.line())?;
        if let Some((item, files)) = plan.items.last_mut().zip(reader.0.as_mut()) {
            item.sources = mem::take(&mut files.new_sources);
        }
        outputs.extend(table.get("output").map(|path| (field.key, path)));
        Ok(())
    };
    if only.is_empty() {
        (0..items.len()).try_for_each(|index| add(&mut plan, index))?;
    } else {
        let fields: Vec<_> = items.iter().map(|item| item.1).collect();
        add_needed(&fields, only, &mut plan, add)?;
        if let Some(files) = &reader.0 {
            check_all_outputs(&fields, &plan, Files::clone(files))?;
        }
    }
    for (cell, path) in outputs {
        reader.with_path(path, |files, path| files.output(cell, path))?;
    }
    Ok(plan)
}

fn check_format(field: Field<'_>) -> Result<()> {
    match field.tree()?.as_i64() {
        Some(1..=FORMAT) => Ok(()),
        Some(format) if format > FORMAT => Err(field.locate(Error::new(
            Code::Version,
            format!(
                "the file has format {format}, and this release reads {FORMAT}; upgrade ringport"
            ),
        ))),
        _ => Err(field.mistake(format_args!("write `format = {FORMAT}`, or leave it out"))),
    }
}

fn cell(reader: &mut Reader<'_>, table: &Table<'_>) -> Result<Item> {
    let (name, kind) = (table.whole.key, table.kind()?);
    let source = table.one_of(&["value", "file", "checksum", "from", "base64", "members"])?;
    let filter = filter(table)?;
    if STRUCTURE.iter().any(|key| table.get(key).is_some()) {
        return structured(reader, table, source, filter);
    }
    let cell = match (source, kind) {
        (Some(from @ Field { key: "from", .. }), _) => Cell::reading(accessor_to(from, kind)?),
        (Some(checksum @ Field { key: "checksum", .. }), _) => {
            let content: Content = checksum.text()?.parse().map_err(|it| checksum.locate(it))?;
            Cell::stored(Content { kind: kind.unwrap_or(content.kind), ..content })
        }
        (Some(field), _) => {
            Cell::starting(first_value(reader, table, field, (kind, filter), false)?)
        }
        (None, Some(kind)) => Cell::new(kind),
        (None, None) => {
            let cure = "give it a `value`, a `file`, a `from`, a `checksum` or a `type`";
            return Err(table.whole.mistake(format_args!("`{name:.200}` is empty; {cure}")));
        }
    };
    Ok(if table.flag("writable")? { cell.writable() } else { cell }.into())
}

/// What the cell of `table` starts with. With `is_whole`, that has its bytes.
fn first_value(
    reader: &mut Reader<'_>,
    table: &Table<'_>,
    field: Field<'_>,
    (kind, filter): (Option<Type>, Filter),
    is_whole: bool,
) -> Result<Initial> {
    match field.key {
        "value" | "base64" | "members" => written_out(table, field, kind).map(Initial::from),
        "file" => reader.with_path(field, |files, path| {
            files.cell(table.whole.key, path, kind, filter, is_whole)
        }),
        key => Err(field.mistake(format_args!(
            "a structured cell has no `{key}`; use `value`, `file` or `inchannels`"
        ))),
    }
}

fn structured(
    reader: &mut Reader<'_>,
    table: &Table<'_>,
    source: Option<Field<'_>>,
    filter: Filter,
) -> Result<Item> {
    let kind = table.kind()?;
    // A file's own type says how to parse it, and it is converted afterwards.
    let parse_as = kind.filter(|_| source.is_some_and(|field| field.key == "value"));
    let authored = source.map(|field| first_value(reader, table, field, (parse_as, filter), true));
    let authored = authored.transpose()?.and_then(|first| first.value);
    let mut cell = match (kind, authored.as_ref().map(|it| it.kind())) {
        (Some(Type::Deep), _) | (None, Some(Type::Deep)) => Structured::deep(),
        (Some(Type::Json) | None, _) => Structured::json(),
        _ => return Err(table.require("type")?.mistake("a structured cell is `json` or `deep`")),
    };
    cell = authored.into_iter().fold(cell, Structured::value);
    for field in table.entries("inchannels")? {
        let input = reader.input(field).map_err(|error| match field.value.is_table() {
            true if error.message().contains("unknown key") => {
                invalid(format!(r#"{}; a path with dots goes in quotes: "a.b""#, error.message()))
            }
            _ => error,
        });
        cell = cell.inchannel(field.key, input?);
    }
    if let Some(schema) = table.get("schema") {
        cell = cell.schema(reader.schema(schema)?);
    }
    if table.flag("zero_authority")? {
        cell = cell.zero_authority();
    }
    Ok(if table.flag("writable")? { cell.writable() } else { cell }.into())
}

fn transformer(reader: &mut Reader<'_>, table: &Table<'_>) -> Result<Item> {
    let mut transformer = match table.get("worker") {
        Some(worker) => {
            for key in ["shell", "env", "inherit"] {
                table.one_of(&["worker", key])?;
            }
            Transformer::worker(worker.text()?, &table.require("version")?.word()?)
        }
        None => {
            table.one_of(&["shell", "version"])?;
            Transformer::shell(reader.script(table)?)
        }
    };
    for (pin, input) in reader.pins(table, "inputs")? {
        transformer = transformer.input(pin, input);
    }
    if let Some(pin) = table.get("each") {
        transformer = transformer.each(pin.text()?);
    }
    if let Some(extension) = table.get("extension") {
        transformer = transformer.extension(extension.text()?);
    }
    Ok(table.kind()?.into_iter().fold(transformer, Transformer::result).into())
}

fn reactor(reader: &mut Reader<'_>, table: &Table<'_>) -> Result<Item> {
    let update = reader.code(table.require("update")?)?;
    let mut code = |key| table.get(key).map(|field| reader.code(field)).transpose();
    let (start, stop, environment) = (code("start")?, code("stop")?, environment(table)?);
    let mut reactor = Scripts { start, update, stop, environment }.into_reactor();
    for (pin, input) in reader.pins(table, "inputs")? {
        reactor = reactor.input(pin, input);
    }
    for (pin, cell) in reader.pins(table, "edits")? {
        reactor = reactor.edit(pin, cell);
    }
    Ok(reactor.into())
}

fn expansion(reader: &mut Reader<'_>, table: &Table<'_>) -> Result<Item> {
    let identity = Identity::named("graph file", &FORMAT.to_string());
    let mut expansion = Macro::shell(reader.script(table)?, identity, Arc::new(subgraph));
    for (pin, input) in reader.pins(table, "inputs")? {
        expansion = expansion.input(pin, input);
    }
    for (pin, input) in reader.pins(table, "imports")? {
        expansion = expansion.import(pin, input);
    }
    Ok(expansion.into())
}

/// The plan in the result of a macro's script.
fn subgraph(pins: &Pins<'_>) -> Result<Plan> {
    let result = pins.value(Macro::SCRIPT_RESULT)?;
    let bytes = Some(result.as_bytes()).filter(|bytes| bytes.len() as u64 <= MAX_GRAPH_FILE << 20);
    let text = bytes.and_then(text_file::decode).ok_or_else(|| {
        invalid(format!("its RESULT is not text of at most {MAX_GRAPH_FILE} MiB"))
    })?;
    parse(&text.replace("\r\n", "\n"), "its RESULT".into(), None, &[])
}
