//! The users' code of the simulation, and the real items that run it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};

use ringport_common::sync::lock;
use ringport_wire::{Code, Error, Result};
use serde_json::json;

use super::model::{Accessor, Datum, MAXIMUM, Spec};
use super::random;
use super::tree::{Tree, tree};
use crate::{
    Cell, Input, Item, Macro, Pins, Plan, React, Reactor, Structured, Transformer, Type, Update,
    Value,
};

/// A reactor keeps the integer that it edits below this.
pub(super) const CLAMP: i64 = 5;
/// It sorts after the other pins.
const EDIT_PIN: &str = "z";

#[derive(Clone, Copy, Debug)]
pub(super) enum Function {
    /// Its result seldom changes.
    Coarse,
    Fine,
    Document,
    Folder,
    Fragile,
    /// It hands on its first pin, which for a deep one is without the members.
    First,
}

pub(super) const FUNCTIONS: [Function; 6] = {
    use Function::{Coarse, Document, Fine, First, Folder, Fragile};
    [Coarse, Fine, Document, Folder, Fragile, First]
};

/// What the code tells the simulation, and is told by it.
#[derive(Default)]
pub(super) struct CodeState {
    /// The next function is interrupted.
    pub(super) interrupts_next: bool,
    /// The last call of a function that came to its end, and whether it failed.
    pub(super) call: Option<(String, bool)>,
    pub(super) starts: u32,
    pub(super) stops: u32,
}

pub(super) type Shared = Arc<Mutex<CodeState>>;

pub(super) fn digest(data: &[Datum]) -> u64 {
    let mut hasher = DefaultHasher::new();
    data.iter().for_each(|datum| datum.value().as_bytes().hash(&mut hasher));
    hasher.finish()
}

impl Function {
    /// `None` if it fails.
    pub(super) fn apply(self, pins: &[Datum]) -> Option<Datum> {
        let n = (digest(pins) % 1000) as i64;
        match self {
            Self::Coarse => Some(Datum::Int(n % 2)),
            Self::Fine => Some(Datum::Int(n)),
            Self::Document => Some(Datum::Json(tree!({"a": n % 10, "b": n, "c": {"a": n % 2}}))),
            Self::Folder => Some(Datum::Deep(tree!({"a": n % 10, "b": n + 1000}))),
            Self::Fragile => (n % 3 > 0).then_some(Datum::Int(n % 10)),
            Self::First => pins.first().cloned(),
        }
    }

    fn run(self, pins: &Pins<'_>, code_state: &Shared) -> Result<Value> {
        if std::mem::take(&mut lock(code_state).interrupts_next) {
            return Err(Error::new(Code::Busy, "interrupted"));
        }
        if let (Self::First, [first, ..]) = (self, pins.names()) {
            return pins.value(first);
        }
        let data = pins.names().iter().map(|pin| datum(pins, pin)).collect::<Result<Vec<_>>>()?;
        let result = self.apply(&data);
        lock(code_state).call = Some((format!("{self:?}{data:?}"), result.is_none()));
        result.as_ref().map(Datum::value).ok_or_else(|| Error::failed("fragile"))
    }
}

/// The outputs of a reactor, or `None` if it fails.
pub(super) fn reaction(pins: &[Datum]) -> Option<Datum> {
    let n = digest(pins) % 1000;
    (n % 7 != 3).then(|| Datum::Deep(tree!({"a": n % 10, "b": pins.len()})))
}

/// It looks only at the pins that it is told have changed.
struct Follower(Vec<Datum>, Shared);

impl React for Follower {
    fn start(&mut self, pins: &Pins<'_>) -> Result<()> {
        self.0 = vec![Datum::Int(-1); pins.names().iter().filter(|pin| *pin != EDIT_PIN).count()];
        lock(&self.1).starts += 1;
        Ok(())
    }

