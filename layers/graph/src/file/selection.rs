//! Reading only the items that some cells need.

use std::collections::HashMap;
use std::mem;

use ringport_wire::{Code, Error, Result};

use super::inputs::Files;
use super::reader::{Reader, filter};
use super::syntax::Field;
use crate::data::Path;
use crate::machine::nearest;
use crate::plan::{Plan, Source};

/// Has `add` read the items that are `wanted`, those that they read, and the reactors that edit those.
pub(super) fn add_needed(
    items: &[Field<'_>],
    wanted: &[String],
    plan: &mut Plan,
    mut add: impl FnMut(&mut Plan, usize) -> Result<()>,
) -> Result<()> {
    // The indices of the items that each cell brings along.
    let mut needed: HashMap<&str, Vec<usize>> = HashMap::new();
    items
        .iter()
        .enumerate()
        .for_each(|(index, item)| needed.entry(item.key).or_default().push(index));
    if let Some(name) = wanted.iter().find(|name| !needed.contains_key(name.as_str())) {
        let hint = nearest(name, items.iter().map(|item| item.key));
        return Err(Error::new(Code::NotFound, format!("there is no cell `{name:.200}`{hint}")));
    }
    for (index, item) in items.iter().enumerate() {
        let edits = item.entries().into_iter().flatten().filter(|field| field.key == "edits");
        for edited in edits.flat_map(|it| it.entries().or_else(|_| it.elements())).flatten() {
            let from =
                edited.entries().ok().and_then(|it| it.into_iter().find(|it| it.key == "from"));
            needed
                .entry(from.unwrap_or(edited).text().unwrap_or_default())
                .or_default()
                .push(index);
        }
    }
    let (mut names, mut is_added) = (wanted.to_vec(), vec![false; items.len()]);
    while let Some(name) = names.pop() {
        for index in needed.remove(name.as_str()).unwrap_or_default() {
            if !mem::replace(&mut is_added[index], true) {
                add(plan, index)?;
                let whole = Path::default();
                for wire in plan.items.last().iter().flat_map(|item| item.definition.wires(&whole))
                {
                    if let Source::Cell(cell, _) = &wire.source {
                        names.push(cell.to_string());
                    }
                }
            }
        }
    }
    Ok(())
}

/// Refuses an output that overlaps another or a cell's file, also among the items that `plan` lacks.
pub(super) fn check_all_outputs(items: &[Field<'_>], plan: &Plan, mut files: Files) -> Result<()> {
    let tables = items.iter().filter_map(|item| item.any_table().ok());
    let mut reader = Reader(Some(&mut files));
    for table in tables.clone().filter(|it| plan.get(it.whole.key).is_none()) {
        if let Some((file, filter)) = table.get("file").zip(filter(&table).ok()) {
            let cell = Some(table.whole.key);
            reader
                .with_path(file, |files, path| files.request(path, cell, None, filter).map(drop))?;
        }
    }
    tables
        .filter_map(|table| Some((table.whole.key, table.get("output")?)))
        .try_for_each(|(cell, path)| reader.with_path(path, |files, path| files.output(cell, path)))
}
