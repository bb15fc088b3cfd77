//! The files that a graph file names, and reading them as values.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Bound::{Included, Unbounded};
use std::path::{Component, Path, PathBuf};

use ringport_common::text_file;
use ringport_wire::{Code, Error, Result};

use super::last_written::{FileChecksums, sums};
use crate::data::{Type, Value, invalid};
use crate::shell::files;

const TEXT_EXTENSIONS: &str = "c cfg conf cpp css csv h html ini js jsonl log md ndjson py r rs rst \
    sh sql svg tex toml ts tsv txt xml";

/// The files that a graph file reads and writes. Every path is absolute.
#[derive(Clone, Default)]
pub(super) struct Files {
    pub(super) folder: PathBuf,
    pub(super) graph_file: PathBuf,
    /// The graph file, and the scripts, schemas and constants that are a part of it.
    pub(super) parts: BTreeSet<PathBuf>,
    /// The input files, by the name of their cell.
    pub(super) inputs: BTreeMap<String, InputFile>,
    /// The cell that is written to each output path.
    pub(super) outputs: BTreeMap<PathBuf, String>,
    /// The paths that are read, as the graph file spells them. They are not resolved, since a
    /// symbolic link may lead elsewhere later.
    pub(super) input_spellings: Vec<PathBuf>,
    /// The paths that are written, as the graph file spells them.
    pub(super) output_spellings: Vec<PathBuf>,
    /// Each path that is read, and the cells whose file it is.
    readers: BTreeMap<PathBuf, Vec<String>>,
    /// While the graph file is read again, the inputs that it had.
    old: BTreeMap<String, InputFile>,
}

/// The file or folder of a cell.
#[derive(Clone)]
pub(super) struct InputFile {
    pub(super) path: PathBuf,
    /// The type that the graph file gives it.
    kind: Option<Type>,
    /// The value as the user last saved it.
    pub(super) value: Value,
    /// The value as it was last read or written.
    pub(super) on_disk: Value,
    /// The checksums of the bytes on disk when they were last read or written.
    pub(super) sums: FileChecksums,
}

impl InputFile {
    fn of(path: &Path, kind: Option<Type>, raw: Value, sums: FileChecksums) -> Result<Self> {
        let value = interpret(path, raw, kind)?;
        Ok(Self { path: path.into(), kind, on_disk: value.clone(), value, sums })
    }

    /// Reads the file again. Returns `None` if it is as it was last read or written.
    pub(super) fn reread(&self) -> Result<Option<Self>> {
        let raw = read_raw(&self.path)?;
        let sums = sums(&raw)?;
        (sums != self.sums).then(|| Self::of(&self.path, self.kind, raw, sums)).transpose()
    }
}

impl Files {
    pub(super) fn beside(graph_file: &Path) -> io::Result<Self> {
        let file = std::path::absolute(graph_file)?;
        let folder = file.parent().unwrap_or(&file).canonicalize()?;
        let graph_file = folder.join(file.file_name().unwrap_or_default());
        Ok(Self { folder, graph_file, ..Self::default() }.renewed())
    }

    /// A fresh set for reading the graph file again, which reuses the inputs that are unchanged.
    pub(super) fn renewed(&self) -> Self {
        let (folder, graph_file) = (self.folder.clone(), self.graph_file.clone());
        let (parts, readers) = ([graph_file.clone()].into(), [(graph_file.clone(), vec![])].into());
        let (input_spellings, old) = (vec![graph_file.clone()], self.inputs.clone());
        Self { folder, graph_file, parts, input_spellings, readers, old, ..Self::default() }
    }

    pub(super) fn forget_old(&mut self) {
        self.old.clear();
    }

    /// Every path that is read or written.
    pub(super) fn paths(&self) -> impl Iterator<Item = PathBuf> {
        self.readers.keys().chain(self.outputs.keys()).cloned()
    }

    pub(super) fn cells_reading(&self, path: &Path) -> Vec<String> {
        self.readers.get(path).cloned().unwrap_or_default()
    }

    pub(super) fn is_two_way(&self, cell: &str) -> bool {
        self.inputs.get(cell).is_some_and(|input| self.outputs.contains_key(&input.path))
    }