    fn update(&mut self, pins: &Pins<'_>, update: &mut Update) -> Result<()> {
        for pin in update.changed().to_vec() {
            match (pin[1..].parse::<usize>(), datum(pins, &pin)?) {
                (Ok(index), datum) => self.0[index] = datum,
                (_, Datum::Int(number)) => update.edit(EDIT_PIN, number % CLAMP),
                _ => {}
            }
        }
        let outputs = reaction(&self.0).ok_or_else(|| Error::failed("fragile"))?.tree();
        ["a", "b"].iter().for_each(|it| update.emit(it, outputs.int_at(it).unwrap()));
        Ok(())
    }

    fn stop(&mut self) {
        lock(&self.1).stops += 1;
    }
}

fn datum(pins: &Pins<'_>, pin: &str) -> Result<Datum> {
    Ok(match pins.value(pin)?.kind() {
        Type::Int => Datum::Int(pins.get(pin)?),
        Type::Json => Datum::Json(pins.get(pin)?),
        _ => Datum::Deep(pins.get(pin)?),
    })
}

impl Datum {
    pub(super) fn value(&self) -> Value {
        match self {
            Self::Int(number) => (*number).into(),
            Self::Json(tree) => Value::json(tree).unwrap(),
            Self::Deep(Tree::Object(members)) => {
                Value::deep(members.iter().map(|(name, it)| (name, it.as_i64().unwrap().into())))
                    .unwrap()
            }
            Self::Deep(other) => panic!("{other:?} has no members"),
        }
    }

    /// The same meaning, with another layout if it can have one. An edit by path keeps that layout.
    pub(super) fn reformatted(&self) -> Value {
        match self {
            Self::Json(_) => Value::of(Type::Json, [b" ", self.value().as_bytes(), b"\n"].concat()),
            _ => self.value(),
        }
    }
}

impl Accessor {
    pub(super) fn text(&self) -> String {
        if self.1.is_empty() { self.0.clone() } else { format!("{}.{}", self.0, self.1) }
    }
}

pub(super) fn item(spec: &Spec, code_state: &Shared) -> Item {
    let code_state = Arc::clone(code_state);
    let pins = |accessors: &[Accessor]| -> Vec<_> {
        accessors
            .iter()
            .enumerate()
            .map(|(index, accessor)| (format!("p{index}"), accessor.text()))
            .collect()
    };
    match spec {
        Spec::Source(initial) => Cell::with(initial.value()).into(),
        Spec::Copy(accessor) => Cell::reading(accessor.text()).into(),
        Spec::Structured { is_deep, authored, inchannels, has_schema } => {
            let mut cell = if *is_deep { Structured::deep() } else { Structured::json() };
            cell = match authored {
                Some(authored) => cell.value(authored.value()),
                None => cell.zero_authority(),
            };
            for (at, accessor) in inchannels {
                let input = Input::from(accessor.text());
                cell = cell.inchannel(at, if *is_deep { input.to(Type::Int) } else { input });
            }
            let schema = Value::json(&json!({"properties": {"a": {"maximum": MAXIMUM}}})).unwrap();
            if *has_schema { cell.schema(schema) } else { cell }.into()
        }
        &Spec::Transformer(function, ref accessors) => {
            let body = move |pins: &Pins<'_>| function.run(pins, &code_state);
            let built = Transformer::named(&format!("{function:?}"), "1", body);
            pins(accessors).iter().fold(built, |it, (pin, accessor)| it.input(pin, accessor)).into()
        }
        Spec::Reactor(accessors, edited) => {
            let built = Reactor::new(move || Follower(Vec::new(), Arc::clone(&code_state)));
            let built =
                edited.iter().fold(built, |it, accessor| it.edit(EDIT_PIN, accessor.text()));
            pins(accessors).iter().fold(built, |it, (pin, accessor)| it.input(pin, accessor)).into()
        }
        &Spec::Macro(ref input, ref import, depth) => {
            let built = Macro::new(move |pins| {
                let mut plan = Plan::new();
                for (name, spec) in random::subgraph(&datum(pins, "n")?, depth) {
                    plan.add(name, item(&spec, &code_state))?;
                }
                Ok(plan)
            });
            built.input("n", input.text()).import("x", import.text()).into()
        }
    }
}
