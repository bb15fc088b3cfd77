//! What the user does, to the machine and to the model alike.

use std::fs;

use super::Run;
use super::checks::Watcher;
use crate::Plan;
use crate::data::Change;
use crate::machine::Removal;
use crate::machine::tests::code::{Function, item};
use crate::machine::tests::model::{Accessor, Datum, Model, Spec};
use crate::machine::tests::random::{self, NAMES, PLACES, pick};
use crate::machine::tests::tree::tree;

/// A cell, its definition, and whether that is new.
type Definitions = Vec<(String, Spec, bool)>;

impl Run {
    pub(super) fn act(&mut self) {
        match self.rng.u8(..25) {
            0..11 => self.write(),
            11..14 => self.redefine(),
            14 => self.remove(),
            15 => self.replace(false),
            16 => self.loop_back(),
            17 => self.retry(),
            18..21 => self.watch(),
            23 => self.hand_on(),
            21 | 22 if self.is_lossy => self.lose_files(),
            _ => self.world.wait(self.rng.u64(..25)),
        }
    }

    fn cells(&self) -> Vec<&'static str> {
        NAMES.into_iter().filter(|cell| self.model.specs().contains_key(*cell)).collect()
    }

    /// Sets up to three cells as one change.
    fn write(&mut self) {
        let (mut model, mut writes) = (self.model.clone(), Vec::new());
        let mut cells = self.cells();
        cells.retain(|cell| model.specs()[*cell].initial().is_some());
        self.rng.shuffle(&mut cells);
        for cell in cells.into_iter().take(pick(&mut self.rng, &[1, 1, 1, 3])) {
            let (place, change, new) = self.change(cell);
            let accessor = Accessor(cell.into(), place).text();
            self.say(format_args!("set {accessor} to {change:?}"));
            let write = self.world.draft(&accessor, &change);
            assert_eq!(write.is_ok(), new.is_ok(), "{:?}", write.err());
            if let Ok(new) = new {
                model.give(cell, new);
            }
            writes.extend(write);
        }
        if !writes.is_empty() {
            self.world.machine.write(&writes);
            self.adopt(model);
        }
    }

    /// A change, and the value that it gives, unless it must be refused.
    fn change(&mut self, cell: &str) -> (&'static str, Change, Result<Option<Datum>, ()>) {
        let (rng, old) = (&mut self.rng, self.model.given(cell));
        let (number, kind) = (random::number(rng), self.model.specs()[cell].initial().unwrap());
        let (place, wrap): (_, fn(_) -> _) = match kind {
            Datum::Deep(_) => (pick(rng, &PLACES[..5]), Datum::Deep),
            _ => (pick(rng, &PLACES), Datum::Json),
        };
        let mut tree = old.map_or(tree!({}), Datum::tree);
        match (rng.u8(..16), old) {
            (0, _) => ("", Change::Unset, Ok(None)),
            (1, Some(old)) => ("", Change::Value(old.reformatted()), Ok(Some(old.clone()))),
            (2 | 3, Some(Datum::Json(_) | Datum::Deep(_))) => {
                tree.take(place);
                (place, Change::Unset, Ok(Some(wrap(tree))))
            }
            (4..12, _) if !matches!(kind, Datum::Int(_)) => {
                let new = tree.put(place, tree!(number)).map(|()| Some(wrap(tree)));
                (place, Change::Value(number.into()), new.ok_or(()))
            }
            _ => {
                let new = random::like(rng, kind);
                ("", Change::Value(new.value()), Ok(Some(new)))
            }
        }
    }

    fn redefine(&mut self) {
        let (cell, cells) = (pick(&mut self.rng, &NAMES), self.cells());
        let mut spec = random::spec(&mut self.rng, &cells, &self.model, 2, true);
        if let Some(Spec::Transformer(_, old)) = self.model.specs().get(cell)
            && let Spec::Transformer(_, accessors) = &mut spec
            && self.rng.bool()
        {
            accessors.clone_from(old);
        }
        self.apply(vec![(cell.into(), spec, true)], false);
    }

    /// Feeds a field of a structured cell from one of its fields, which may make a cycle.
    fn loop_back(&mut self) {
        let is_it = |it: &(&String, &Spec)| matches!(it.1, Spec::Structured { .. });
        let Some((cell, spec)) = self.model.specs().iter().find(is_it) else { return };
        let (cell, mut spec) = (cell.clone(), spec.clone());
        let [from, to] = [(); 2].map(|()| pick(&mut self.rng, &["a", "b"]));
        let via = pick(&mut self.rng, &NAMES).to_owned();
        if let Spec::Structured { inchannels, .. } = &mut spec {
            inchannels.retain(|inchannel| inchannel.0 != to);
            inchannels.push((to, Accessor(via.clone(), "")));
        }
        let built = Spec::Transformer(Function::Coarse, vec![Accessor(cell.clone(), from)]);
        let is_made =
            via != cell && self.apply(vec![(cell, spec, true), (via, built, true)], false);
        self.reach("a field computed from another", is_made);
    }

    /// Passes a deep value along, so that whoever misses a member is far from whoever made it.
    fn hand_on(&mut self) {
        let [maker, first, second] = ["h", "i", "j"].map(String::from);
        let seed = Accessor(pick(&mut self.rng, &NAMES[..3]).into(), "");
        let items = [
            (maker.clone(), Spec::Transformer(Function::Folder, vec![seed])),
            (first.clone(), Spec::Transformer(Function::First, vec![Accessor(maker, "")])),
            (second, Spec::Copy(Accessor(first, "b"))),
        ];
        self.apply(items.map(|(cell, spec)| (cell, spec, true)).into(), false);
    }

    /// A whole plan, which keeps most of the cells unless it `is_fresh`.
    pub(super) fn replace(&mut self, is_fresh: bool) {
        let (mut model, mut definitions) = (Model::default(), Definitions::new());
        let mut cells = Vec::new();
        for cell in NAMES {
            let old = self.model.specs().get(cell).filter(|_| self.rng.u8(..5) > 0).cloned();
            let is_new = old.is_none();
            if is_fresh || !is_new || self.rng.bool() {
                let spec =
                    old.unwrap_or_else(|| random::spec(&mut self.rng, &cells, &model, 2, true));
                // Random items are chosen by reading this model, so it must never have a cycle.
                model.define(cell, Some(spec.clone()));
                if !model.is_valid() {
                    model.define(cell, None);
                    if is_fresh {
                        continue;
                    }
                }
                definitions.push((cell.into(), spec, is_new));
                cells.push(cell);
            }
        }
        self.apply(definitions, true);
    }

    pub(super) fn apply(&mut self, definitions: Definitions, is_whole: bool) -> bool {
        self.say(format_args!("apply {definitions:?}, whole: {is_whole}"));
        let (mut model, mut items, mut plan) =
            (self.model.clone(), self.items.clone(), Plan::new());
        let is_dropped = |cell: &&str| is_whole && definitions.iter().all(|it| it.0 != *cell);
        NAMES.into_iter().filter(is_dropped).for_each(|cell| model.define(cell, None));
        for (cell, spec, is_new) in definitions {
            if is_new {
                items.insert(cell.clone(), item(&spec, &self.code_state));
            }
            plan.add(&cell, items[&cell].clone()).unwrap();
            model.define(&cell, Some(spec));
        }
        let removal = if is_whole { Removal::AllElse } else { Removal::These(&[]) };
        let is_applied = self.restructure(plan, removal, model);
        if is_applied {
            self.items = items;
        }
        is_applied
    }

    fn remove(&mut self) {
        let (cell, mut model) = (pick(&mut self.rng, &NAMES), self.model.clone());
        if model.specs().contains_key(cell) {
            self.say(format_args!("remove {cell}"));
            model.define(cell, None);
            self.restructure(Plan::new(), Removal::These(&[cell]), model);
        }
    }

    fn restructure(&mut self, plan: Plan, removal: Removal<'_>, model: Model) -> bool {
        let applied = self.world.machine.apply(plan, removal);
        self.say(format_args!("    {applied:?}"));
        assert_eq!(applied.is_ok(), model.is_valid(), "{applied:?}");
        self.reach("a refused plan", applied.is_err());
        applied.map(|()| self.adopt(model)).is_ok()
    }

    fn retry(&mut self) {
        let cell = self.rng.choice(self.cells()).filter(|_| self.rng.bool());
        self.say(format_args!("retry {cell:?}"));
        let cleared = self.world.machine.retry(cell, |_| true).unwrap();
        self.reach("a retry", cleared > 0);
        if cleared > 0 {
            self.calls.retain(|_, &mut (_, has_failed)| !has_failed);
        }
    }

    fn watch(&mut self) {
        if self.watchers.len() > self.rng.usize(..8) {
            let watcher = self.watchers.swap_remove(self.rng.usize(..self.watchers.len()));
            self.say(format_args!("release {:?}", watcher.accessor));
            return self.world.machine.release(watcher.probe);
        }
        let cells: Vec<_> = self.expected.keys().map(String::as_str).collect();
        if !cells.is_empty() {
            let (accessor, loads) =
                (random::accessor(&mut self.rng, &cells, &self.model), self.rng.u8(..4) > 0);
            self.say(format_args!("watch {accessor:?}"));
            // A cell of a subgraph may not be there yet.
            let probe = self.world.machine.probe(&accessor.text(), loads).ok();
            self.watchers.extend(probe.map(|probe| Watcher {
                probe,
                accessor,
                loads,
                waits: false,
            }));
        }
    }

    pub(super) fn lose_files(&mut self) {
        let part = pick(&mut self.rng, &["buffers", "buffers", "buffers", "results"]);
        let (folder, mask) = (self.folder.as_ref().unwrap().path().join(part), self.rng.u8(..2));
        self.say(format_args!("lose {part} by {mask}"));
        for shard in fs::read_dir(folder).into_iter().flatten().flatten() {
            if shard.file_name().as_encoded_bytes()[0] & mask == 0 {
                fs::remove_dir_all(shard.path()).unwrap();
            }
        }
    }
}
