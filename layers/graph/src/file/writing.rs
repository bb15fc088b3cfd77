//! Putting a value on disk: each file all at once, and never over what somebody else has written.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use ringport_ipc::host::{ReservedStdio, within_file_size_limit};
use ringport_wire::{Error, Result};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use tempfile::NamedTempFile;

use super::last_written::FileChecksums;
use crate::data::{Checksum, Value, invalid};
use crate::shell::files;

/// Starts the name of a file that is being written.
const UNFINISHED: &str = ".ringport-unfinished-";

#[derive(Default)]
pub(super) struct Written {
    pub(super) has_changed: bool,
    /// Files that are not as they were known to be, and so were left alone.
    pub(super) spared: Vec<PathBuf>,
}

/// Makes the files at `root` those `wanted`. Only a file whose checksum is in `known` is replaced
/// or removed, and `known` is updated with what is written.
pub(super) fn write(
    root: &Path,
    wanted: &FileChecksums,
    known: &mut FileChecksums,
    load: impl Fn(&str, Checksum) -> Result<Value>,
) -> Result<Written> {
    let mut written = Written::default();
    let stale: Vec<_> = known.keys().filter(|name| !wanted.contains_key(*name)).cloned().collect();
    for name in stale {
        let path = place(root, &name)?;
        // What a user has changed is theirs from now on.
        if checksum_at(&path).ok().flatten() == known.get(&name).copied() {
            fs::remove_file(&path).map_err(|cause| failed("remove", &path, cause))?;
            let above = path.ancestors().skip(1).take_while(|folder| folder.starts_with(root));
            let _ = above.map(fs::remove_dir).find(Result::is_err);
            written.has_changed = true;
        }
        known.remove(&name);
    }
    if wanted.is_empty() {
        fs::create_dir_all(root).map_err(|cause| failed("make", root, cause))?;
    }
    for (name, &new) in wanted {
        let path = place(root, name)?;
        let found = checksum_at(&path)?;
        if found != Some(new) {
            let is_ours = found.is_none() || found.as_ref() == known.get(name);
            let replace = |value| replace(&path, &value, found);
            if !is_ours
                || !replace(load(name, new)?).map_err(|cause| failed("write", &path, cause))?
            {
                written.spared.push(path);
                continue;
            }
            written.has_changed = true;
        }
        known.insert(name.clone(), new);
    }
    Ok(written)
}

fn place(root: &Path, name: &str) -> Result<PathBuf> {
    if name.is_empty() {
        return Ok(root.into());
    }
    files::check_member(name).map(|()| root.join(name))
}

fn checksum_at(path: &Path) -> Result<Option<Checksum>> {
    if path.is_dir() {
        return Err(invalid(format!("`{}` is a folder; move it away", path.display())));
    }
    Ok(files::read(path)?.map(|value| value.checksum()))
}

/// Puts `value` at `path`. Returns `false`, having changed nothing, if the file is no longer as it
/// was `found`.
fn replace(path: &Path, value: &Value, found: Option<Checksum>) -> io::Result<bool> {
    // A link stays a link.
    let path = &path.canonicalize().unwrap_or_else(|_| path.into());
    let mut new = unfinished(path)?;
    within_file_size_limit(|| new.write_all(value.as_bytes()))?;
    let Ok(old) = fs::metadata(path) else {
        return match new.persist_noclobber(path) {
            Err(refused) if refused.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            persisted => Ok(persisted.map(|_| true)?),
        };
    };
    new.as_file().set_permissions(old.permissions())?;
    // Or a power cut could leave an empty file in place of a good one.
    new.as_file().sync_data()?;
    let is_as_found = |path| checksum_at(path).is_ok_and(|now| now == found);
    if !is_as_found(path) {
        return Ok(false);
    }
    // An exchange keeps the old file, so even a save in this last instant can be put back.
    let exchange = || renameat_with(CWD, new.path(), CWD, path, RenameFlags::EXCHANGE);
    match exchange() {
        Ok(()) if is_as_found(new.path()) => Ok(true),
        Ok(()) => Ok(exchange().map(|()| false)?),
        Err(_) => Ok(new.persist(path).map(|_| true)?),
    }
}

/// A file that can be renamed to `path`.
pub(super) fn unfinished(path: &Path) -> io::Result<NamedTempFile> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder)?;
    let (mut builder, _reserved) = (tempfile::Builder::new(), ReservedStdio::hold());
    builder.prefix(UNFINISHED).permissions(Permissions::from_mode(0o666)).tempfile_in(folder)
}

fn failed(action: &str, path: &Path, cause: io::Error) -> Error {
    Error::system(format_args!("{action} `{}`", path.display()), cause)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::file::last_written::sums;

    #[test]
    fn a_save_while_the_value_is_being_fetched_is_spared() {
        let (folder, new) = (tempfile::tempdir().unwrap(), Value::text("new"));
        for (name, is_there) in [("old", true), ("absent", false)] {
            let path = folder.path().join(name);
            is_there.then(|| fs::write(&path, "old").unwrap());
            let mut known = sums(&Value::text("old")).unwrap();
            let load = |_: &str, _| {
                fs::write(&path, "the user's").unwrap();
                Ok(new.clone())
            };
            let written = write(&path, &sums(&new).unwrap(), &mut known, load).unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), "the user's");
            assert_eq!(written.spared, [path]);
        }
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }
}
