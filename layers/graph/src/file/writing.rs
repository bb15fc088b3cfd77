//! Putting a value on disk: each file all at once, and not over what somebody else has written.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ringport_ipc::host::{ReservedStdio, within_file_size_limit};
use ringport_wire::Result;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use tempfile::NamedTempFile;

use super::hashes::{Hashes, Known};
use super::listing::Listing;
use crate::data::{Checksum, FullContent, Type, invalid};
use crate::disk::{UNFINISHED, failed, links, names, stream};
use crate::limits::STREAMED;

#[derive(Default)]
pub(super) struct Written {
    pub(super) has_changed: bool,
    /// Files that are not as they were known to be, and so were left alone.
    pub(super) spared: Vec<PathBuf>,
}

/// Writes one output.
pub(super) struct Writer<'a> {
    pub(super) root: &'a Path,
    pub(super) hashes: &'a Hashes,
    /// Whether a file that somebody else wrote is replaced too.
    pub(super) overwrites: bool,
    /// Writes the bytes of the file with this name into an empty file.
    pub(super) fill: &'a dyn Fn(&str, FullContent, &File) -> Result<()>,
}

/// A file as it was found.
struct Found {
    checksum: Checksum,
    metadata: Metadata,
}

impl Writer<'_> {
    /// Makes the files those `wanted`. Only a file whose checksum is in `known` is replaced or
    /// removed, and `known` is updated with what is written. `begin` is called before the first is.
    pub(super) fn write(
        &self,
        wanted: &Listing,
        known: &mut Listing,
        begin: impl FnOnce(&Listing) -> Result<()>,
    ) -> Result<Written> {
        let mut written =
            Written { has_changed: self.remove_stale(wanted, known)?, spared: Vec::new() };
        if wanted.is_empty() {
            fs::create_dir_all(self.root).map_err(|cause| failed("make", self.root, cause))?;
        }
        let mut begin = Some(begin);
        for (name, &new) in wanted {
            let (path, old) = (self.place(name)?, known.get(name).copied());
            if name.ends_with('/') {
                written.has_changed |= !path.is_dir();
                fs::create_dir_all(&path).map_err(|cause| failed("make", &path, cause))?;
                known.insert(name.clone(), new);
                continue;
            }
            // An empty folder in the way holds nothing of the user's.
            let find_again = |error| fs::remove_dir(&path).map(|()| None).or(Err(error));
            match self.find(&path).or_else(find_again)? {
                Some(Found { checksum, metadata }) if checksum == new.checksum => {
                    let mode = mode_for(metadata.mode(), old, new);
                    if mode != metadata.mode() {
                        let changed = fs::set_permissions(&path, Permissions::from_mode(mode));
                        changed.map_err(|cause| failed("change the mode of", &path, cause))?;
                        written.has_changed = true;
                    }
                }
                found => {
                    let is_ours = found
                        .as_ref()
                        .is_none_or(|it| old.is_some_and(|old| old.checksum == it.checksum));
                    if is_ours || self.overwrites {
                        begin.take().map_or(Ok(()), |begin| begin(known))?;
                    }
                    if !((is_ours || self.overwrites)
                        && self.replace(name, &path, found, (old, new))?)
                    {
                        written.spared.push(path);
                        continue;
                    }
                    written.has_changed = true;
                }
            }
            known.insert(name.clone(), new);
        }
        Ok(written)
    }

    /// Adds to `known` those `pending` files that a killed writer got to, and removes the file that
    /// it was filling.
    pub(super) fn recover(&self, pending: Listing, known: &mut Listing) {
        let places = pending.keys().chain(known.keys()).filter_map(|name| self.place(name).ok());
        let folders: BTreeSet<_> =
            places.filter_map(|it| Some(resolve(&it).parent()?.to_owned())).collect();
        for entry in folders.iter().flat_map(fs::read_dir).flatten().flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(UNFINISHED.as_bytes()) {
                let _ = fs::remove_file(entry.path());
            }
        }
        known.extend(pending.into_iter().filter(|(name, content)| self.has(name, *content)));
    }

    /// Removes the files that were written and are wanted no more. Returns whether there were any.
    fn remove_stale(&self, wanted: &Listing, known: &mut Listing) -> Result<bool> {
        let mut has_removed = false;
        let stale: Vec<_> =
            known.keys().filter(|name| !wanted.contains_key(*name)).cloned().collect();
        for name in stale {
            let path = self.place(&name)?;
            // What a user has changed is theirs from now on.
            if self.has(&name, known[&name]) {
                if name.ends_with('/') {
                    has_removed |= fs::remove_dir(&path).is_ok();
                } else {
                    fs::remove_file(&path).map_err(|cause| failed("remove", &path, cause))?;
                    has_removed = true;
                }
                // A folder that is still wanted stays, with the mode that the user has given it.
                let is_wanted = |folder: &str| match folder {
                    "" => !wanted.contains_key(""),
                    _ => wanted
                        .range(folder.to_owned()..)
                        .next()
                        .is_some_and(|it| it.0.starts_with(folder)),
                };
                let ends = name.trim_end_matches('/').rmatch_indices('/').map(|it| it.0 + 1);
                let above = ends.chain([0]).map(|end| &name[..end]).take_while(|it| !is_wanted(it));
                let _ =
                    above.flat_map(|it| self.place(it)).map(fs::remove_dir).find(Result::is_err);
            }
            known.remove(&name);
        }
        Ok(has_removed)
    }

    fn place(&self, name: &str) -> Result<PathBuf> {
        if name.is_empty() {
            return Ok(self.root.into());
        }
        names::to_path(name.strip_suffix('/').unwrap_or(name)).map(|path| self.root.join(path))
    }

    /// Whether the file `name` is there with these bytes.
    fn has(&self, name: &str, content: FullContent) -> bool {
        self.place(name).is_ok_and(|path| match name.ends_with('/') {
            true => path.is_dir(),
            false => {
                matches!(self.find(&path), Ok(Some(found)) if found.checksum == content.checksum)
            }
        })
    }

    fn find(&self, path: &Path) -> Result<Option<Found>> {
        let (start, unreadable) = (SystemTime::now(), |cause| failed("read", path, cause));
        let metadata = match fs::metadata(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            metadata => metadata.map_err(unreadable)?,
        };
        if !metadata.is_file() {
            let what = if metadata.is_dir() { "a folder" } else { "not a plain file" };
            return Err(invalid(format!("`{}` is {what}; move it away", path.display())));
        }
        if let Some(Known { checksum, .. }) = self.hashes.get(path, &metadata) {
            return Ok(Some(Found { checksum, metadata }));
        }
        let checksum = hash(path).map_err(unreadable)?;
        self.hashes.note(
            path,
            &metadata,
            start,
            Known { checksum, facts: Known::fits(Type::Bytes) },
        );
        Ok(Some(Found { checksum, metadata }))
    }

    /// Puts `new` at `path`. Returns `false`, having changed nothing, if the file is no longer as it
    /// was `found`.
    fn replace(
        &self,
        name: &str,
        path: &Path,
        found: Option<Found>,
        (old, new): (Option<FullContent>, FullContent),
    ) -> Result<bool> {
        // A link stays a link.
        let (target, unwritable) = (resolve(path), |cause| failed("write", path, cause));
        let file = unfinished(&target, new.is_executable).map_err(unwritable)?;
        (self.fill)(name, new, file.as_file())?;
        let filled = file.as_file().metadata().map_err(unwritable)?;
        let is_placed = match found {
            Some(found) => {
                exchange(file, &target, &found, mode_for(found.metadata.mode(), old, new))
            }
            None => match file.persist_noclobber(&target) {
                Err(refused) if refused.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
                persisted => persisted.map(|_| true).map_err(Into::into),
            },
        };
        // This wait costs less than to hash a long file in the next run.
        if filled.len() > STREAMED {
            std::thread::sleep(ringport_common::change_time::TICK);
            if let Some(now) = fs::metadata(path).ok().filter(|now| is_untouched(now, &filled)) {
                let known = Known { checksum: new.checksum, facts: Known::fits(Type::Bytes) };
                self.hashes.note(path, &now, SystemTime::now(), known);
            }
        }
        is_placed.map_err(unwritable)
    }
}

