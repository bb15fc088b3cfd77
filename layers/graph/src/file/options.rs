//! How a graph file is read.

use std::path::{Path, PathBuf};

use ringport_wire::{Error, Result};

use super::GraphFile;
use super::inputs::Files;

/// Made by [`GraphFile::options`].
///
/// ```
/// use ringport_graph::{Graph, GraphFile};
///
/// # let folder = tempfile::tempdir()?;
/// # let (path, state) = (folder.path().join("graph.toml"), folder.path().join("state"));
/// std::fs::write(&path, "cells = { a.value = 1, b.from = 'a', c.file = 'absent' }")?;
/// let file = GraphFile::options().folder(&state).only("b").read(&path)?;
/// let graph = Graph::builder().folder(&state).open()?;
/// graph.apply(file.plan())?;
/// assert_eq!(graph.stats().cells, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct GraphFileOptions {
    folder: Option<PathBuf>,
    only: Vec<String>,
    overwrites: bool,
}

impl GraphFileOptions {
    /// Keeps the checksums of inputs and outputs in the graph's
    /// [folder](crate::GraphBuilder::folder), so that a file is not read again until it changes or a
    /// job needs it.
    pub fn folder(self, path: impl Into<PathBuf>) -> Self {
        Self { folder: Some(path.into()), ..self }
    }

    /// Takes only the cell of `accessor` and what that depends on, with their files and outputs. It
    /// may be repeated.
    pub fn only(mut self, accessor: &str) -> Self {
        self.only.push(accessor.split(['.', '[', '/']).next().unwrap_or(accessor).into());
        self
    }

    /// Writes an output even over a file that somebody else wrote. A two-way file is still spared.
    pub fn overwrite(self, overwrites: bool) -> Self {
        Self { overwrites, ..self }
    }

    /// As [`GraphFile::read`].
    pub fn read(self, path: impl AsRef<Path>) -> Result<GraphFile> {
        let path = path.as_ref();
        let mut files = Files::beside(path, self.folder.as_deref()).map_err(|cause| {
            Error::system(format_args!("read the graph file `{}`", path.display()), cause)
        })?;
        let plan = super::parse(path, path, &mut files, &self.only)?;
        let Self { only, overwrites, .. } = self;
        Ok(GraphFile { path: path.into(), plan, files, overrides: Vec::new(), only, overwrites })
    }
}
