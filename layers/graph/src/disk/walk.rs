//! Going through all that is below a folder.
//!
//! A symbolic link counts as what it leads to. One that leads back to a folder around it is passed
//! over, and so are sockets, pipes and devices.

use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use ringport_wire::{Code, Error, Result};

use super::{Filter, UNFINISHED, failed, names};
use crate::limits::MAX_MEMBERS;

/// What a walk meets. A name is that of a member, as in `sub/a.txt`. A path has no link above it.
pub(crate) enum Found<'a> {
    /// A folder that is about to be listed.
    Folder(&'a Path),
    EmptyFolder(String),
    /// A symbolic link that is about to be followed.
    Link(&'a Path),
    /// The name of a link that leads to nothing.
    DeadLink(String),
    File {
        name: String,
        path: PathBuf,
        metadata: Metadata,
    },
}

/// A folder that is yet to be listed.
struct Pending {
    /// Its name and a slash, or nothing for the root.
    prefix: String,
    path: PathBuf,
    /// The folders in which a link was taken on the way to it.
    left: Vec<PathBuf>,
    is_included: bool,
}

pub(crate) fn walk(
    root: &Path,
    filter: &Filter,
    mut visit: impl FnMut(Found<'_>) -> Result<()>,
) -> Result<()> {
    let path = root.canonicalize().map_err(|cause| failed("read", root, cause))?;
    let mut folders =
        vec![Pending { prefix: String::new(), path, left: Vec::new(), is_included: false }];
    let mut count = 0;
    while let Some(folder) = folders.pop() {
        visit(Found::Folder(&folder.path))?;
        let unreadable = |cause| failed("read", &folder.path, cause);
        let mut is_empty = true;
        for entry in fs::read_dir(&folder.path).map_err(unreadable)? {
            let inner =
                folder.visit(&entry.map_err(unreadable)?, filter, &mut count, &mut |found| {
                    is_empty &= !matches!(found, Found::File { .. });
                    visit(found)
                })?;
            is_empty &= inner.is_none();
            folders.extend(inner);
        }
        if let Some(name) =
            folder.prefix.strip_suffix('/').filter(|_| is_empty && folder.is_included)
        {
            visit(Found::EmptyFolder(name.into()))?;
        }
    }
    Ok(())
}

impl Pending {
    /// Visits one entry, and returns it if it is a folder to list.
    fn visit(
        &self,
        entry: &fs::DirEntry,
        filter: &Filter,
        count: &mut usize,
        visit: &mut impl FnMut(Found<'_>) -> Result<()>,
    ) -> Result<Option<Self>> {
        let (last, mut path) = (names::from_file(&entry.file_name()), entry.path());
        let name = [&*self.prefix, &last].concat();
        if last.starts_with(UNFINISHED) || filter.excludes(&name, false) {
            return Ok(None);
        }
        let is_link = entry.file_type().is_ok_and(|kind| kind.is_symlink());
        if is_link {
            visit(Found::Link(&path))?;
        }
        let metadata = if is_link { fs::metadata(&path) } else { entry.metadata() };
        let is_included = self.is_included
            || filter.includes(&name, metadata.as_ref().is_ok_and(Metadata::is_dir));
        let metadata = match metadata {
            Ok(metadata) => metadata,
            Err(cause) if is_included && cause.kind() == io::ErrorKind::PermissionDenied => {
                return Err(failed("read", &path, cause));
            }
            Err(_) if is_included && is_link => return visit(Found::DeadLink(name)).map(|()| None),
            Err(cause) if !is_included || cause.kind() == io::ErrorKind::NotFound => {
                return Ok(None);
            }
            Err(cause) => return Err(failed("read", &path, cause)),
        };
        *count += usize::from(is_included || metadata.is_dir());
        if *count > 2 * MAX_MEMBERS {
            let message =
                format!("the folder has more than {MAX_MEMBERS} files or folders; use `exclude`");
            return Err(Error::new(Code::TooLarge, message));
        }
        if metadata.is_file() && is_included {
            return visit(Found::File { name, path, metadata }).map(|()| None);
        } else if !metadata.is_dir() || filter.excludes(&name, true) {
            return Ok(None);
        }
        let mut left = self.left.clone();
        if is_link {
            path = path.canonicalize().map_err(|cause| failed("read", &path, cause))?;
            left.push(self.path.clone());
        }
        let is_circle = is_link && left.iter().any(|around| around.starts_with(&path));
        Ok((!is_circle).then(|| Self { prefix: name + "/", path, left, is_included }))
    }
}
