//! Cells that run no code.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ringport_wire::Result;

use super::definition::Initial;
use super::{Definition, Input, Item, Structure};
use crate::data::{Content, Path, Step, Type, Value, invalid};

/// A cell that is set from outside, or that follows another.
///
/// ```
/// use ringport_graph::{Cell, Graph, Type};
///
/// let graph = Graph::new();
/// graph.add("port", Cell::new(Type::Int))?;
/// graph.add("copy", Cell::reading("port"))?;
/// assert!(graph.get("copy").is_err()); // It is void until `port` is set.
/// graph.set("port", 8080)?;
/// assert_eq!(graph.get("copy")?, 8080.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Cell(Item);

impl Cell {
    /// A cell of this type, which is void until it is set.
    pub fn new(kind: Type) -> Self {
        Self(Item(Ok(Definition::Source { kind, initial: None, is_writable: false })))
    }

    /// A cell that starts with `value`, and keeps its type.
    pub fn with(value: impl Into<Value>) -> Self {
        Self::starting(value.into().into())
    }

    /// A cell that starts with bytes that a store has. They are not loaded until they are needed.
    pub fn stored(content: Content) -> Self {
        Self::starting(Initial { content: content.into(), value: None })
    }

    pub(crate) fn starting(first: Initial) -> Self {
        let (checked, kind) =
            (first.value.as_ref().map_or(Ok(()), Value::check_size), first.content.kind);
        let initial = Some(Box::new(first));
        Self(Item(checked.map(|()| Definition::Source { kind, initial, is_writable: false })))
    }

    /// A cell that follows `input`, and so cannot be set.
    pub fn reading(input: impl Into<Input>) -> Self {
        Self(Item(input.into().check().map(Definition::Copy)))
    }

    /// Lets any client of a served graph set it. Otherwise only an admin can.
    #[must_use]
    pub fn writable(mut self) -> Self {
        match &mut self.0.0 {
            Ok(Definition::Source { is_writable, .. }) => *is_writable = true,
            Ok(_) => self.0.0 = Err(invalid("a cell that follows another cannot be writable")),
            Err(_) => {}
        }
        self
    }
}

impl From<Cell> for Item {
    fn from(cell: Cell) -> Self {
        cell.0
    }
}

/// A cell that is joined from an authored part, which can be set, and from inchannels, which put
/// other cells' values at paths in it.
///
/// Whoever reads a path in it depends only on what overlaps that path. So an edit elsewhere does
/// not disturb them, and one field can be computed from another.
///
/// ```
/// use ringport_graph::{Cell, Graph, Structured};
///
/// let graph = Graph::new();
/// graph.add("port", Cell::with(8080))?;
/// graph.add("server", Structured::json().inchannel("port", "port"))?;
/// graph.set("server.host", "example")?;
/// assert_eq!(graph.get("server")?.as_str()?, r#"{"host":"example","port":8080}"#);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Structured {
    kind: Type,
    authored: Option<Value>,
    has_authority: bool,
    is_writable: bool,
    inchannels: Vec<(String, Input)>,
    schema: Option<Input>,
}

impl Structured {
    /// A `json` cell, whose authored part starts as `{}`.
    pub fn json() -> Self {
        Self::of(Type::Json)
    }

    /// A `deep` cell. Its inchannels are members, and are joined without being loaded.
    pub fn deep() -> Self {
        Self::of(Type::Deep)
    }

    fn of(kind: Type) -> Self {
        let (authored, inchannels, schema) = Default::default();
        Self { kind, authored, has_authority: true, is_writable: false, inchannels, schema }
    }

    /// The first value of the authored part.
    pub fn value(self, value: impl Into<Value>) -> Self {
        Self { authored: Some(value.into()), ..self }
    }

    /// Leaves the authored part out: the cell is its inchannels, and cannot be set.
    pub fn zero_authority(self) -> Self {
        Self { has_authority: false, ..self }
    }

