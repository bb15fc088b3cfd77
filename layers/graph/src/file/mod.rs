//! A graph as a TOML file, and the files that it reads and writes. `docs/graph-file.md` has its keys.

mod changes;
mod export;
mod following;
mod hashes;
mod inputs;
mod items;
mod last_written;
mod listing;
mod mount;
mod options;
mod outputs;
mod overrides;
mod reader;
mod reading;
mod selection;
mod syntax;
mod writing;

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ringport_common::text_file;
use ringport_wire::Result;

use self::inputs::Files;
pub use self::mount::{Mount, Notice};
pub use self::options::GraphFileOptions;
use self::overrides::Override;
use super::data::{convert, invalid};
use super::disk::{self, Filter};
use super::limits::MAX_GRAPH_FILE;
use super::plan::{Definition, Plan};

/// A graph file, and the input files that it names, as they were when it was read.
///
/// Up to 32 MiB of the inputs are kept in memory. The rest are read when a job needs them, and a
/// cell whose file has changed by then is void.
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
    /// The cells that are wanted, or none if all are.
    only: Vec<String>,
    overwrites: bool,
}

impl GraphFile {
    /// Reads the file at `path` and its input files. A mistake is named with its line.
    ///
    /// So are a cycle and an accessor to no cell, but only when a graph is given the plan.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::options().read(path)
    }

    /// For reading only some cells, or with other settings.
    pub fn options() -> GraphFileOptions {
        GraphFileOptions::default()
    }

    /// Reads into memory up to 32 MiB of the inputs that were known by their checksums alone, so
    /// that jobs which start later get them even if their files are edited meanwhile.
    #[doc(hidden)]
    pub fn hold_inputs(&self) {
        self.files.hashes.save();
        disk::hold(self.plan.items.iter().flat_map(|item| &item.sources));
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
    /// `text` is read as by [`Edit::set_text`](crate::Edit::set_text).
    pub fn set(&mut self, accessor: &str, text: &str) -> Result<()> {
        let entry = Override { accessor: accessor.into(), text: text.into() };
        entry.apply(&mut self.plan)?;
        self.overrides.push(entry);
        Ok(())
    }

    /// The file as it is now, and the paths that it was found to name, even if it has a mistake.
    ///
    /// An input is not read again if its cell still asks the same of it.
    fn reread(&self) -> (Result<Self>, BTreeMap<PathBuf, Vec<Filter>>) {
        let mut files = self.files.renewed();
        let plan = parse(&self.files.graph_file, &self.path, &mut files, &self.only);
        files.forget_old();
        let named = files.paths();
        let file = plan.and_then(|mut plan| {
            // Taking an emptied file at its word would lose every value that has been set.
            if plan.items.is_empty() && !self.plan.items.is_empty() {
                return Err(invalid(format!("`{}` has no items", self.path.display())));
            }
            self.overrides.iter().try_for_each(|entry| entry.apply(&mut plan))?;
            let (path, overrides, only) =
                (self.path.clone(), self.overrides.clone(), self.only.clone());
            Ok(Self { path, plan, files, overrides, only, overwrites: self.overwrites })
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
        let Some(input) = self.files.inputs[cell].reread(&self.files.hashes)? else {
            return Ok(None);
        };
        let index = self.plan.indices[cell];
        let mut item = self.plan.items[index].clone();
        let first = match &item.definition {
            Definition::Structured(joined) => convert(&input.saved_value()?, joined.kind, &|it| {
                reading::load(&input.on_disk.sources, it)
            })?
            .into(),
            _ => input.saved.clone(),
        };
        item.definition.start_with(first);
        let old: HashSet<_> =
            self.files.inputs[cell].on_disk.sources.iter().map(Arc::as_ptr).collect();
        item.sources.retain(|file| !old.contains(&Arc::as_ptr(file)));
        item.sources.extend_from_slice(&input.on_disk.sources);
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
fn parse(path: &Path, name: &Path, files: &mut Files, only: &[String]) -> Result<Plan> {
    let text = text_file::read(path, "graph file", MAX_GRAPH_FILE).map_err(crate::data::invalid)?;
    let text: Arc<str> = text.into();
    files.text = Arc::clone(&text);
    items::parse(&text, format!("`{}`", name.display()), Some(files), only)
}

impl fmt::Debug for GraphFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut debug = f.debug_struct("GraphFile");
        debug.field("path", &self.path).field("folder", &self.files.folder).finish_non_exhaustive()
    }
}
