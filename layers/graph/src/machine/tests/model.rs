//! What a graph should hold, worked out from scratch with none of the product's code.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::code::{self, Function};
use super::random;
use super::tree::{Tree, tree};

/// The largest `.a` that the schema allows.
pub(super) const MAXIMUM: i64 = 7;

/// Steps with dots between them.
pub(super) type Place = &'static str;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Datum {
    Int(i64),
    /// An object or an array.
    Json(Tree),
    /// An object of integers.
    Deep(Tree),
}

#[derive(Clone, Debug)]
pub(super) struct Accessor(pub(super) String, pub(super) Place);

#[derive(Clone, Debug)]
pub(super) enum Spec {
    Source(Datum),
    Copy(Accessor),
    Structured {
        is_deep: bool,
        authored: Option<Datum>,
        inchannels: Vec<(Place, Accessor)>,
        has_schema: bool,
    },
    Transformer(Function, Vec<Accessor>),
    /// With the cell that it edits.
    Reactor(Vec<Accessor>, Option<Accessor>),
    /// With its input, its import, and how many levels of macros may be inside it.
    Macro(Accessor, Accessor, u8),
}

#[derive(Clone, Default)]
pub(super) struct Model {
    specs: BTreeMap<String, Spec>,
    /// What is set, unless it is void.
    given: BTreeMap<String, Datum>,
    known: RefCell<BTreeMap<(String, Place), Option<Datum>>>,
}

impl Datum {
    pub(super) fn tree(&self) -> Tree {
        match self {
            Self::Int(number) => tree!(number),
            Self::Json(tree) => tree.clone(),
            Self::Deep(tree) => tree.clone().sorted(),
        }
    }

    fn at(self, place: Place) -> Option<Self> {
        if place.is_empty() {
            return Some(self);
        }
        let part = self.tree().at(place)?.clone();
        Some(part.as_i64().map_or(Self::Json(part), Self::Int))
    }
}

impl Spec {
    pub(super) fn initial(&self) -> Option<&Datum> {
        match self {
            Self::Source(initial) => Some(initial),
            Self::Structured { authored, .. } => authored.as_ref(),
            _ => None,
        }
    }

    /// What its value at `place` depends on.
    fn accessors(&self, place: Place) -> Vec<&Accessor> {
        match self {
            Self::Source(_) => Vec::new(),
            Self::Copy(accessor) => vec![accessor],
            Self::Structured { inchannels, .. } => {
                inchannels.iter().filter(|it| overlap(it.0, place)).map(|it| &it.1).collect()
            }
            Self::Transformer(_, accessors) => accessors.iter().collect(),
            Self::Reactor(accessors, edited) => accessors.iter().chain(edited).collect(),
            Self::Macro(input, import, _) => vec![input, import],
        }
    }
}

impl Model {
    pub(super) fn specs(&self) -> &BTreeMap<String, Spec> {
        &self.specs
    }

    pub(super) fn given(&self, cell: &str) -> Option<&Datum> {
        self.given.get(cell)
    }

    pub(super) fn define(&mut self, cell: &str, spec: Option<Spec>) {
        let initial = spec.as_ref().and_then(Spec::initial);
        if initial != self.specs.get(cell).and_then(Spec::initial) {
            self.give(cell, initial.cloned());
        }
        self.specs.remove(cell);
        self.specs.extend(spec.map(|spec| (cell.into(), spec)));
        self.known.take();
    }

    pub(super) fn give(&mut self, cell: &str, datum: Option<Datum>) {
        self.given.remove(cell);
        self.given.extend(datum.map(|datum| (cell.into(), datum)));
        self.known.take();
    }

    /// Whether it has no loose end and no cycle, and edits only what can be edited.
    pub(super) fn is_valid(&self) -> bool {
        self.specs.iter().all(|(cell, spec)| match spec {
            Spec::Reactor(_, Some(Accessor(edited, _)))
                if !matches!(self.specs.get(edited), Some(Spec::Source(_))) =>
            {
                false
            }
            _ => self.ends(cell, "", &mut Vec::new()),
        })
    }

