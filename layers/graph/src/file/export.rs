//! A mounted graph as a graph file that needs no other.
//!
//! It is the graph's own file, with each value that can be set as it is now, and with the bytes of
//! each file that it names. What is too long for that is named by its absolute path.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ringport_common::sync::lock;
use ringport_wire::{Code, Error, Result};
use toml::de::DeValue;
use toml_writer::{ToTomlKey, ToTomlValue};

use super::inputs::{Files, Part};
use super::items::{FORMAT, SECTIONS};
use super::reader::{FILE_KEYS, VALUE_KEYS};
use super::reading::load;
use super::syntax::{Document, Field};
use crate::data::{FullContent, Manifest, Type, Value, invalid};
use crate::handle::{Core, Exporter};
use crate::limits::{MAX_EXPORTED_FILE, MAX_GRAPH_FILE};

/// The keys of a table, and their values as TOML.
type Keys = Vec<(String, String)>;

/// What an export needs of the graph file, as it is now.
struct Snapshot {
    text: Arc<str>,
    parts: BTreeMap<usize, Part>,
    /// The content and the absolute path of each input that is too long to write out.
    long_inputs: BTreeMap<String, (FullContent, String)>,
    two_way: Vec<String>,
}

pub(super) fn exporter(files: &Files) -> Exporter {
    let long = files.inputs.iter().filter(|(_, input)| input.on_disk.len > MAX_EXPORTED_FILE);
    let long = long.map(|(cell, it)| {
        (cell.clone(), (it.on_disk.first.content, it.request.path.display().to_string()))
    });
    let snapshot = Snapshot {
        text: Arc::clone(&files.text),
        parts: files.constants.clone(),
        long_inputs: long.collect(),
        two_way: files.inputs.keys().filter(|cell| files.is_two_way(cell)).cloned().collect(),
    };
    Arc::new(move |core| snapshot.export(core))
}

impl Snapshot {
    fn export(&self, core: &Core) -> Result<String> {
        let (document, mut storage) = (Document::new(String::new(), &self.text), None);
        let sections = document.parse(&self.text, &mut storage)?.entries()?;
        let mut items = Vec::new();
        for section in sections.iter().filter(|it| SECTIONS.iter().any(|known| known.0 == it.key)) {
            items.extend(section.entries()?.into_iter().map(|item| (section.key, item)));
        }
        // One look at all the cells, so that no edit is seen in part.
        let state = lock(&core.state);
        let values: Vec<_> =
            items.iter().map(|it| state.machine.authority(it.1.key).ok()).collect();
        drop(state);

        let mut text = format!("format = {FORMAT}\n");
        for ((section, item), authority) in items.into_iter().zip(values) {
            let mut keys = Keys::new();
            if let Some(authority) = authority {
                let long =
                    self.long_inputs.get(item.key).filter(|it| Some(it.0) == authority.content);
                let value = match (long, authority.content) {
                    (Some((content, path)), _) => file_keys(item, path, content.kind),
                    (None, Some(content)) => {
                        core.load(content).and_then(|it| value_keys(&it, &|it| core.load(it)))
                    }
                    (None, None) => Ok(vec![key("type", authority.kind.name())]),
                };
                keys = value
                    .map_err(|error| error.context(format!("cannot export `{}`", item.key)))?;
            }
            for field in item.entries()? {
                let is_replaced =
                    authority.is_some() && (is_about_value(field.key) || field.key == "checksum");
                let is_own_file =
                    field.key == "output" && self.two_way.iter().any(|it| it == item.key);
                if !is_replaced && !is_own_file {
                    let is_script = ["shell", "start", "update", "stop"].contains(&field.key);
                    keys.push((field.key.into(), self.value(field, is_script)?));
                }
            }
            text += &format!("\n[{section}.{}]\n", item.key.to_toml_key());
            text.extend(
                keys.iter().map(|(key, value)| format!("{} = {value}\n", key.to_toml_key())),
            );
            if text.len() as u64 > MAX_GRAPH_FILE << 20 {
                let message = format!(
                    "with `{}`, the export is over the {MAX_GRAPH_FILE} MiB of a graph file",
                    item.key
                );
                return Err(Error::new(Code::TooLarge, message));
            }
        }
        Ok(text)
    }

