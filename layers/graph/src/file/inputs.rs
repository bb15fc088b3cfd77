//! The files that a graph file names.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Bound::{Included, Unbounded};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use ringport_wire::Result;

use super::hashes::Hashes;
use super::reading::{Contents, InputReader, Request, load};
use crate::data::{Type, Value, invalid};
use crate::disk::{Filter, SourceFile, hold, names};
use crate::plan::Initial;

/// The files that a graph file reads and writes. Every path is absolute.
#[derive(Clone)]
pub(super) struct Files {
    pub(super) folder: PathBuf,
    pub(super) graph_file: PathBuf,
    /// What the graph file says.
    pub(super) text: Arc<str>,
    /// The graph file, and the scripts, schemas and constants that are a part of it.
    pub(super) parts: BTreeSet<PathBuf>,
    /// Those files, by where the graph file names them.
    pub(super) constants: BTreeMap<usize, Part>,
    /// The input files, by the name of their cell.
    pub(super) inputs: BTreeMap<String, InputFile>,
    /// The cell that is written to each output path.
    pub(super) outputs: BTreeMap<PathBuf, String>,
    /// The paths that are read, as the graph file spells them. They are not resolved, since a
    /// symbolic link may lead elsewhere later.
    pub(super) input_spellings: Vec<PathBuf>,
    /// The paths that are written, as the graph file spells them.
    pub(super) output_spellings: Vec<PathBuf>,
    pub(super) hashes: Hashes,
    /// The source files of the item that is being read.
    pub(super) new_sources: Vec<Arc<SourceFile>>,
    reader: InputReader,
    /// Each path that is read, and who reads it.
    readers: BTreeMap<PathBuf, Vec<PathReader>>,
    /// While the graph file is read again, the inputs that it had.
    old: BTreeMap<String, InputFile>,
}

/// One use of a path that is read.
#[derive(Clone)]
struct PathReader {
    /// `None` for a part of the graph file.
    cell: Option<String>,
    filter: Filter,
}

/// A file that is a part of the graph file.
#[derive(Clone)]
pub(super) struct Part {
    pub(super) path: PathBuf,
    pub(super) contents: Contents,
}

/// The file or folder of a cell.
#[derive(Clone)]
pub(super) struct InputFile {
    pub(super) request: Request,
    /// What it had when it was last read or written.
    pub(super) on_disk: Contents,
    /// The value as the user last saved it.
    pub(super) saved: Initial,
}

impl InputFile {
    fn new(request: Request, on_disk: Contents) -> Self {
        Self { request, saved: on_disk.first.clone(), on_disk }
    }

    /// The value that the user last saved, which is read now if it has not been.
    pub(super) fn saved_value(&self) -> Result<Value> {
        self.saved.value.clone().map_or_else(|| load(&self.on_disk.sources, self.saved.content), Ok)
    }

    /// Reads the file again. Returns `None` if it is as it was last read or written.
    pub(super) fn reread(&self, hashes: &Hashes) -> Result<Option<Self>> {
        let now = InputReader::new(hashes).read(&self.request)?;
        Ok((now.listing != self.on_disk.listing).then(|| Self::new(self.request.clone(), now)))
    }
}

impl Files {
    /// `state` is the folder that keeps the checksums of files.
    pub(super) fn beside(graph_file: &Path, state: Option<&Path>) -> io::Result<Self> {
        let file = std::path::absolute(graph_file)?;
        let folder = file.parent().unwrap_or(&file).canonicalize()?;
        let graph_file = folder.join(file.file_name().unwrap_or_default());
        let state = state.map(std::path::absolute).transpose()?;
        let hashes = state.map(|state| Hashes::load(&state, &graph_file)).unwrap_or_default();
        Ok(Self::new(folder, graph_file, hashes, BTreeMap::new()))
    }

    /// A fresh set for reading the graph file again, which reuses the inputs that are unchanged.
    pub(super) fn renewed(&self) -> Self {
        Self::new(
            self.folder.clone(),
            self.graph_file.clone(),
            self.hashes.clone(),
            self.inputs.clone(),
        )
    }

    fn new(
        folder: PathBuf,
        graph_file: PathBuf,
        hashes: Hashes,
        old: BTreeMap<String, InputFile>,
    ) -> Self {
        let (text, constants, inputs, outputs, output_spellings, new_sources) = Default::default();
        Self {
            parts: [graph_file.clone()].into(),
            readers: [(
                graph_file.clone(),
                vec![PathReader { cell: None, filter: Filter::default() }],
            )]
            .into(),
            input_spellings: vec![graph_file.clone()],
            reader: InputReader::new(&hashes),
            folder,
            graph_file,
            text,
            constants,
            inputs,
            outputs,
            output_spellings,
            hashes,
            new_sources,
            old,
        }
    }

    pub(super) fn forget_old(&mut self) {
        self.old.clear();
    }

    /// Every path that is read or written, with the filters of those who look below it.
    pub(super) fn paths(&self) -> BTreeMap<PathBuf, Vec<Filter>> {
        let written = self.outputs.keys().map(|path| (path.clone(), vec![Filter::default()]));
        let read = self
            .readers
            .iter()
            .map(|(path, all)| (path.clone(), all.iter().map(|it| it.filter.clone()).collect()));
        written.chain(read).collect()
    }