    fn ends<'a>(&'a self, cell: &'a str, place: Place, trail: &mut Vec<(&'a str, Place)>) -> bool {
        let Some(spec) = self.specs.get(cell).filter(|_| !trail.contains(&(cell, place))) else {
            return false;
        };
        trail.push((cell, place));
        let ends =
            spec.accessors(place).iter().all(|accessor| self.ends(&accessor.0, accessor.1, trail));
        trail.pop();
        ends
    }

    /// Every cell, with those of subgraphs.
    pub(super) fn values(&self) -> BTreeMap<String, Option<Datum>> {
        let mut values = BTreeMap::new();
        for cell in self.specs.keys() {
            values.insert(cell.clone(), self.read(&Accessor(cell.clone(), "")));
            let inner = self.subgraph(cell).into_iter().flat_map(|inner| inner.values());
            values.extend(inner.map(|(name, value)| (format!("{cell}/{name}"), value)));
        }
        values
    }

    /// What the pins of a transformer or a reactor should be.
    pub(super) fn pins(&self, cell: &str) -> Option<Vec<Datum>> {
        match cell.split_once('/') {
            Some((outer, rest)) => self.subgraph(outer)?.pins(rest),
            None => self
                .specs
                .get(cell)?
                .accessors("")
                .iter()
                .map(|accessor| self.read(accessor))
                .collect(),
        }
    }

    /// `None` if it is void.
    pub(super) fn read(&self, Accessor(cell, place): &Accessor) -> Option<Datum> {
        if let Some(known) = self.known.borrow().get(&(cell.clone(), *place)) {
            return known.clone();
        }
        let datum = match cell.split_once('/') {
            Some((outer, rest)) => self.subgraph(outer)?.read(&Accessor(rest.into(), place)),
            None => self.evaluate(cell, place).and_then(|whole| whole.at(place)),
        };
        self.known.borrow_mut().insert((cell.clone(), place), datum.clone());
        datum
    }

    /// A value that is right at `place`.
    fn evaluate(&self, cell: &str, place: Place) -> Option<Datum> {
        match self.specs.get(cell)? {
            Spec::Source(_) => self.given.get(cell).cloned(),
            Spec::Copy(accessor) => self.read(accessor),
            Spec::Transformer(function, _) => function.apply(&self.pins(cell)?),
            Spec::Reactor(accessors, _) => code::reaction(&self.pins(cell)?[..accessors.len()]),
            Spec::Macro(..) => self.subgraph(cell)?.read(&Accessor("result".into(), "")),
            Spec::Structured { is_deep, authored, inchannels, has_schema } => {
                let is_covered = inchannels.iter().any(|it| place.starts_with(it.0));
                let has_base = authored.is_some() && !is_covered;
                let mut tree = if has_base { self.given.get(cell)?.tree() } else { tree!({}) };
                for (at, accessor) in inchannels.iter().filter(|it| overlap(it.0, place)) {
                    let part =
                        self.read(accessor).filter(|it| !is_deep || matches!(it, Datum::Int(_)));
                    tree.put(at, part?.tree())?;
                }
                let is_checked = *has_schema && matches!(place, "" | "a");
                let is_refused = is_checked && tree.int_at("a") > Some(MAXIMUM);
                (!is_refused).then_some(if *is_deep {
                    Datum::Deep(tree)
                } else {
                    Datum::Json(tree)
                })
            }
        }
    }

    fn subgraph(&self, cell: &str) -> Option<Self> {
        let Spec::Macro(input, import, depth) = self.specs.get(cell)? else { return None };
        let (input, mut inner) = (self.read(input)?, Self::default());
        for (name, spec) in random::subgraph(&input, *depth) {
            inner.define(name, Some(spec));
        }
        for (pin, datum) in [("n", Some(input)), ("x", self.read(import))] {
            inner.define(pin, Some(Spec::Source(Datum::Int(0))));
            inner.give(pin, datum);
        }
        inner.is_valid().then_some(inner)
    }
}

/// Every step is one character.
fn overlap(a: Place, b: Place) -> bool {
    a.starts_with(b) || b.starts_with(a)
}