    /// As [`Cell::writable`], for the authored part.
    pub fn writable(self) -> Self {
        Self { is_writable: true, ..self }
    }

    /// Puts `input` at `path`, over anything that is authored there. New keys follow the authored
    /// ones, in the order of these calls.
    pub fn inchannel(mut self, path: &str, input: impl Into<Input>) -> Self {
        self.inchannels.push((path.into(), input.into()));
        self
    }

    /// The JSON Schema that the joined value must meet, or else the cell is void.
    ///
    /// Without the cargo feature `schemas`, the cell is refused when it is added.
    pub fn schema(self, schema: impl Into<Input>) -> Self {
        Self { schema: Some(schema.into()), ..self }
    }

    fn check(self) -> Result<Definition> {
        // If this were left to the job, its failure could be cached for builds that have the feature.
        if self.schema.is_some() && !cfg!(feature = "schemas") {
            return Err(invalid("this build has no JSON Schema; add the cargo feature `schemas`"));
        }
        let authored = match (self.has_authority, self.authored) {
            (true, Some(value)) => {
                Some(value.check_size().and_then(|()| value.convert(self.kind))?)
            }
            (true, None) => Some(Value::of(self.kind, &b"{}"[..])),
            (false, None) if !self.is_writable => None,
            (false, _) => return Err(invalid("with zero authority, nothing in it can be set")),
        };
        let (mut inchannels, mut declared) = (BTreeMap::new(), Vec::new());
        for (text, input) in self.inchannels {
            let path = Path::parse(&text)?;
            if let Some((other, _)) = Structure::overlapping(&inchannels, &path).next() {
                return Err(invalid(format!("the inchannels `{other}` and `{path}` overlap")));
            }
            if self.kind == Type::Deep && path.len() > 1 {
                let cure = format!(r#"quote a name that has dots: ["{text}"]"#);
                return Err(invalid(format!("an inchannel of a deep cell is one member; {cure}")));
            }
            inchannels.insert(path.clone(), input.check()?);
            declared.push(path);
        }
        let schema = self.schema.map(|schema| schema.to(Type::Json).check()).transpose()?;
        let (kind, is_writable) = (self.kind, self.is_writable);
        let order = if kind == Type::Json { in_order_of_keys(&declared) } else { Vec::new() };
        let structure =
            Structure { kind, authored, inchannels, order, schema, is_writable, nests: false };
        Ok(Definition::Structured(Arc::new(structure)))
    }
}

/// The paths with the keys of each object as they first come, and with numbers by their values, as an
/// array needs them.
fn in_order_of_keys(paths: &[Path]) -> Vec<Path> {
    let mut first_use = HashMap::new();
    for (index, path) in paths.iter().enumerate() {
        (0..path.len()).for_each(|depth| _ = first_use.entry(&path[..=depth]).or_insert(index));
    }
    let mut ordered = paths.to_vec();
    ordered.sort_by_cached_key(|path| {
        let rank = |(depth, step): (usize, &Step)| match step {
            Step::Index(index) => (false, *index),
            Step::Key(_) => (true, first_use[&path[..=depth]]),
        };
        path.iter().enumerate().map(rank).collect::<Vec<_>>()
    });
    ordered
}

impl From<Structured> for Item {
    fn from(cell: Structured) -> Self {
        Self(cell.check())
    }
}

#[cfg(test)]
mod tests {
    use ringport_wire::Code;

    use super::*;
    use crate::plan::Plan;

    #[test]
    fn a_schema_is_refused_only_by_a_build_without_the_feature() {
        let added = Plan::new().add("form", Structured::json().schema("rules")).map(drop);
        assert_eq!(added.is_ok(), cfg!(feature = "schemas"));
        if let Err(error) = added {
            assert_eq!(error.code(), Code::Invalid);
            assert!(error.message().ends_with("add the cargo feature `schemas`"), "{error}");
        }
    }
}
