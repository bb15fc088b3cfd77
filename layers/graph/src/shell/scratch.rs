//! The folder in which a script runs.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::ops::Deref;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use ringport_wire::{Error, Result};

use super::cleaner::CleanerEntry;

/// A private folder in `$TMPDIR`, which goes when this does, or else when the process does.
pub(super) struct ScratchFolder {
    path: PathBuf,
    pub(super) entry: CleanerEntry,
}

impl ScratchFolder {
    pub(super) fn new() -> Result<Self> {
        let (mut builder, entry) = (tempfile::Builder::new(), CleanerEntry::new());
        let made =
            builder.prefix("ringport-job-").rand_bytes(12).disable_cleanup(true).make(|path| {
                entry.set_folder(path);
                DirBuilder::new().mode(0o700).create(path)
            });
        let made = made.map_err(|cause| Error::system("make a folder for the job", cause))?;
        Ok(Self { path: made.path().into(), entry })
    }

    /// Its name, which no other job's folder has.
    pub(super) fn name(&self) -> &OsStr {
        self.path.file_name().unwrap_or_default()
    }
}

impl Deref for ScratchFolder {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl Drop for ScratchFolder {
    fn drop(&mut self) {
        if let Err(cause) = remove(&self.path) {
            tracing::warn!(folder = ?self.path, %cause, "cannot remove a job's folder");
        }
    }
}

/// Removes a file or a folder if it is there, even one that a script has made read-only.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path).map_err(|cause| (cause.kind(), cause)) {
        Ok(()) | Err((io::ErrorKind::NotFound, _)) => Ok(()),
        Err((io::ErrorKind::NotADirectory, _)) => fs::remove_file(path),
        Err((io::ErrorKind::PermissionDenied, _)) => {
            let mut folders = vec![path.to_owned()];
            while let Some(folder) = folders.pop() {
                fs::set_permissions(&folder, Permissions::from_mode(0o700))?;
                let entries = fs::read_dir(folder)?.flatten();
                let is_folder =
                    |entry: &fs::DirEntry| entry.file_type().is_ok_and(|it| it.is_dir());
                folders.extend(entries.filter(is_folder).map(|entry| entry.path()));
            }
            fs::remove_dir_all(path)
        }
        Err((_, cause)) => Err(cause),
    }
}
