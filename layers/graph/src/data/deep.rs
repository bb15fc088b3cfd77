//! The bytes of a deep value.

use std::collections::{BTreeMap, btree_map};

use ringport_wire::{Code, Error, Result};

use super::{Content, Type, Value, invalid};
use crate::limits::MAX_MEMBERS;

/// Names and their members. As bytes, it is a JSON object of [`Content`]s as they display.
#[derive(Clone, Debug, Default)]
pub(crate) struct Manifest(BTreeMap<String, Content>);

impl Manifest {
    pub(crate) fn of(value: &Value) -> Result<Self> {
        match value.kind() {
            Type::Deep => Self::parse(value.as_bytes()),
            kind => Err(invalid(format!("the value is {kind}, and only a deep one has members"))),
        }
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        let entries: BTreeMap<String, String> = serde_json::from_slice(bytes)
            .map_err(|cause| invalid(format!("the bytes are not a deep value: {cause}")))?;
        let mut manifest = Self::default();
        for (name, member) in entries {
            manifest.insert(name, member.parse()?)?;
        }
        Ok(manifest)
    }

    pub(crate) fn to_value(&self) -> Value {
        let entries: BTreeMap<_, _> =
            self.0.iter().map(|(name, member)| (name, member.to_string())).collect();
        Value::of(Type::Deep, serde_json::to_vec(&entries).expect("the keys are strings"))
    }

    pub(crate) fn get(&self, name: &str) -> Option<Content> {
        self.0.get(name).copied()
    }

    pub(crate) fn insert(&mut self, name: String, member: Content) -> Result<()> {
        if member.kind == Type::Deep {
            let cure = "give its members names with `/` in them instead";
            return Err(invalid(format!("the member `{name}` cannot itself be deep; {cure}")));
        }
        if self.0.len() >= MAX_MEMBERS && !self.0.contains_key(&name) {
            let message = format!("a deep value has at most {MAX_MEMBERS} members");
            return Err(Error::new(Code::TooLarge, message));
        }
        self.0.insert(name, member);
        Ok(())
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.0.remove(name);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, Content)> {
        self.0.iter().map(|(name, member)| (name.as_str(), *member))
    }
}

impl IntoIterator for Manifest {
    type Item = (String, Content);
    type IntoIter = btree_map::IntoIter<String, Content>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
