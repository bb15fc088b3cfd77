//! What is refused before a graph is changed: inputs that name no cell, and cycles.

use std::collections::{BTreeSet, HashMap};

use ringport_wire::{Code, Error, Result};

use super::Machine;
use super::catalog::EntryId;
use super::node::Rule;
use crate::data::{Path, invalid};
use crate::plan::{Definition, Plan, Planned, Source, Wire, check_size};

/// Names that are compared with a mistaken one.
const CANDIDATES: usize = 50_000;
/// Cells that are shown from each end of a long cycle.
const SHOWN: usize = 8;

/// The graph as it would be if the plan were applied.
struct ProposedGraph<'a> {
    machine: &'a Machine,
    plan: &'a Plan,
    removed: &'a BTreeSet<EntryId>,
}

/// What can be read: a cell, or a path in a structured one.
type CellPath<'a> = (&'a str, &'a Path);

impl Machine {
    /// Refuses a plan that would leave the graph invalid. `differs` says which items of the plan
    /// are new or changed.
    pub(super) fn check(
        &self,
        plan: &Plan,
        differs: &[bool],
        removed: &BTreeSet<EntryId>,
    ) -> Result<()> {
        let (proposed, whole) = (ProposedGraph { machine: self, plan, removed }, Path::default());
        plan.items.iter().try_for_each(|item| proposed.check_wires(item, &whole))?;
        removed.iter().try_for_each(|&id| proposed.check_unread(id))?;

        let changed = || plan.items.iter().zip(differs).filter(|it| *it.1).map(|it| it.0);
        changed().try_for_each(|item| proposed.check_unedited(item))?;
        let added = changed().filter(|item| self.find(&item.name).is_none()).count();
        check_size(self.cells + added - removed.len())?;

        let is_rewired = |item: &&Planned| match (self.find(&item.name), &item.definition) {
            (None | Some((_, Definition::Structured(_))), _) | (_, Definition::Structured(_)) => {
                true
            }
            (Some((_, old)), new) => !accessors(old, &whole).eq(accessors(new, &whole)),
        };
        let rewired: Vec<_> = changed().filter(is_rewired).collect();
        // Nothing old reads a new name, so only an old item can close a cycle through the rest.
        proposed.check_cycles(rewired.iter().copied(), &whole, rewired.len() > added)
    }
}

