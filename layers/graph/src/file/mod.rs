//! A graph as a TOML file, and the files that it reads and writes. `docs/graph-file.md` has its keys.

mod changes;
mod following;
mod inputs;
mod items;
mod last_written;
mod mount;
mod outputs;
mod overrides;
mod reader;
mod syntax;
mod writing;

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use ringport_common::text_file;
use ringport_wire::{Error, Result};

use self::inputs::Files;
pub use self::mount::{Mount, Notice};
use self::overrides::Override;
use super::data::invalid;
use super::limits::MAX_GRAPH_FILE;
use super::plan::{Definition, Plan};

/// A graph file, and the input files that it names, as they were when it was read.
///
/// ```
/// use ringport_graph::{Graph, GraphFile};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("graph.toml");
/// std::fs::write(&path, r#"
///     cells.n.value = 3
///     transformers.twice = { inputs = ["n"], shell = "echo $((2 * n)) > RESULT", type = "int" }
/// "#)?;
/// let mut file = GraphFile::read(&path)?;
/// file.set("n", "21")?;
/// let graph = Graph::new();
/// graph.apply(file.plan())?;
/// assert_eq!(graph.get("twice")?, 42.into());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct GraphFile {
    /// The path as the user gave it, for messages.
    path: PathBuf,
    plan: Plan,
    files: Files,
    overrides: Vec<Override>,
}

impl GraphFile {
    /// Reads the file at `path` and its input files. A mistake is named with its line.
    ///
    /// So are a cycle and an accessor to no cell, but only when a graph is given the plan.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut files = Files::beside(path).map_err(|cause| {
            Error::system(format_args!("read the graph file `{}`", path.display()), cause)
        })?;
        let plan = parse(path, path, &mut files)?;
        Ok(Self { path: path.into(), plan, files, overrides: Vec::new() })
    }

    /// The items of the file, for [`Graph::apply`](super::Graph::apply).
    pub fn plan(&self) -> Plan {
        self.plan.clone()
    }

    /// The graph file, and then each file or folder that was read with it. The paths are absolute.
    pub fn input_paths(&self) -> impl Iterator<Item = &Path> {
        self.files.input_spellings.iter().map(PathBuf::as_path)
    }

    /// The absolute path of each `output`.
    pub fn output_paths(&self) -> impl Iterator<Item = &Path> {
        self.files.output_spellings.iter().map(PathBuf::as_path)
    }

    /// Changes what a cell, or a path in it, starts with, so that no job ever sees the old value.
    ///
    /// For a whole cell `text` is parsed as its type. At a path it is JSON if it parses as that,
    /// and otherwise a string.
    pub fn set(&mut self, accessor: &str, text: &str) -> Result<()> {
        let entry = Override { accessor: accessor.into(), text: text.into() };
        entry.apply(&mut self.plan)?;
        self.overrides.push(entry);
        Ok(())
    }

    /// The file as it is now, and the paths that it was found to name, even if it has a mistake.
    ///
    /// An input is not read again if its cell still asks the same of it.
    fn reread(&self) -> (Result<Self>, BTreeSet<PathBuf>) {
        let mut files = self.files.renewed();
        let plan = parse(&self.files.graph_file, &self.path, &mut files);
        files.forget_old();
        let named = files.paths().collect();
        let file = plan.and_then(|mut plan| {
            // Taking an emptied file at its word would lose every value that has been set.
            if plan.items.is_empty() && !self.plan.items.is_empty() {
                return Err(invalid(format!("`{}` has no items", self.path.display())));
            }
            self.overrides.iter().try_for_each(|entry| entry.apply(&mut plan))?;
            Ok(Self { path: self.path.clone(), plan, files, overrides: self.overrides.clone() })
        });
        (file, named)
    }

    fn has_same_graph(&self, other: &Self) -> bool {
        let (mine, theirs) = (&self.plan, &other.plan);
        mine.items.len() == theirs.items.len()
            && self.files.outputs == other.files.outputs
            && (mine.items.iter()).all(|item| {
                theirs.get(&item.name).is_some_and(|it| it.definition == item.definition)
            })
    }

    /// Reads the file of `cell` again. Returns `None` if the file is unchanged, and otherwise
    /// whether the cell's first value is still the same.
    fn refresh(&mut self, cell: &str) -> Result<Option<bool>> {
        let Some(input) = self.files.inputs[cell].reread()? else { return Ok(None) };
        let index = self.plan.indices[cell];
        let mut item = self.plan.items[index].clone();
        let value = match &item.definition {
            Definition::Structured(joined) => input.value.convert(joined.kind)?,
            _ => input.value.clone(),
        };
        item.definition.start_with(value);
        // In a two-way file an override has been written already, and this edit is newer.
        if self.files.is_two_way(cell) {
            self.overrides.retain(|entry| !entry.is_for(cell));
        }
        let mut plan = Plan::new();
        plan.insert(item)?;
        self.overrides
            .iter()
            .filter(|it| it.is_for(cell))
            .try_for_each(|it| it.apply(&mut plan))?;
        let item = plan.items.remove(0);
        let is_as_first = item.definition == self.plan.items[index].definition;
        self.plan.items[index] = item;
        self.files.inputs.insert(cell.into(), input);
        Ok(Some(is_as_first))
    }
}

/// The plan in the file at `path`, which messages call `name`.
fn parse(path: &Path, name: &Path, files: &mut Files) -> Result<Plan> {
    let text = text_file::read(path, "graph file", MAX_GRAPH_FILE).map_err(crate::data::invalid)?;
    items::parse(&text, format!("`{}`", name.display()), Some(files))
}

impl fmt::Debug for GraphFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut debug = f.debug_struct("GraphFile");
        debug.field("path", &self.path).field("folder", &self.files.folder).finish_non_exhaustive()
    }
}
