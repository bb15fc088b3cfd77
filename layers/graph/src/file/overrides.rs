//! Values that are typed on a command line, in place of those in the file.

use ringport_wire::{Code, Error, Result};

use crate::data::{Change, Draft, Type, Value, invalid, natural, split_accessor, to_tree};
use crate::machine::nearest;
use crate::plan::Plan;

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
        let definition = &mut plan.items[index].definition;
        let (kind, content) = definition
            .authority()
            .ok_or_else(|| invalid("it is computed; set what it is computed from"))?;
        let value = match path.is_empty() {
            true => parse(&self.text, kind)?,
            false => match parse(&self.text, Type::Json) {
                Ok(json) => natural(&to_tree(&json, &Value::not_carried)?)?,
                Err(_) => self.text[..].into(),
            },
        };
        let first = definition.first_value();
        let load = |wanted| match first {
            Some(first) => first.carried(wanted),
            None => Err(invalid("the cell is given by its checksum; set all of it")),
        };
        let mut draft = Draft::new(kind, content);
        // As a whole value, a deep one brings its members along.
        if let Some(first) = first {
            draft.change(&Default::default(), &Change::Value(first.clone()), &load)?;
        }
        draft.change(&path, &Change::Value(value), &load)?;
        definition.start_with(draft.finish()?.1.expect("the value is new"));
        Ok(())
    }
}

/// `text` as the source of a value of this type. A `str` is taken to the letter.
pub(super) fn parse(text: &str, kind: Type) -> Result<Value> {
    if kind == Type::Str { Ok(text.into()) } else { Value::text(text).convert(kind) }
}
