//! Cells that are written to files.

use std::path::{Path, PathBuf};

use ringport_wire::{Code, Error, Result};

use super::last_written::{FileChecksums, LastWritten, sums};
use super::writing::{self, Written};
use super::{GraphFile, Notice};
use crate::data::{Checksum, Content, Type, Value, canonical, invalid};
use crate::handle::Graph;
use crate::status::Role;

pub(super) struct Output {
    pub(super) cell: String,
    pub(super) path: PathBuf,
    pub(super) last_written: LastWritten,
}

impl GraphFile {
    /// Waits for each cell that has an `output`, and writes it. A [`Mount`](super::Mount) does the
    /// same for as long as it lasts.
    ///
    /// A file is left alone if it is up to date or its cell is void, and with a warning if somebody
    /// else has written it. The error is the first, and the other outputs are written in spite of it.
    pub fn write_outputs(&mut self, graph: &Graph, observer: impl Fn(Notice<'_>)) -> Result<()> {
        let mut outcome = Ok(());
        for mut output in self.outputs(graph) {
            let written = match graph.get(&output.cell) {
                Ok(value) => self.write(graph, &mut output, &value, &observer),
                Err(error) if error.code() == Code::Void => Ok(None),
                Err(error) => Err(error),
            };
            let warn = |warning: Option<Error>| {
                if let Some(warning) = &warning {
                    observer(Notice::Trouble(warning));
                }
            };
            outcome = outcome.and(written.map(warn));
        }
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

    /// Writes `value` to `output`. Returns a warning if a file was left alone as somebody else's.
    pub(super) fn write(
        &mut self,
        graph: &Graph,
        output: &mut Output,
        value: &Value,
        observer: &dyn Fn(Notice<'_>),
    ) -> Result<Option<Error>> {
        let written = match self.files.is_two_way(&output.cell) {
            true => self.write_back(graph, output, value),
            false => output.last_written.load().and_then(|mut known| {
                let load = |name: &str, sum| member(graph, &output.cell, value, name, sum);
                let written = writing::write(&output.path, &wanted(value)?, &mut known, load);
                output.last_written.save(&known).and(written)
            }),
        };
        let Output { cell, path, .. } = output;
        let written = written.map_err(|error| error.context(format!("the output of `{cell}`")))?;
        if written.has_changed {
            observer(Notice::Wrote { cell, path: self.files.shorten(path) });
        }
        Ok(written.spared.first().map(|path| {
            let others = match written.spared.len() - 1 {
                0 => String::new(),
                others => format!(" (and {others} more)"),
            };
            let message = format!(
                "`{}`{others} is not as ringport last left it, so `{cell}` was not written there; \
                 move or delete the file to have it written",
                path.display()
            );
            Error::new(Code::Conflict, message)
        }))
    }

    /// Writes a cell to the file that it is read from, unless that already says the same.
    fn write_back(&mut self, graph: &Graph, output: &mut Output, value: &Value) -> Result<Written> {
        let cell = &*output.cell;
        let is_joined =
            self.plan.get(cell).map(|it| it.definition.role()) == Some(Role::Structured);
        let input = self.files.inputs.get_mut(cell).expect("the mount is two-way");
        let value = value.convert(input.on_disk.kind())?;
        // Joining takes comments and layout away, which is no reason to take them out of the file.
        let meaning = |value: &Value| value.convert(Type::Json).and_then(canonical).ok();
        let mut written = Ok(Written::default());
        if value != input.on_disk
            && !(is_joined
                && value.kind().has_layout()
                && meaning(&value) == meaning(&input.on_disk))
        {
            let load = |name: &str, sum| member(graph, cell, &value, name, sum);
            written = writing::write(&output.path, &wanted(&value)?, &mut input.sums, load);
            if written.as_ref().is_ok_and(|it| it.spared.is_empty()) {
                input.on_disk = value;
            }
        }
        output.last_written.save(&input.sums).and(written)
    }
}

pub(super) fn state_folder(graph: &Graph) -> Option<PathBuf> {
    let root: &Path = &graph.core().runner.store.folder.as_ref()?.root;
    Some(root.canonicalize().unwrap_or_else(|_| root.into()))
}

fn wanted(value: &Value) -> Result<FileChecksums> {
    let sums = sums(value)?;
    if value.kind() == Type::Deep && sums.contains_key("") {
        return Err(invalid("a member with no name cannot be a file"));
    }
    Ok(sums)
}

/// The bytes of one file of `value`, which are computed again if no store has them.
fn member(
    graph: &Graph,
    cell: &str,
    value: &Value,
    name: &str,
    checksum: Checksum,
) -> Result<Value> {
    if name.is_empty() {
        return Ok(value.clone());
    }
    graph.core().load(Content { kind: Type::Bytes, checksum }).or_else(|lost| {
        let found = graph.get(&format!("{cell}[{}]", serde_json::Value::from(name)))?;
        if found.checksum() == checksum { Ok(found) } else { Err(lost) }
    })
}