/// The mode for a file that has `mode` and goes from `old` to `new`. An executable bit that the user
/// has given it stays.
fn mode_for(mode: u32, old: Option<FullContent>, new: FullContent) -> u32 {
    match (old.is_some_and(|old| old.is_executable), new.is_executable) {
        (_, true) if mode & 0o100 == 0 => mode | 0o100 | (mode & 0o444) >> 2,
        (true, false) => mode & !0o111,
        _ => mode,
    }
}

/// Puts `new` in place of the file that was `found` at `path`, unless that has changed since.
fn exchange(new: NamedTempFile, path: &Path, found: &Found, mode: u32) -> io::Result<bool> {
    new.as_file().set_permissions(Permissions::from_mode(mode))?;
    // Or a power cut could leave an empty file in place of a good one.
    new.as_file().sync_data()?;
    let is_as_found = |path: &Path| match found.metadata.len() > STREAMED {
        true => fs::metadata(path).is_ok_and(|now| is_untouched(&now, &found.metadata)),
        false => hash(path).is_ok_and(|now| now == found.checksum),
    };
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

/// Whether a file has been neither replaced nor written to. It may have been renamed.
fn is_untouched(now: &Metadata, before: &Metadata) -> bool {
    (now.ino(), now.len(), now.modified().ok())
        == (before.ino(), before.len(), before.modified().ok())
}

fn hash(path: &Path) -> io::Result<Checksum> {
    Ok(stream::hash(&stream::open(path)?, |_, _| Ok(()))?.0)
}

/// Where `path` leads if it is a symbolic link, even to nothing.
fn resolve(path: &Path) -> PathBuf {
    if path.is_symlink() { links::route(path).end } else { path.into() }
}

/// Replaces the file at `path` all at once.
pub(super) fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut new = unfinished(path, false)?;
    within_file_size_limit(|| new.write_all(bytes))?;
    Ok(new.persist(path).map(drop)?)
}