    pub(super) fn cells_reading(&self, path: &Path) -> Vec<String> {
        self.readers.get(path).into_iter().flatten().filter_map(|it| it.cell.clone()).collect()
    }

    pub(super) fn is_two_way(&self, cell: &str) -> bool {
        self.inputs.get(cell).is_some_and(|input| self.outputs.contains_key(&input.request.path))
    }

    /// The input that a change at `path` would change, other than the file of `cell` itself.
    /// With `is_file`, nothing is to be below `path`.
    pub(super) fn input_affected_by<'a>(
        &'a self,
        path: &'a Path,
        cell: Option<&str>,
        is_file: bool,
    ) -> Option<&'a Path> {
        let is_affected = |input: &Path, reader: &PathReader| match path.strip_prefix(input) {
            Ok(below) if below.as_os_str().is_empty() => {
                cell.is_none() || reader.cell.as_deref() != cell
            }
            Ok(below) if is_file => reader.filter.takes_file(&names::from_file(below.as_os_str())),
            Ok(below) => !reader.filter.excludes_all_of(&names::from_file(below.as_os_str())),
            Err(_) => true,
        };
        let mut inputs = overlapping(&self.readers, path);
        inputs.find(|(input, all)| all.iter().any(|it| is_affected(input, it))).map(|it| &**it.0)
    }

    /// `path` as the graph file would have it.
    pub(super) fn shorten<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.folder).unwrap_or(path)
    }

    /// The contents of a file that is not a cell, which the graph file names at `offset`.
    pub(super) fn part(
        &mut self,
        offset: usize,
        path: &str,
        kind: Option<Type>,
        filter: Filter,
    ) -> Result<&Contents> {
        let request = self.request(path, None, kind, filter)?;
        self.parts.insert(request.path.clone());
        let contents = self.reader.read(&request)?;
        self.new_sources.extend_from_slice(&contents.sources);
        Ok(&self.constants.entry(offset).or_insert(Part { path: request.path, contents }).contents)
    }

    /// The value of the file of `cell`. With `is_whole`, it has its bytes.
    pub(super) fn cell(
        &mut self,
        cell: &str,
        path: &str,
        kind: Option<Type>,
        filter: Filter,
        is_whole: bool,
    ) -> Result<Initial> {
        let request = self.request(path, Some(cell), kind, filter)?;
        let input = match self.old.remove(cell) {
            Some(old) if old.request == request => old,
            _ => self.reader.read(&request).map(|contents| InputFile::new(request, contents))?,
        };
        self.new_sources.extend_from_slice(&input.on_disk.sources);
        let first = if is_whole { input.saved_value()?.into() } else { input.saved.clone() };
        self.inputs.insert(cell.into(), input);
        Ok(first)
    }

    /// Notes that `cell` is written to `path`. Call it after all the inputs have been noted.
    pub(super) fn output(&mut self, cell: &str, path: &str) -> Result<()> {
        let (written, path) = (path, self.resolve(path));
        if let Some((_, other)) = overlapping(&self.outputs, &path).next() {
            return Err(invalid(format!("`{written}` overlaps the output of `{other}`")));
        }
        self.check_not_read(cell, &path)?;
        // After a write back, the file no longer has the bytes that its cell started with.
        if let Some(input) = self.inputs.get(cell).filter(|input| input.request.path == path) {
            hold(&input.on_disk.sources);
        }
        self.output_spellings.push(self.folder.join(written));
        self.outputs.insert(path, cell.into());
        Ok(())
    }

    /// Refuses a file that `cell` would write and the graph would read.
    pub(super) fn check_not_read(&self, cell: &str, path: &Path) -> Result<()> {
        let Some(input) = self.input_affected_by(path, Some(cell), true) else { return Ok(()) };
        let input = Some(self.shorten(input)).filter(|it| !it.as_os_str().is_empty());
        Err(invalid(format!(
            "the output `{}` would change `{}`, which the graph reads; write it elsewhere or \
             `exclude` it, and use `from` to pass a value on",
            self.shorten(path).display(),
            input.unwrap_or(".".as_ref()).display()
        )))
    }

    /// Whether `path` is within an input folder, so that what is written below it must be checked.
    pub(super) fn may_be_read(&self, cell: &str, path: &Path) -> bool {
        self.input_affected_by(path, Some(cell), false).is_some()
    }

    /// Notes that the path `written` is read, by `cell` if it is a cell's file, and resolves it.
    pub(super) fn request(
        &mut self,
        written: &str,
        cell: Option<&str>,
        kind: Option<Type>,
        mut filter: Filter,
    ) -> Result<Request> {
        let path = self.resolve(written);
        if path.as_os_str().len() <= self.folder.as_os_str().len() && self.folder.starts_with(&path)
        {
            if filter.is_empty() {
                return Err(invalid(format!(
                    "the folder `{written}` holds the graph file and its state; give the inputs a \
                     folder of their own, or choose them with `include`"
                )));
            }
            filter.exclude(".ringport/")?;
        }
        self.input_spellings.push(self.folder.join(written));
        let reader = PathReader { cell: cell.map(String::from), filter: filter.clone() };
        self.readers.entry(path.clone()).or_default().push(reader);
        Ok(Request { path, kind, filter })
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
