//! Cells that are written to files.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ringport_wire::{Code, Error, Result};

use super::hashes::Known;
use super::last_written::LastWritten;
use super::listing::{self, Listing};
use super::reading::encode_like;
use super::writing::{Writer, Written};
use super::{GraphFile, Notice};
use crate::data::{Document, FullContent, Manifest, Type, Value, convert, invalid, to_tree};
use crate::disk::{Filter, Found, names, stream, walk};
use crate::handle::{ContentWatch, Graph};
use crate::status::{Cause, Reason, Role};

pub(super) struct Output {
    pub(super) cell: String,
    pub(super) path: PathBuf,
    pub(super) last_written: LastWritten,
}

impl GraphFile {
    /// Waits for each cell that has an `output`, and writes it. A [`Mount`](super::Mount) does the
    /// same for as long as it lasts.
    ///
    /// A file is left alone if it is up to date, or if its cell is void because a job has failed.
    /// It is an error if the cell has not been set, and [`Code::Conflict`] if somebody else has written
    /// the file. The first error is returned, each goes to `observer`, and the other outputs are
    /// written in spite of them.
    pub fn write_outputs(&mut self, graph: &Graph, observer: impl Fn(Notice<'_>)) -> Result<()> {
        let mut outcome = Ok(());
        for mut output in self.outputs(graph) {
            let written =
                ContentWatch::new(graph, &output.cell).and_then(|mut watch| match watch.wait() {
                    Ok(content) => self.write(graph, &mut output, content, &observer),
                    Err(causes)
                        if causes
                            .iter()
                            .any(|it| it.reason == Reason::Unset && it.cell == output.cell) =>
                    {
                        Err(Cause::error(&output.cell, &causes).context("an output is not written"))
                    }
                    Err(_) => Ok(()),
                });
            outcome = outcome.and(written.inspect_err(|error| observer(Notice::Trouble(error))));
        }
        self.files.hashes.save();
        outcome
    }

    pub(super) fn outputs(&self, graph: &Graph) -> Vec<Output> {
        let state = state_folder(graph);
        let output = |(path, cell): (&PathBuf, &String)| Output {
            cell: cell.clone(),
            path: path.clone(),
            last_written: LastWritten::new(state.as_deref(), path),
        };
        self.files.outputs.iter().map(output).collect()
    }

    /// Writes `content` to `output`. It fails if a file was left alone as somebody else's.
    pub(super) fn write(
        &mut self,
        graph: &Graph,
        output: &mut Output,
        content: FullContent,
        observer: &dyn Fn(Notice<'_>),
    ) -> Result<()> {
        let is_two_way = self.files.is_two_way(&output.cell);
        let written = if is_two_way {
            self.write_back(graph, output, content)
        } else {
            self.write_one_way(graph, output, content)
        };
        let Output { cell, path, .. } = output;
        let written = written.map_err(|error| error.context(format!("the output of `{cell}`")))?;
        if written.has_changed {
            observer(Notice::Wrote { cell, path: self.files.shorten(path) });
        }
        let Some((path, others)) = written.spared.split_first() else { return Ok(()) };
        let others =
            if others.is_empty() { String::new() } else { format!(" (and {} more)", others.len()) };
        let cure = match is_two_way {
            true => "that save wins",
            false => "move or delete the file, or add --overwrite",
        };
        let message = format!(
            "`{}`{others} is not as ringport last left it, so `{cell}` was not written there; {cure}",
            path.display()
        );
        Err(Error::new(Code::Conflict, message))
    }

    fn write_one_way(
        &self,
        graph: &Graph,
        Output { cell, path, last_written }: &mut Output,
        content: FullContent,
    ) -> Result<Written> {
        let hashes = &self.files.hashes;
        // The hash of a file on its own, if it is known to be `content`.
        let known_hash = || {
            let metadata = fs::metadata(&*path).ok().filter(|_| content.kind != Type::Deep)?;
            let known = hashes.get(path, &metadata).filter(|it| it.checksum == content.checksum)?;
            (content.is_executable == (metadata.mode() & 0o100 != 0)).then_some((metadata, known))
        };
        if known_hash().is_some_and(|(_, known)| known.has(Known::RECORDED)) {
            return Ok(Written::default());
        }
        let wanted = wanted(graph, cell, content)?;
        if content.kind == Type::Deep && self.files.may_be_read(cell, path) {
            for name in wanted.keys() {
                self.files.check_not_read(
                    cell,
                    &path.join(names::to_path(name.trim_end_matches('/'))?),
                )?;
            }
        }
        let fill = |name: &str, content, file: &File| fill(graph, cell, name, content, file);
        let writer = Writer { root: path, hashes, overwrites: self.overwrites, fill: &fill };
        let _locked = last_written.lock();
        let (mut known, pending) = last_written.load()?;
        match pending {
            Some(pending) => writer.recover(pending, &mut known),
            None if known.is_empty() && content.kind == Type::Deep => {
                warn_of_other_files(path, &wanted)
            }
            None => {}
        }
        let written = writer.write(&wanted, &mut known, |known| {
            let pending = wanted.iter().filter(|(name, new)| known.get(*name) != Some(new));
            last_written
                .save(known, Some(pending.map(|(name, new)| (name.clone(), *new)).collect()))
        });
        last_written.save(&known, None)?;
        if let Some((metadata, known)) = known_hash().filter(|_| written.is_ok()) {
            hashes.note(
                path,
                &metadata,
                SystemTime::now(),
                Known { facts: known.facts | Known::RECORDED, ..known },
            );
        }
        written
    }

    /// Writes a cell to the file that it is read from, unless that already says the same.
    fn write_back(
        &mut self,
        graph: &Graph,
        Output { cell, path, last_written }: &mut Output,
        content: FullContent,
    ) -> Result<Written> {
        let is_joined =
            self.plan.get(cell).map(|it| it.definition.role()) == Some(Role::Structured);
        let input = self.files.inputs.get_mut(cell).expect("the mount is two-way");
        let mut written = Ok(Written::default());
        if content != input.on_disk.first.content {
            let (value, kind) = (load(graph, cell, "", content)?, input.on_disk.first.content.kind);
            let load = |member| graph.core().load(member);
            // Joining takes comments and layout away, which is no reason to take them out of the file.
            let value = match is_joined && kind.has_layout() {
                true => {
                    Document::parse(input.on_disk.value()?)?
                        .patch(&to_tree(&value, &load)?, &[Default::default()])?
                        .0
                }
                false => convert(&value, kind, &load)?,
            };
            let bytes = (kind != Type::Deep)
                .then(|| encode_like(input.on_disk.start, &value))
                .transpose()?;
            let mut wanted = match &bytes {
                Some(bytes) => listing::of_file(bytes.full_content()),
                None => folder_listing(&value)?,
            };
            // To set a file's bytes is not to take its executable bit away.
            for (name, new) in &mut wanted {
                new.is_executable |=
                    input.on_disk.listing.get(name).is_some_and(|it| it.is_executable);
            }
            let fill = |name: &str, content, file: &File| match &bytes {
                Some(bytes) => write_value(bytes, file),
                None => fill(graph, cell, name, content, file),
            };
            let writer =
                Writer { root: path, hashes: &self.files.hashes, overwrites: false, fill: &fill };
            written = writer.write(&wanted, &mut input.on_disk.listing, |_| Ok(()));
            if written.as_ref().is_ok_and(|it| it.spared.is_empty()) {
                input.on_disk.first = value.into();
            }
        }
        last_written.save(&input.on_disk.listing, None).and(written)
    }
}

pub(super) fn state_folder(graph: &Graph) -> Option<PathBuf> {
    let root: &Path = &graph.core().runner.store.folder.as_ref()?.root;
    Some(root.canonicalize().unwrap_or_else(|_| root.into()))
}

fn wanted(graph: &Graph, cell: &str, content: FullContent) -> Result<Listing> {
    match content.kind {
        Type::Deep => folder_listing(&load(graph, cell, "", content)?),
        _ => Ok(listing::of_file(content)),
    }
}

fn folder_listing(value: &Value) -> Result<Listing> {
    let manifest = Manifest::of(value)?;
    match manifest.iter().find(|(name, _)| name.is_empty() || name.ends_with('/')) {
        Some((name, _)) => {
            Err(invalid(format!("the member `{name}` cannot be a file within a folder")))
        }
        None => Ok(listing::of_folder(&manifest)),
    }
}

/// With no record of a folder, the files of a member that has gone cannot be told from the user's.
fn warn_of_other_files(root: &Path, wanted: &Listing) {
    let mut others = Vec::new();
    let _ = walk(root, &Filter::default(), |found| {
        if let Found::File { name, .. } = found {
            others.extend(Some(name).filter(|name| !wanted.contains_key(name)));
        }
        Ok(())
    });
    if let Some(first) = others.iter().min() {
        let what = "an output folder has files that are no part of it; they stay, so delete any that are out of date";
        tracing::warn!(folder = ?root, ?first, count = others.len(), "{what}");
    }
}

/// Writes the file `name` of a cell's value, which has this content.
fn fill(graph: &Graph, cell: &str, name: &str, content: FullContent, file: &File) -> Result<()> {
    match graph
        .core()
        .copy(&content.checksum, file)
        .map_err(|it| Error::system("write a file", it))?
    {
        true => Ok(()),
        false => write_value(&load(graph, cell, name, content)?, file),
    }
}

fn write_value(value: &Value, file: &File) -> Result<()> {
    stream::write(value.buffer(), file).map_err(|cause| Error::system("write a file", cause))
}

/// The bytes of a cell or of its member `name`, which are computed again if no store has them.
fn load(graph: &Graph, cell: &str, name: &str, content: FullContent) -> Result<Value> {
    graph.core().load(content).or_else(|lost| {
        let accessor = if name.is_empty() {
            cell.into()
        } else {
            format!("{cell}[{}]", serde_json::Value::from(name))
        };
        let found = graph.get(&accessor)?;
        if found.checksum() == content.checksum { Ok(found) } else { Err(lost) }
    })
}
