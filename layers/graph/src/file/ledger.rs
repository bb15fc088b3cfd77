//! What was last written to each output, so that a later run can tell a user's edit from it.
//! `spec/graph-store.md` has the format.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ringport_wire::{Code, Error, Result};
use serde::{Deserialize, Serialize};

use super::writing::unfinished;
use crate::data::{Checksum, Type, Value};

const FORMAT: u32 = 1;

/// The checksum of each file in a folder, by its name there. A file on its own has the name "".
pub(super) type Sums = BTreeMap<String, Checksum>;

pub(super) fn sums(value: &Value) -> Result<Sums> {
    Ok(match value.kind() {
        Type::Deep => value.members()?.into_iter().map(|(name, it)| (name, it.checksum)).collect(),
        _ => [(String::new(), value.checksum())].into(),
    })
}

#[derive(Serialize, Deserialize)]
struct Page {
    format: u32,
    /// Left open, so that a later format can still be told by its number.
    #[serde(default)]
    files: serde_json::Value,
}

/// The record of one output.
pub(super) struct Ledger {
    /// Without a state folder, the record lasts as long as this does.
    file: Option<PathBuf>,
    sums: Sums,
}

impl Ledger {
    pub(super) fn new(state: Option<&Path>, output: &Path) -> Self {
        let file = state.map(|state| {
            // A project that is moved together with its state keeps its records.
            let key = state.parent().and_then(|it| output.strip_prefix(it).ok()).unwrap_or(output);
            state.join(format!("outputs/{}", Checksum::of(key.as_os_str().as_bytes())))
        });
        Self { file, sums: Sums::new() }
    }

    /// A record that is missing or damaged is empty, and then no file is overwritten.
    pub(super) fn load(&mut self) -> Result<Sums> {
        let bytes = self.file.as_ref().and_then(|file| fs::read(file).ok());
        match bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
            Some(Page { format: FORMAT, files }) => {
                let files = files.as_object().into_iter().flatten();
                let sum = |hex: &serde_json::Value| hex.as_str()?.parse().ok();
                self.sums = files.filter_map(|(name, it)| Some((name.clone(), sum(it)?))).collect();
            }
            Some(Page { format, .. }) => {
                let message = format!(
                    "its record in the state folder has format {format}, and this release reads \
                     {FORMAT}; upgrade ringport"
                );
                return Err(Error::new(Code::Version, message));
            }
            None => {}
        }
        Ok(self.sums.clone())
    }

    pub(super) fn save(&mut self, sums: &Sums) -> Result<()> {
        if *sums == self.sums {
            return Ok(());
        }
        self.sums.clone_from(sums);
        let Some(file) = &self.file else { return Ok(()) };
        let files = sums.iter().map(|(name, sum)| (name, sum.to_string())).collect();
        let write = || -> io::Result<()> {
            let mut page = unfinished(file)?;
            page.write_all(&serde_json::to_vec(&Page { format: FORMAT, files })?)?;
            Ok(page.persist(file).map(drop)?)
        };
        write().map_err(|cause| Error::system("record it in the state folder", cause))
    }
}
