//! An item that has been checked. Two that are equal behave the same.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Plan, React, Wire};
use crate::data::{FullContent, Path, Type, Value};
use crate::operation::{Body, Identity, Operation};
use crate::status::Role;

/// What a named item of a graph is, and what it reads.
#[derive(Clone, PartialEq)]
pub(crate) enum Definition {
    Source {
        kind: Type,
        initial: Option<Box<Initial>>,
        is_writable: bool,
    },
    Copy(Wire),
    Structured(Arc<Structure>),
    Transformer(Transformation),
    Reactor(Arc<Reaction>),
    Macro(Arc<Expansion>),
    /// Inside a macro, the value of its pin with this index.
    Pin(usize),
}

/// What a plain cell starts with, or a constant.
#[derive(Clone, Debug)]
pub(crate) struct Initial {
    pub(crate) content: FullContent,
    /// The bytes, unless a store has them.
    pub(crate) value: Option<Value>,
}

impl PartialEq for Initial {
    fn eq(&self, other: &Self) -> bool {
        self.content == other.content
    }
}

impl From<Value> for Initial {
    fn from(value: Value) -> Self {
        Self { content: value.full_content(), value: Some(value) }
    }
}

/// The definition of a structured cell.
#[derive(Clone, PartialEq)]
pub(crate) struct Structure {
    pub(crate) kind: Type,
    /// The first value of the authored part, if the cell has one.
    pub(crate) authored: Option<Value>,
    /// The input at each path. No two of the paths overlap.
    pub(crate) inchannels: BTreeMap<Path, Wire>,
    /// Their paths in the order in which they are put into the cell, if that is not the map's.
    pub(crate) order: Vec<Path>,
    pub(crate) schema: Option<Wire>,
    pub(crate) is_writable: bool,
    /// Whether a deep inchannel becomes a folder within the cell.
    pub(crate) nests: bool,
}

/// The definition of a transformer. There is a wire for each pin, and then one for a script's text.
#[derive(Clone, PartialEq)]
pub(crate) struct Transformation {
    pub(crate) operation: Arc<Operation>,
    pub(crate) wires: Vec<Wire>,
}

/// A closure, which is compared by its identity.
#[derive(Clone)]
pub(crate) struct Closure<F> {
    pub(crate) identity: Identity,
    pub(crate) call: F,
}

impl<F> PartialEq for Closure<F> {
    fn eq(&self, other: &Self) -> bool {
        self.identity == other.identity
    }
}

/// Creates an instance of a reactor.
pub(super) type Maker = Arc<dyn Fn() -> Box<dyn React> + Send + Sync>;

/// The definition of a reactor.
#[derive(Clone, PartialEq)]
pub(crate) struct Reaction {
    pub(crate) make: Closure<Maker>,
    pub(crate) pins: Box<[String]>,
    pub(crate) wires: Vec<Wire>,
    /// For each pin, whether the reactor may write to it.
    pub(crate) is_edit: Vec<bool>,
}

/// The definition of a macro.
#[derive(Clone, PartialEq)]
pub(crate) struct Expansion {
    pub(crate) build: Closure<Body<Plan>>,
    /// A script that runs on the inputs first. `build` then has one pin, which is the script's
    /// result.
    pub(crate) script: Option<Transformation>,
    /// The inputs and then the imports.
    pub(crate) pins: Box<[String]>,
    pub(crate) wires: Vec<Wire>,
    /// How many of the pins are inputs.
    pub(crate) inputs: usize,
}

impl Structure {
    pub(super) fn empty(kind: Type) -> Self {
        let (authored, inchannels, order, schema) = Default::default();
        Self { kind, authored, inchannels, order, schema, is_writable: false, nests: false }
    }

    /// The inchannels that overlap `path`: one at or above it, or any number below.
    pub(crate) fn overlapping<'a, T>(
        inchannels: &'a BTreeMap<Path, T>,
        path: &'a Path,
    ) -> impl Iterator<Item = (&'a Path, &'a T)> {
        let above = inchannels.range(..path).next_back().filter(|(other, _)| other.overlaps(path));
        above
            .into_iter()
            .chain(inchannels.range(path..).take_while(|(other, _)| other.overlaps(path)))
    }
}

impl Definition {
    pub(crate) fn role(&self) -> Role {
        match self {
            Self::Source { .. } => Role::Source,
            Self::Copy(_) | Self::Pin(_) => Role::Copy,
            Self::Structured(_) => Role::Structured,
            Self::Transformer(_) => Role::Transformer,
            Self::Reactor(_) => Role::Reactor,
            Self::Macro(_) => Role::Macro,
        }
    }

    /// The type and the first content of the part of the cell that can be set, if it has one.
    pub(crate) fn authority(&self) -> Option<(Type, Option<FullContent>)> {
        match self {
            Self::Source { kind, initial, .. } => {
                Some((*kind, initial.as_ref().map(|initial| initial.content)))
            }
            Self::Structured(cell) => {
                Some((cell.kind, Some(cell.authored.as_ref()?.full_content())))
            }
            _ => None,
        }
    }

    pub(crate) fn is_writable(&self) -> bool {
        match self {
            Self::Source { is_writable, .. } => *is_writable,
            Self::Structured(cell) => cell.is_writable,
            _ => false,
        }
    }

    /// The first value of the part that can be set, with its bytes, unless they are left to a
    /// store.
    pub(crate) fn first_value(&self) -> Option<&Value> {
        match self {
            Self::Source { initial, .. } => initial.as_ref()?.value.as_ref(),
            Self::Structured(cell) => cell.authored.as_ref(),
            _ => None,
        }
    }

    /// Replaces the first value of what can be set. A structured cell needs its bytes.
    pub(crate) fn start_with(&mut self, first: Initial) {
        match self {
            Self::Source { kind, initial, .. } => {
                (*kind, *initial) = (first.content.kind, Some(Box::new(first)));
            }
            Self::Structured(cell) => Arc::make_mut(cell).authored = first.value,
            _ => unreachable!("the caller has checked its authority"),
        }
    }

    /// What the value at `path` depends on.
    pub(crate) fn wires<'a>(&'a self, path: &'a Path) -> Vec<&'a Wire> {
        match self {
            Self::Source { .. } | Self::Pin(_) => Vec::new(),
            Self::Copy(wire) => vec![wire],
            Self::Structured(cell) => {
                let inchannels =
                    Structure::overlapping(&cell.inchannels, path).map(|(_, wire)| wire);
                inchannels.chain(&cell.schema).collect()
            }
            Self::Transformer(code) => code.wires.iter().collect(),
            Self::Reactor(code) => code.wires.iter().collect(),
            Self::Macro(code) => {
                code.wires.iter().chain(code.script.iter().flat_map(|it| &it.wires)).collect()
            }
        }
    }

    pub(super) fn wires_mut(&mut self) -> Vec<&mut Wire> {
        match self {
            Self::Source { .. } | Self::Pin(_) => Vec::new(),
            Self::Copy(wire) => vec![wire],
            Self::Structured(cell) => {
                let cell = Arc::make_mut(cell);
                cell.inchannels.values_mut().chain(&mut cell.schema).collect()
            }
            Self::Transformer(code) => code.wires.iter_mut().collect(),
            Self::Reactor(code) => Arc::make_mut(code).wires.iter_mut().collect(),
            Self::Macro(code) => {
                let Expansion { wires, script, .. } = Arc::make_mut(code);
                wires.iter_mut().chain(script.iter_mut().flat_map(|it| &mut it.wires)).collect()
            }
        }
    }
}
