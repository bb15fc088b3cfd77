//! Descriptions of cells and their code, before they are part of a graph.

mod cell;
mod definition;
mod each;
mod input;
mod macros;
mod reactor;
mod transformer;
mod variables;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use ringport_wire::{Code, Error, Result};

pub use self::cell::{Cell, Structured};
pub(super) use self::definition::{
    Definition, Expansion, Initial, Reaction, Structure, Transformation,
};
pub(super) use self::each::SCRIPT_IMPORT;
pub use self::input::Input;
pub(super) use self::input::{Line, Source, Wire};
pub use self::macros::Macro;
pub use self::reactor::{React, Reactor, Update};
pub use self::transformer::{Script, Transformer};
pub(super) use self::variables::check_work;
use super::data::{check_name, invalid};
use super::disk::SourceFile;
use super::limits::MAX_CELLS;

pub(super) type Name = Arc<str>;
pub(super) type ByName<V> = HashMap<Name, V, foldhash::fast::RandomState>;

/// Anything that has a name in a graph. A [`Cell`], [`Structured`], [`Transformer`], [`Reactor`]
/// or [`Macro`] converts into one.
#[derive(Clone)]
pub struct Item(Result<Definition>);

/// Named items, in any order, that [`Graph::apply`](super::Graph::apply) takes all at once.
///
/// ```
/// use ringport_graph::{Cell, Graph, Plan};
///
/// let mut plan = Plan::new();
/// plan.add("copy", Cell::reading("n"))?.add("n", Cell::with(1))?;
/// let graph = Graph::new();
/// graph.apply(plan)?;
/// assert_eq!(graph.get("copy")?, 1.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Plan {
    pub(super) items: Vec<Planned>,
    /// The index in `items` of each name.
    pub(super) indices: ByName<usize>,
    /// The name of the file that the plan came from, for messages.
    pub(super) file: Option<String>,
}

/// One item of a plan.
#[derive(Clone)]
pub(super) struct Planned {
    pub(super) name: Name,
    pub(super) definition: Definition,
    pub(super) line: Line,
    /// The files that have those bytes of its first value and its constants which it does not hold.
    pub(super) sources: Vec<Arc<SourceFile>>,
}

impl Planned {
    pub(super) fn new(name: Name, definition: Definition) -> Self {
        Self { name, definition, line: Line::default(), sources: Vec::new() }
    }
}

impl Plan {
    /// A plan with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `item`, whose value will be the cell `name`: letters, digits, `_` and `-`.
    pub fn add(&mut self, name: &str, item: impl Into<Item>) -> Result<&mut Self> {
        self.add_at(name, item.into(), Line::default())
    }

    pub(super) fn add_at(&mut self, name: &str, item: Item, line: Line) -> Result<&mut Self> {
        let checked = check_name(name)
            .and_then(|()| item.0.map_err(|error| error.context(format!("`{name}`"))));
        checked
            .and_then(|definition| {
                self.insert(Planned { line, ..Planned::new(name.into(), definition) })
            })
            .map_err(|error| self.locate(line, error))?;
        Ok(self)
    }

    pub(super) fn insert(&mut self, item: Planned) -> Result<()> {
        if self.indices.contains_key(&item.name) {
            return Err(invalid(format!("the name `{}` is used twice", item.name)));
        }
        check_size(self.items.len() + 1)?;
        self.indices.insert(Arc::clone(&item.name), self.items.len());
        self.items.push(item);
        Ok(())
    }

    pub(super) fn reserve(&mut self, items: usize) {
        self.items.reserve(items);
        self.indices.reserve(items);
    }

    pub(super) fn get(&self, name: &str) -> Option<&Planned> {
        self.indices.get(name).map(|&index| &self.items[index])
    }

    /// Says where in its file the mistake is, if the plan came from one.
    pub(super) fn locate(&self, line: Line, error: Error) -> Error {
        match (&self.file, line.0) {
            (Some(file), 1..) => error.context(format!("{file}, line {}", line.0)),
            _ => error,
        }
    }

    /// Puts `scope/` before every name and every accessor, which makes the plan that macro's
    /// subgraph.
    pub(super) fn enter(&mut self, scope: &str) {
        let inside = |name: &str| Name::from(format!("{scope}/{name}"));
        self.indices.clear();
        for (index, item) in self.items.iter_mut().enumerate() {
            item.name = inside(&item.name);
            self.indices.insert(Arc::clone(&item.name), index);
            for wire in item.definition.wires_mut() {
                if let Source::Cell(cell, _) | Source::Member(cell, _) = &mut wire.source {
                    *cell = inside(cell);
                }
            }
        }
    }
}

pub(super) fn check_size(cells: usize) -> Result<()> {
    if cells > MAX_CELLS {
        return Err(Error::new(Code::TooLarge, format!("a graph has at most {MAX_CELLS} cells")));
    }
    Ok(())
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.items.iter().map(|item| &item.name)).finish()
    }
}

impl fmt::Debug for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Item").field(&self.0.as_ref().map(Definition::role)).finish()
    }
}
