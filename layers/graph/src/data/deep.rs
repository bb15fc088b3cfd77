//! The bytes of a deep value.
//!
//! They are a JSON object of each member's [`Content`]. What else a folder has is said by *notes*:
//! entries that a later one with the same key overrides. So a reader that knows no notes, such as
//! release 0.1.0 or a user's script, still gets every member and nothing else.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::fmt::{self, Write};

use ringport_wire::{Code, Error, Result};
use serde::de::{Deserializer, MapAccess, Visitor};

use super::{Checksum, Content, FullContent, Type, Value, invalid, json};
use crate::limits::MAX_MEMBERS;

/// The note that its key's member is executable.
const EXECUTABLE: &str = "executable";
/// Starts the note of an empty folder, whose path follows. Its key is the first member's.
const FOLDER: &str = "folder:";
/// The key of those notes when there is no member. It has empty bytes, and is no member.
const NO_MEMBER: &str = "./";

/// Names and their members.
#[derive(Clone, Debug, Default)]
pub(crate) struct Manifest {
    members: BTreeMap<String, FullContent>,
    /// The folders that have no member in them.
    folders: BTreeSet<String>,
}

impl Manifest {
    pub(crate) fn of(value: &Value) -> Result<Self> {
        match value.kind() {
            Type::Deep => Self::parse(value.as_bytes()),
            kind => Err(invalid(format!("the value is {kind}, and only a deep one has members"))),
        }
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        let mut reader = serde_json::Deserializer::from_slice(bytes);
        let entries = reader.deserialize_map(Entries).and_then(|it| reader.end().map(|()| it));
        let entries =
            entries.map_err(|cause| invalid(format!("the bytes are not a deep value: {cause}")))?;
        let (mut manifest, mut executable) = (Self::default(), None);
        for (name, text) in entries {
            if text == EXECUTABLE {
                executable = Some(name);
            } else if let Some(folder) = text.strip_prefix(FOLDER) {
                manifest.insert_folder(folder.into())?;
            } else if name != NO_MEMBER || manifest.folders.is_empty() {
                let member = FullContent::from(text.parse::<Content>()?);
                let is_executable = executable.take().is_some_and(|noted| noted == name);
                manifest.insert(name, member.executable(is_executable))?;
            }
        }
        Ok(manifest)
    }

    pub(crate) fn to_value(&self) -> Value {
        let mut text = String::from("{");
        let mut add = |key: &str, entry: &str| {
            text.extend((text.len() > 1).then_some(','));
            json::append_string(&mut text, key);
            text.push(':');
            json::append_string(&mut text, entry);
        };
        let first = self.members.keys().next().map_or(NO_MEMBER, String::as_str);
        self.folders.iter().for_each(|folder| add(first, &format!("{FOLDER}{folder}")));
        if self.members.is_empty() && !self.folders.is_empty() {
            add(NO_MEMBER, &Checksum::of(b"").to_string());
        }
        let mut content = String::new();
        for (name, &member) in &self.members {
            if member.is_executable {
                add(name, EXECUTABLE);
            }
            content.clear();
            let _ = write!(content, "{}", Content::from(member));
            add(name, &content);
        }
        Value::of(Type::Deep, (text + "}").into_bytes())
    }

    pub(crate) fn get(&self, name: &str) -> Option<FullContent> {
        self.members.get(name).copied()
    }

    pub(crate) fn insert(&mut self, name: String, member: FullContent) -> Result<()> {
        if member.kind == Type::Deep {
            let cure = "give its members names with `/` in them instead";
            return Err(invalid(format!("the member `{name}` cannot itself be deep; {cure}")));
        }
        self.check_room().or_else(|full| self.get(&name).map(drop).ok_or(full))?;
        self.members.insert(name, member);
        Ok(())
    }

    pub(crate) fn insert_folder(&mut self, name: String) -> Result<()> {
        self.check_room().map(|()| _ = self.folders.insert(name))
    }

    /// Adds all that `inner` has, in the folder `name`.
    pub(crate) fn insert_nested(&mut self, name: &str, inner: &Self) -> Result<()> {
        if inner.members.is_empty() && inner.folders.is_empty() {
            return self.insert_folder(name.into());
        }
        inner.folders().try_for_each(|folder| self.insert_folder(format!("{name}/{folder}")))?;
        inner.iter().try_for_each(|(file, member)| self.insert(format!("{name}/{file}"), member))
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.members.remove(name);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, FullContent)> {
        self.members.iter().map(|(name, member)| (name.as_str(), *member))
    }

    pub(crate) fn folders(&self) -> impl Iterator<Item = &str> {
        self.folders.iter().map(String::as_str)
    }

    /// Whether its bytes say more than its members' contents.
    pub(crate) fn has_notes(&self) -> bool {
        !self.folders.is_empty() || self.members.values().any(|member| member.is_executable)
    }

    fn check_room(&self) -> Result<()> {
        if self.members.len() + self.folders.len() < MAX_MEMBERS {
            return Ok(());
        }
        Err(Error::new(Code::TooLarge, format!("a deep value has at most {MAX_MEMBERS} members")))
    }
}

impl IntoIterator for Manifest {
    type Item = (String, FullContent);
    type IntoIter = btree_map::IntoIter<String, FullContent>;

    fn into_iter(self) -> Self::IntoIter {
        self.members.into_iter()
    }
}

/// Reads every entry of an object, also those whose keys are equal.
struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<(String, String)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_read_back_and_a_plain_reader_passes_over_them() {
        let (mut manifest, program) = (Manifest::default(), Value::bytes("#!").executable(true));
        manifest.insert_folder("logs/old".into()).unwrap();
        for member in [None, Some("run")] {
            member
                .into_iter()
                .for_each(|it| manifest.insert(it.into(), program.full_content()).unwrap());
            let read = Manifest::of(&manifest.to_value()).unwrap();
            assert_eq!((&read.members, &read.folders), (&manifest.members, &manifest.folders));
        }
        let plain: BTreeMap<String, String> =
            serde_json::from_slice(manifest.to_value().as_bytes()).unwrap();
        assert_eq!(plain, [("run".into(), program.checksum().to_string())].into());
    }
}