    /// `field` as TOML, with the contents of each file in place of its name.
    fn value(&self, field: Field<'_>, is_script: bool) -> Result<String> {
        Ok(match field.value {
            DeValue::String(text) => text.to_toml_value(),
            DeValue::Datetime(date) => date.to_string(),
            DeValue::Array(_) => {
                let items = field.elements()?.into_iter().map(|it| self.value(it, false));
                format!("[{}]", items.collect::<Result<Vec<_>>>()?.join(", "))
            }
            DeValue::Table(_) => {
                let fields = field.entries()?;
                let part = fields
                    .iter()
                    .filter(|it| it.key == "file")
                    .find_map(|it| self.parts.get(&it.offset));
                table(&match part {
                    Some(part) if is_script => {
                        return Ok(part
                            .contents
                            .value()?
                            .as_str()?
                            .replace("\r\n", "\n")
                            .to_toml_value());
                    }
                    Some(Part { path, contents }) if contents.len > MAX_EXPORTED_FILE => {
                        file_keys(field, &path.display().to_string(), contents.first.content.kind)?
                    }
                    Some(Part { contents, .. }) => {
                        value_keys(&contents.value()?, &|it| load(&contents.sources, it))?
                    }
                    None => {
                        let entry = |it: &Field<'_>| Ok((it.key.into(), self.value(*it, false)?));
                        fields.iter().map(entry).collect::<Result<_>>()?
                    }
                })
            }
            _ => field.word()?,
        })
    }
}

fn is_about_value(key: &str) -> bool {
    [VALUE_KEYS, FILE_KEYS].iter().any(|keys| keys.split(' ').any(|it| it == key))
}

fn key(name: &str, text: &str) -> (String, String) {
    (name.into(), text.to_toml_value())
}

fn table(keys: &Keys) -> String {
    let entries: Vec<_> =
        keys.iter().map(|(key, value)| format!("{} = {value}", key.to_toml_key())).collect();
    if entries.is_empty() { "{}".into() } else { format!("{{ {} }}", entries.join(", ")) }
}

/// The keys that read the file at `path` as `original` does.
fn file_keys(original: Field<'_>, path: &str, kind: Type) -> Result<Keys> {
    let mut keys = vec![key("type", kind.name()), key("file", path)];
    for field in original.entries()?.iter().filter(|it| matches!(it.key, "include" | "exclude")) {
        let patterns: Vec<_> =
            field.one_or_more()?.iter().map(Field::text).collect::<Result<_>>()?;
        keys.push((field.key.into(), patterns.to_toml_value()));
    }
    Ok(keys)
}

/// The keys that write `value` out.
fn value_keys(value: &Value, load: &dyn Fn(FullContent) -> Result<Value>) -> Result<Keys> {
    let mut room = MAX_GRAPH_FILE << 20;
    let mut scalar = |value: &Value| -> Result<Keys> {
        room = room
            .checked_sub(value.as_bytes().len() as u64)
            .ok_or_else(|| invalid("it is too long for a graph file"))?;
        let bytes = value
            .as_str()
            .map_or_else(|_| key("base64", &STANDARD.encode(value)), |it| key("value", it));
        let mode = value.is_executable().then(|| ("executable".into(), "true".into()));
        Ok([key("type", value.kind().name()), bytes].into_iter().chain(mode).collect())
    };
    if value.kind() != Type::Deep {
        return scalar(value);
    }
    let manifest = Manifest::of(value)?;
    let mut members: Keys =
        manifest.folders().map(|name| (format!("{name}/"), "{}".into())).collect();
    for (name, member) in manifest {
        members.push((name, table(&scalar(&value.carried(member).or_else(|_| load(member))?)?)));
    }
    Ok(vec![key("type", "deep"), ("members".into(), table(&members))])
}