    /// `path` as the graph file would have it.
    pub(super) fn shorten<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.folder).unwrap_or(path)
    }

    /// The value of a file that is not a cell.
    pub(super) fn part(&mut self, path: &str, kind: Option<Type>) -> Result<Value> {
        let path = self.source(path, None)?;
        self.parts.insert(path.clone());
        interpret(&path, read_raw(&path)?, kind)
    }

    /// The value of the file of `cell`.
    pub(super) fn cell(&mut self, cell: &str, path: &str, kind: Option<Type>) -> Result<Value> {
        let path = self.source(path, Some(cell))?;
        let input = match self.old.remove(cell) {
            Some(old) if old.path == path && old.kind == kind => old,
            _ => read_raw(&path)
                .and_then(|raw| InputFile::of(&path, kind, raw.clone(), sums(&raw)?))?,
        };
        let value = input.value.clone();
        self.inputs.insert(cell.into(), input);
        Ok(value)
    }

    /// Notes that `cell` is written to `path`. Call it after all the inputs have been noted.
    pub(super) fn output(&mut self, cell: &str, path: &str) -> Result<()> {
        let (written, path) = (path, self.resolve(path));
        if let Some((_, other)) = overlapping(&self.outputs, &path).next() {
            return Err(invalid(format!("`{written}` overlaps the output of `{other}`")));
        }
        let is_own = |(input, cells): &(&PathBuf, &Vec<String>)| {
            **input == path && cells[..] == [cell] && !self.parts.contains(&path)
        };
        if let Some((input, _)) = overlapping(&self.readers, &path).find(|it| !is_own(it)) {
            return Err(invalid(format!(
                "the output `{written}` would change `{}`, which the graph reads; write it \
                 elsewhere, and use `from` to pass a value on",
                self.shorten(input).display()
            )));
        }
        self.output_spellings.push(self.folder.join(written));
        self.outputs.insert(path, cell.into());
        Ok(())
    }

    /// Notes that the path `written` is read, by `cell` if it is a cell's file, and resolves it.
    fn source(&mut self, written: &str, cell: Option<&str>) -> Result<PathBuf> {
        let path = self.resolve(written);
        if self.folder.starts_with(&path) {
            return Err(invalid(format!(
                "the folder `{written}` holds the graph file and its state; give the inputs a \
                 folder of their own"
            )));
        }
        self.input_spellings.push(self.folder.join(written));
        self.readers.entry(path.clone()).or_default().extend(cell.map(String::from));
        Ok(path)
    }

    /// Makes `path` absolute, with no `.` or `..`. A `..` after a symbolic link goes to the parent
    /// of the link's target, as it does for the system.
    fn resolve(&self, path: &str) -> PathBuf {
        let mut resolved = self.folder.clone();
        for component in Path::new(path).components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir => {
                    resolved = resolved.canonicalize().unwrap_or(resolved);
                    resolved.pop();
                }
                other => resolved.push(other),
            }
        }
        resolved
    }
}

/// The entries at `path`, above it and below it.
pub(super) fn overlapping<'a, T>(
    paths: &'a BTreeMap<PathBuf, T>,
    path: &'a Path,
) -> impl Iterator<Item = (&'a PathBuf, &'a T)> {
    let above = path.ancestors().skip(1).filter_map(|above| paths.get_key_value(above));
    let from_here = paths.range::<Path, _>((Included(path), Unbounded));
    above.chain(from_here.take_while(move |(below, _)| below.starts_with(path)))
}

/// A file as bytes, or a folder as a deep value of bytes.
fn read_raw(path: &Path) -> Result<Value> {
    files::read(path)?.ok_or_else(|| {
        let cure = "a path is relative to the graph file";
        Error::new(Code::NotFound, format!("there is no file `{}`; {cure}", path.display()))
    })
}

/// What was read from `path`, as `kind` or as the type that its extension suggests.
fn interpret(path: &Path, raw: Value, kind: Option<Type>) -> Result<Value> {
    let is_folder = raw.kind() == Type::Deep;
    let value = match kind.unwrap_or_else(|| if is_folder { Type::Deep } else { kind_of(path) }) {
        kind if kind == raw.kind() => Ok(raw),
        kind if is_folder => Err(invalid(format!("a folder is of type deep, not {kind}"))),
        Type::Deep => Err(invalid("only a folder is of type deep")),
        kind => text_file::decode(raw.as_bytes())
            .ok_or_else(|| {
                let complaint = text_file::decode_error(raw.as_bytes());
                invalid(format!(r#"{complaint}, or write type = "bytes""#))
            })
            .and_then(|text| Value::text(text).convert(kind)),
    };
    value.map_err(|error| error.context(format!("`{}`", path.display())))
}

fn kind_of(path: &Path) -> Type {
    match &*path.extension().unwrap_or_default().to_string_lossy().to_lowercase() {
        "json" => Type::Json,
        "yaml" | "yml" => Type::Yaml,
        other if TEXT_EXTENSIONS.split(' ').any(|known| known == other) => Type::Text,
        _ => Type::Bytes,
    }
}
