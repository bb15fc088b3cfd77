//! Values that are typed on a command line, in place of those in the file.

use ringport_wire::{Code, Error, Result};

use super::reading;
use crate::data::{Change, Draft, invalid, split_accessor};
use crate::machine::nearest;
use crate::plan::{Plan, Planned};

/// One call of [`GraphFile::set`](super::GraphFile::set), kept to apply again when the file is
/// reread.
#[derive(Clone)]
pub(super) struct Override {
    pub(super) accessor: String,
    pub(super) text: String,
}

impl Override {
    pub(super) fn apply(&self, plan: &mut Plan) -> Result<()> {
        self.edit(plan)
            .map_err(|error| error.context(format!("cannot set `{:.200}`", self.accessor)))
    }

    pub(super) fn is_for(&self, cell: &str) -> bool {
        split_accessor(&self.accessor).is_ok_and(|accessor| accessor.0 == cell)
    }

    fn edit(&self, plan: &mut Plan) -> Result<()> {
        let (cell, path) = split_accessor(&self.accessor)?;
        let Some(&index) = plan.indices.get(cell) else {
            let hint = nearest(cell, plan.indices.keys().map(|name| &**name));
            return Err(Error::new(Code::NotFound, format!("there is no such cell{hint}")));
        };
        let Planned { definition, sources, .. } = &mut plan.items[index];
        let (kind, content) = definition
            .authority()
            .ok_or_else(|| invalid("it is computed; set what it is computed from"))?;
        let first = definition.first_value();
        let load = |wanted| match first.map(|first| first.carried(wanted)) {
            Some(Ok(member)) => Ok(member),
            None if sources.is_empty() => {
                Err(invalid("the cell is given by its checksum; set all of it"))
            }
            _ => reading::load(sources, wanted),
        };
        let mut draft = Draft::new(kind, content);
        // As a whole value, a deep one brings its members along.
        if let Some(first) = first {
            draft.change(&Default::default(), &Change::Value(first.clone()), &load)?;
        }
        draft.change(&path, &Change::Text(self.text.clone()), &load)?;
        definition.start_with(draft.finish()?.1.expect("the value is new").into());
        Ok(())
    }
}