/// A file that can be renamed to `path`.
fn unfinished(path: &Path, is_executable: bool) -> io::Result<NamedTempFile> {
    let (folder, mut builder) = (path.parent().unwrap_or(path), tempfile::Builder::new());
    builder.prefix(UNFINISHED).permissions(Permissions::from_mode(if is_executable {
        0o777
    } else {
        0o666
    }));
    let create = || ReservedStdio::during(|| builder.tempfile_in(folder));
    create().or_else(|_| fs::create_dir_all(folder).and_then(|()| create()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Value;
    use crate::file::listing;

    #[test]
    fn a_save_while_the_value_is_being_fetched_is_spared() {
        let (folder, new) = (tempfile::tempdir().unwrap(), Value::text("new"));
        for (name, is_there) in [("old", true), ("absent", false)] {
            let path = folder.path().join(name);
            is_there.then(|| fs::write(&path, "old").unwrap());
            let mut known = listing::of_file(Value::text("old").full_content());
            let fill = |_: &str, _, file: &File| {
                fs::write(&path, "the user's").unwrap();
                stream::write(new.buffer(), file).unwrap();
                Ok(())
            };
            let writer =
                Writer { root: &path, hashes: &Hashes::default(), overwrites: false, fill: &fill };
            let written = writer
                .write(&listing::of_file(new.full_content()), &mut known, |_| Ok(()))
                .unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), "the user's");
            assert_eq!(written.spared, [path]);
        }
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }
}
