//! Random items. Names, places and numbers are few, so that they often meet.

use fastrand::Rng;

use super::code::{FUNCTIONS, digest};
use super::model::{Accessor, Datum, Model, Place, Spec};
use super::tree::tree;

pub(super) const NAMES: [&str; 10] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j"];
pub(super) const PLACES: [Place; 9] = ["a", "a", "b", "b", "c", "c.a", "c.b", "l.0", "l.1"];

pub(super) fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub(super) fn number(rng: &mut Rng) -> i64 {
    rng.i64(0..10)
}

/// Another value of the same type.
pub(super) fn like(rng: &mut Rng, datum: &Datum) -> Datum {
    let [a, b, c, d] = [(); 4].map(|()| number(rng));
    match datum {
        Datum::Int(_) => Datum::Int(a),
        Datum::Json(_) => Datum::Json(tree!({"a": a, "b": b % 2, "c": {"a": c}, "l": [d, 1]})),
        Datum::Deep(_) => Datum::Deep(tree!({"a": a, "b": b % 2})),
    }
}

/// Mostly one that leads to a value.
pub(super) fn accessor(rng: &mut Rng, cells: &[&str], model: &Model) -> Accessor {
    let mut any = || {
        let place = if rng.bool() { "" } else { pick(rng, &PLACES) };
        Accessor(pick(rng, cells).into(), place)
    };
    let tries = [(); 5].map(|()| any());
    tries.iter().find(|accessor| model.read(accessor).is_some()).unwrap_or(&tries[0]).clone()
}

/// An item that reads among `cells`, and has at most `depth` levels of macros.
pub(super) fn spec(
    rng: &mut Rng,
    cells: &[&str],
    model: &Model,
    depth: u8,
    may_edit: bool,
) -> Spec {
    let accessors = |rng: &mut Rng| {
        (0..rng.u8(0..8).div_ceil(3)).map(|_| accessor(rng, cells, model)).collect()
    };
    match rng.u8(..13) {
        _ if cells.is_empty() => Spec::Source(Datum::Int(number(rng))),
        0..3 => {
            let kind = pick(rng, &[Datum::Int(0), Datum::Json(tree!(0)), Datum::Deep(tree!(0))]);
            Spec::Source(like(rng, &kind))
        }
        3 => Spec::Copy(accessor(rng, cells, model)),
        4 | 5 => {
            let is_deep = rng.u8(..3) == 0;
            let (kind, places): (_, &[Place]) = match is_deep {
                true => (Datum::Deep(tree!(0)), &["a", "b", "c"]),
                false => (Datum::Json(tree!(0)), &["a", "b", "c.a", "c.b"]),
            };
            let mut inchannel = |at| (rng.u8(..3) == 0).then(|| (at, accessor(rng, cells, model)));
            let inchannels = places.iter().copied().filter_map(&mut inchannel).collect();
            let authored = (rng.u8(..4) > 0).then(|| like(rng, &kind));
            let has_schema = rng.bool() && cfg!(feature = "schemas");
            Spec::Structured { is_deep, authored, inchannels, has_schema }
        }
        6 | 8 => {
            let is_number = |cell: &&&str| matches!(model.given(cell), Some(Datum::Int(_)));
            let cell = cells.iter().find(is_number).copied().unwrap_or_else(|| pick(rng, cells));
            let edited = (may_edit && rng.u8(..4) > 0).then(|| Accessor(cell.into(), ""));
            Spec::Reactor(accessors(rng), edited)
        }
        7 if depth > 0 => {
            Spec::Macro(accessor(rng, cells, model), accessor(rng, cells, model), depth - 1)
        }
        _ => Spec::Transformer(pick(rng, &FUNCTIONS), accessors(rng)),
    }
}

/// What a macro builds from `input`. Subgraphs have cells in common, and a few cannot be built.
pub(super) fn subgraph(input: &Datum, depth: u8) -> Vec<(&'static str, Spec)> {
    let (seed, mut cells) = (digest(std::slice::from_ref(input)), vec!["n", "x"]);
    let (mut specs, mut guess) = (Vec::new(), Model::default());
    cells.iter().for_each(|pin| guess.define(pin, Some(Spec::Source(Datum::Int(0)))));
    for (name, variants) in [("u", 3), ("v", 7), ("result", 40)] {
        if name == "v" && seed % 4 == 0 {
            cells.extend((seed % 16 == 0).then_some(name));
            continue;
        }
        let mut rng = Rng::with_seed((seed % variants + 100 * variants) * 3 + u64::from(depth));
        let spec = spec(&mut rng, &cells, &guess, depth, false);
        guess.define(name, Some(Spec::Source(Datum::Int(0))));
        specs.push((name, spec));
        cells.push(name);
    }
    specs
}