impl<'a> ProposedGraph<'a> {
    fn definition(&self, name: &str) -> Option<&'a Definition> {
        let existing = || self.machine.find(name).filter(|(id, _)| !self.removed.contains(id));
        self.plan.get(name).map(|item| &item.definition).or_else(|| existing().map(|it| it.1))
    }

    fn check_wires(&self, item: &Planned, whole: &Path) -> Result<()> {
        for (index, wire) in item.definition.wires(whole).into_iter().enumerate() {
            let Source::Cell(cell, _) = &wire.source else { continue };
            let is_edit = matches!(&item.definition, Definition::Reactor(it) if it.is_edit[index]);
            let error = match self.definition(cell) {
                None => {
                    let old =
                        self.machine.names.keys().filter(|name| self.definition(name).is_some());
                    let hint =
                        nearest(cell, self.plan.indices.keys().chain(old).map(|name| &**name));
                    let message =
                        format!("`{}` reads `{cell}`, but there is no such cell{hint}", item.name);
                    Error::new(Code::NotFound, message)
                }
                Some(Definition::Source { .. }) => continue,
                Some(_) if is_edit => not_editable(&item.name, cell),
                Some(_) => continue,
            };
            let line = if wire.line.0 == 0 { item.line } else { wire.line };
            return Err(self.plan.locate(line, error));
        }
        Ok(())
    }

    /// A cell must stay plain while a reactor edits it. A reactor that reads the cell's node
    /// directly edits it, since every other pin reads through an accessor.
    fn check_unedited(&self, item: &Planned) -> Result<()> {
        let Machine { nodes, entries, .. } = self.machine;
        let Some((id, Definition::Source { .. })) = self.machine.find(&item.name) else {
            return Ok(());
        };
        for reader in nodes[entries[id].node].readers.iter().map(|edge| &nodes[edge.node]) {
            let name = &entries[reader.owner].name;
            if matches!(reader.rule, Rule::React(_))
                && !matches!(item.definition, Definition::Source { .. })
                && !self.removed.contains(&reader.owner)
                && self.plan.get(name).is_none()
            {
                return Err(self.plan.locate(item.line, not_editable(name, &item.name)));
            }
        }
        Ok(())
    }

    /// Refuses to remove an entry that an item which stays still reads.
    fn check_unread(&self, id: EntryId) -> Result<()> {
        let Machine { nodes, entries, .. } = self.machine;
        let readers = nodes[entries[id].node].readers.iter().map(|edge| edge.node);
        for reader in readers.chain(entries[id].path_readers.iter().copied()) {
            let owner = nodes[reader].owner;
            let name = &entries[owner].name;
            // A macro reads the result of its own subgraph, and is rewired when that goes.
            let is_parent = entries[id].name.rsplit_once('/').is_some_and(|it| it.0 == &**name);
            let lets_go =
                is_parent || self.removed.contains(&owner) || self.plan.get(name).is_some();
            if !nodes[reader].is_probe && !lets_go {
                let cell = &entries[id].name;
                return Err(invalid(format!("`{cell}` cannot be removed while `{name}` reads it")));
            }
        }
        Ok(())
    }

    /// Searches upstream from `changed` for a cycle, depth first and without recursion. It follows
    /// wires to cells outside the plan only if `leaves_plan`.
    fn check_cycles(
        &self,
        changed: impl Iterator<Item = &'a Planned>,
        whole: &'a Path,
        leaves_plan: bool,
    ) -> Result<()> {
        let mut is_open: HashMap<CellPath<'a>, bool, foldhash::fast::RandomState> =
            HashMap::default();
        let mut trail: Vec<(CellPath<'a>, Vec<&'a Wire>)> = Vec::new();
        for item in changed {
            let mut next = Some(((&*item.name, whole), &item.definition, item.line));
            loop {
                if let Some((place, definition, line)) = next.take() {
                    match is_open.get(&place) {
                        Some(true) => return Err(self.plan.locate(line, cycle(&trail, place))),
                        Some(false) => {}
                        None => {
                            is_open.insert(place, true);
                            trail.push((place, definition.wires(place.1)));
                        }
                    }
                }
                let Some((place, wires)) = trail.last_mut() else { break };
                match wires.pop() {
                    Some(Wire { source: Source::Cell(cell, path), line, .. }) => {
                        let is_worth_it = leaves_plan || self.plan.get(cell).is_some();
                        next = self.definition(cell).filter(|_| is_worth_it).map(|definition| {
                            let has_parts = matches!(definition, Definition::Structured(_));
                            ((&**cell, if has_parts { path } else { whole }), definition, *line)
                        });
                    }
                    Some(_) => {}
                    None => {
                        is_open.insert(*place, false);
                        trail.pop();
                    }
                }
            }
        }
        Ok(())
    }
}

fn accessors<'a>(definition: &'a Definition, whole: &'a Path) -> impl Iterator<Item = &'a Source> {
    let sources = definition.wires(whole).into_iter().map(|wire| &wire.source);
    sources.filter(|source| matches!(source, Source::Cell(..)))
}

fn not_editable(reactor: &str, cell: &str) -> Error {
    invalid(format!(
        "`{reactor}` edits `{cell}`, but only a plain cell with no input can be edited"
    ))
}

/// The error for a cycle. `trail` leads upstream, so it is reversed to show the way that data
/// flows.
fn cycle<T>(trail: &[(CellPath<'_>, T)], again: CellPath<'_>) -> Error {
    let places = trail.iter().map(|step| step.0).skip_while(|&place| place != again).chain([again]);
    let mut names: Vec<_> = places.map(|(cell, path)| format!("{cell}{path}")).collect();
    names.reverse();
    if names.len() > 4 * SHOWN {
        let hidden = names.len() - 2 * SHOWN;
        names.splice(SHOWN..SHOWN + hidden, [format!("({hidden} more)")]);
    }
    invalid(format!("the connections make a cycle: {}", names.join(" -> ")))
}

/// The end of a message about a name that does not exist.
pub(crate) fn nearest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let name = ringport_common::text::truncate(name, crate::limits::MAX_NAME);
    let scored = known.take(CANDIDATES).map(|known| (strsim::jaro_winkler(name, known), known));
    let best = scored.filter(|it| it.0 > 0.8).max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(a.1)));
    best.map_or_else(String::new, |(_, known)| format!("; the nearest is `{known}`"))
}
