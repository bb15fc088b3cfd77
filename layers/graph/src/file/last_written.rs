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
pub(super) type FileChecksums = BTreeMap<String, Checksum>;

pub(super) fn sums(value: &Value) -> Result<FileChecksums> {
    Ok(match value.kind() {
        Type::Deep => value.members()?.into_iter().map(|(name, it)| (name, it.checksum)).collect(),
        _ => [(String::new(), value.checksum())].into(),
    })
}

/// The JSON file in which the checksums of one output are kept.
#[derive(Serialize, Deserialize)]
struct ChecksumFile {
    format: u32,
    /// Any JSON is accepted here, so that a later format still parses and is refused by its number.
    #[serde(default)]
    files: serde_json::Value,
}

/// The checksums of the files that were last written to one output.
pub(super) struct LastWritten {
    /// Where the checksums are kept. Without a state folder they are only in memory.
    file: Option<PathBuf>,
    sums: FileChecksums,
}

impl LastWritten {
    pub(super) fn new(state: Option<&Path>, output: &Path) -> Self {
        let file = state.map(|state| {
            // A project that is moved together with its state keeps its checksums.
            let key = state.parent().and_then(|it| output.strip_prefix(it).ok()).unwrap_or(output);
            state.join(format!("outputs/{}", Checksum::of(key.as_os_str().as_bytes())))
        });
        Self { file, sums: FileChecksums::new() }
    }

    /// Reads the checksums. If their file is missing or damaged, only those in memory are known,
    /// and no other file is overwritten.
    pub(super) fn load(&mut self) -> Result<FileChecksums> {
        let bytes = self.file.as_ref().and_then(|file| fs::read(file).ok());
        match bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
            Some(ChecksumFile { format: FORMAT, files }) => {
                let files = files.as_object().into_iter().flatten();
                let sum = |hex: &serde_json::Value| hex.as_str()?.parse().ok();
                self.sums = files.filter_map(|(name, it)| Some((name.clone(), sum(it)?))).collect();
            }
            Some(ChecksumFile { format, .. }) => {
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

    pub(super) fn save(&mut self, sums: &FileChecksums) -> Result<()> {
        if *sums == self.sums {
            return Ok(());
        }
        self.sums.clone_from(sums);
        let Some(file) = &self.file else { return Ok(()) };
        let files = sums.iter().map(|(name, sum)| (name, sum.to_string())).collect();
        let write = || -> io::Result<()> {
            let mut new = unfinished(file)?;
            new.write_all(&serde_json::to_vec(&ChecksumFile { format: FORMAT, files })?)?;
            Ok(new.persist(file).map(drop)?)
        };
        write().map_err(|cause| Error::system("record it in the state folder", cause))
    }
}
