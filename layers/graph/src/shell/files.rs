//! Values as a script's files, and its files as values.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use ringport_ipc::host::ReservedStdio;
use ringport_wire::{Error, Result};

use crate::data::{Buffer, Checksum, FullContent, Manifest, Type, Value, invalid};
use crate::disk::{Filter, Found, failed, names, stream, walk};
use crate::limits::{HELD_BYTES, STREAMED};
use crate::pins::Pins;

/// Writes the input `index` at `path`, where nothing is yet.
pub(super) fn write(path: &Path, pins: &Pins<'_>, index: usize) -> Result<()> {
    let content = pins.fetcher.inputs[index].content;
    if content.kind != Type::Deep {
        return write_file(path, content, Some(index), pins);
    }
    let make =
        |folder: &Path| fs::create_dir_all(folder).map_err(|it| Error::system("make a folder", it));
    let manifest = Manifest::of(&pins.fetcher.input(index)?)?;
    make(path)?;
    manifest.folders().try_for_each(|name| make(&path.join(names::to_path(name)?)))?;
    for (name, member) in manifest {
        let file = path.join(names::to_path(&name)?);
        let written = file.parent().filter(|_| name.contains('/')).map_or(Ok(()), make);
        let written = written.and_then(|()| write_file(&file, member, None, pins));
        written.map_err(|error| error.context(format!("the member `{name}`")))?;
    }
    Ok(())
}

fn write_file(
    path: &Path,
    content: FullContent,
    index: Option<usize>,
    pins: &Pins<'_>,
) -> Result<()> {
    let mut options = File::options();
    options.write(true).create_new(true).mode(if content.is_executable { 0o777 } else { 0o666 });
    let file = ReservedStdio::during(|| options.open(path));
    pins.fetcher.copy(
        content,
        index,
        &file.map_err(|cause| Error::system("write a file", cause))?,
    )?;
    if content.is_executable {
        super::process::await_spawns();
    }
    Ok(())
}

/// Reads what a script has written.
pub(super) struct ResultReader<'a> {
    pins: &'a Pins<'a>,
    /// Whether long files go straight into the store.
    is_stored: bool,
    /// Bytes that may still be read into memory, while the store can take the rest.
    room: u64,
}

impl<'a> ResultReader<'a> {
    pub(super) fn new(pins: &'a Pins<'a>, is_stored: bool) -> Self {
        Self { pins, is_stored, room: HELD_BYTES }
    }

    /// The file at `path` as bytes, or the folder as a deep value of all the files below it.
    pub(super) fn read(&mut self, path: &Path) -> Result<Option<Value>> {
        match fs::metadata(path) {
            Ok(metadata) if metadata.is_dir() => self.folder(path).map(Some),
            Ok(metadata) if metadata.is_file() => {
                let (content, buffer) = self.file(path, &metadata, !path.is_symlink(), true)?;
                Ok(buffer.map(|buffer| Value::known(content, buffer)))
            }
            Ok(_) => Err(invalid(format!(
                "`{}` is not a plain file",
                path.file_name().unwrap_or_default().display()
            ))),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(failed("read", path, cause)),
        }
    }

    fn folder(&mut self, root: &Path) -> Result<Value> {
        let (mut manifest, mut files, mut has_links) =
            (Manifest::default(), Vec::new(), root.is_symlink());
        walk(root, &Filter::default(), |found| {
            match found {
                Found::File { name, path, metadata } => files.push((name, path, metadata)),
                Found::EmptyFolder(name) => manifest.insert_folder(name)?,
                Found::Link(_) => has_links = true,
                Found::DeadLink(name) => self
                    .pins
                    .log(format_args!("[the link `{name}` leads to nothing, and is left out]")),
                Found::Folder(_) => {}
            }
            Ok(())
        })?;
        let mut carried = Vec::new();
        for (name, path, metadata) in files {
            // A link may lead to a user's file, or to one of these that is yet to be read.
            let (content, buffer) = self.file(&path, &metadata, !has_links, false)?;
            manifest.insert(name, content)?;
            carried.extend(buffer.map(|buffer| Value::known(content, buffer)));
        }
        Ok(manifest.to_value().carrying(carried))
    }

    /// The content of a file. Its bytes come too if they are `needed`, or are not in the store.
    fn file(
        &mut self,
        path: &Path,
        metadata: &Metadata,
        is_own: bool,
        is_needed: bool,
    ) -> Result<(FullContent, Option<Buffer>)> {
        let mut read = || -> io::Result<(Checksum, Option<Buffer>)> {
            if self.is_stored
                && metadata.len() > STREAMED.min(self.room)
                && let Some((checksum, stored)) =
                    self.pins.fetcher.storage.adopt(path, is_own && metadata.nlink() == 1)
            {
                return Ok((checksum, is_needed.then(|| Buffer::map(&stored)).transpose()?));
            }
            self.room = self.room.saturating_sub(metadata.len());
            stream::snapshot(&stream::open(path)?)
                .map(|(checksum, buffer)| (checksum, Some(buffer)))
        };
        let (checksum, buffer) = read().map_err(|cause| failed("read", path, cause))?;
        Ok((
            FullContent::new(Type::Bytes, checksum).executable(metadata.mode() & 0o100 != 0),
            buffer,
        ))
    }
}
