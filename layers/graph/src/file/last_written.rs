//! What was last written to each output, so that a later run can tell a user's edit from it.
//! `spec/graph-store.md` has the format.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ringport_wire::{Code, Error, Result};
use serde::{Deserialize, Serialize};

use super::listing::Listing;
use super::writing::write_whole;
use crate::data::{Checksum, FullContent, Type};
use crate::disk::stream;

const FORMAT: u32 = 1;

/// The checksum of each file, in hexadecimal.
type Checksums = BTreeMap<String, String>;

/// The JSON file in which the checksums of one output are kept.
#[derive(Serialize, Deserialize)]
struct Record {
    format: u32,
    files: Checksums,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    executable: BTreeSet<String>,
    /// The files that are being written. A run that finds these follows one that was killed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pending: Option<Checksums>,
}

/// The part of a record that every format has.
#[derive(Deserialize)]
struct Version {
    format: u32,
}

/// The files that were last written to one output.
pub(super) struct LastWritten {
    /// Where the record is kept. Without a state folder it is only in memory.
    file: Option<PathBuf>,
    known: Listing,
    pending: Option<Listing>,
}

impl LastWritten {
    pub(super) fn new(state: Option<&Path>, output: &Path) -> Self {
        let file = state.map(|state| {
            // A project that is moved together with its state keeps its checksums.
            let key = state.parent().and_then(|it| output.strip_prefix(it).ok()).unwrap_or(output);
            state.join(format!("outputs/{}", Checksum::of(key.as_os_str().as_bytes())))
        });
        Self { file, known: Listing::new(), pending: None }
    }

    /// Keeps other processes with this state folder from writing outputs until the result is dropped.
    pub(super) fn lock(&self) -> Option<File> {
        let folder = self.file.as_ref()?.parent()?;
        let folder = stream::open(folder)
            .or_else(|_| fs::create_dir(folder).and_then(|()| stream::open(folder)));
        folder.ok().filter(|folder| folder.lock().is_ok())
    }

    /// The files that were written, and those that may have been when the writer was killed. If the
    /// record is missing or damaged, only those in memory are known.
    pub(super) fn load(&mut self) -> Result<(Listing, Option<Listing>)> {
        let bytes = self.file.as_ref().and_then(|file| fs::read(file).ok()).unwrap_or_default();
        if let Ok(Record { format: FORMAT, files, executable, pending }) =
            serde_json::from_slice(&bytes)
        {
            let entry = |(name, hex): (String, String)| {
                let content = FullContent::new(Type::Bytes, hex.parse().ok()?);
                let is_executable = executable.contains(&name);
                Some((name, content.executable(is_executable)))
            };
            let listing = |files: Checksums| files.into_iter().filter_map(entry).collect();
            (self.known, self.pending) = (listing(files), pending.map(listing));
        } else if let Ok(Version { format }) = serde_json::from_slice(&bytes)
            && format != FORMAT
        {
            let message = format!(
                "its record in the state folder has format {format}, and this release reads {FORMAT}; \
                 upgrade ringport"
            );
            return Err(Error::new(Code::Version, message));
        }
        Ok((self.known.clone(), self.pending.clone()))
    }

    pub(super) fn save(&mut self, known: &Listing, pending: Option<Listing>) -> Result<()> {
        if (known, &pending) == (&self.known, &self.pending) {
            return Ok(());
        }
        (self.known, self.pending) = (known.clone(), pending);
        let Some(file) = &self.file else { return Ok(()) };
        let checksums = |it: &Listing| {
            it.iter().map(|(name, it)| (name.clone(), it.checksum.to_string())).collect()
        };
        let all = known.iter().chain(self.pending.iter().flatten());
        let record = Record {
            format: FORMAT,
            files: checksums(known),
            executable: all.filter(|it| it.1.is_executable).map(|it| it.0.clone()).collect(),
            pending: self.pending.as_ref().map(checksums),
        };
        write_whole(file, &serde_json::to_vec(&record).map_err(Error::failed)?)
            .map_err(|cause| Error::system("record it in the state folder", cause))
    }
}
