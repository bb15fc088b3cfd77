//! Values as files, and deep values as folders.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use ringport_ipc::host::{ReservedStdio, within_file_size_limit};
use ringport_wire::{Error, Result};

use crate::data::{Load, Manifest, Type, Value, invalid};
use crate::limits::{MAX_MEMBERS, MAX_VALUE};

/// A private folder in `$TMPDIR`, which goes when this does.
pub(super) struct ScratchFolder(PathBuf);

impl ScratchFolder {
    pub(super) fn new() -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        let folder =
            builder.prefix("ringport-job-").permissions(Permissions::from_mode(0o700)).tempdir();
        Ok(Self(folder.map_err(|cause| Error::system("make a folder for the job", cause))?.keep()))
    }
}

impl Deref for ScratchFolder {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl Drop for ScratchFolder {
    fn drop(&mut self) {
        if let Err(cause) = remove(&self.0) {
            tracing::warn!(folder = ?self.0, %cause, "cannot remove a job's folder");
        }
    }
}

/// Removes a file or a folder if it is there, even one that a script has made read-only.
pub(crate) fn remove(path: &Path) -> io::Result<()> {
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

/// Writes `value` at `path`, where nothing is yet.
pub(crate) fn write(path: &Path, value: &Value, load: Load<'_>) -> Result<()> {
    let failed = |cause| Error::system("write a file", cause);
    if value.kind() != Type::Deep {
        return write_file(path, value.as_ref()).map_err(failed);
    }
    fs::create_dir(path).map_err(failed)?;
    for (name, member) in Manifest::of(value)? {
        check_member(&name)?;
        let (file, member) = (path.join(&name), load(member)?);
        let parent = file.parent().filter(|_| name.contains('/'));
        let written = parent
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| write_file(&file, member.as_ref()));
        written.map_err(|cause| Error::system(format_args!("write the member `{name}`"), cause))?;
    }
    Ok(())
}

fn write_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = ReservedStdio::during(|| File::create(path))?;
    within_file_size_limit(|| file.write_all(bytes))
}

/// Refuses a name that would lead out of its folder.
pub(crate) fn check_member(name: &str) -> Result<()> {
    if name.split('/').any(|part| matches!(part, "" | "." | "..") || part.contains('\0')) {
        return Err(invalid(format!("the member `{name}` cannot be a file within a folder")));
    }
    Ok(())
}

/// The file at `path` as bytes, or the folder as a deep value of all the files below it.
pub(crate) fn read(path: &Path) -> Result<Option<Value>> {
    match fs::metadata(path) {
        Ok(metadata) if metadata.is_dir() => Value::deep(read_members(path)?).map(Some),
        Ok(metadata) => {
            read_file(path, &metadata, path.file_name().unwrap_or_default().as_ref()).map(Some)
        }
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(unreadable(path, cause)),
    }
}

/// Every file below `root`, with its relative name. A symbolic link to a file is followed. One to a
/// folder is refused, since it could lead in a circle.
pub(super) fn read_members(root: &Path) -> Result<Vec<(String, Value)>> {
    let (mut members, mut folders) = (Vec::new(), vec![String::new()]);
    while let Some(prefix) = folders.pop() {
        let folder = root.join(&prefix);
        for entry in fs::read_dir(&folder).map_err(|cause| unreadable(&folder, cause))? {
            let entry = entry.map_err(|cause| unreadable(&folder, cause))?;
            let name = entry.file_name().into_string();
            let name =
                name.map_err(|name| invalid(format!("the file name {name:?} is not UTF-8")))?;
            let (name, path) = (format!("{prefix}{name}"), entry.path());
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(name + "/");
            } else if members.len() < MAX_MEMBERS {
                let metadata =
                    fs::metadata(&path).map_err(|cause| unreadable(name.as_ref(), cause))?;
                members.push((name.clone(), read_file(&path, &metadata, name.as_ref())?));
            } else {
                return Err(invalid(format!("the folder has more than {MAX_MEMBERS} files")));
            }
        }
    }
    Ok(members)
}

fn read_file(path: &Path, metadata: &fs::Metadata, name: &Path) -> Result<Value> {
    if !metadata.is_file() {
        return Err(invalid(format!("`{}` is not a plain file", name.display())));
    }
    Value::check_len(metadata.len())?;
    let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
    File::open(path)
        .and_then(|file| file.take(MAX_VALUE as u64 + 1).read_to_end(&mut bytes))
        .map_err(|cause| unreadable(name, cause))?;
    Value::check_len(bytes.len() as u64).map(|()| Value::bytes(bytes))
}

fn unreadable(path: &Path, cause: io::Error) -> Error {
    Error::system(format_args!("read `{}`", path.display()), cause)
}
