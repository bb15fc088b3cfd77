//! Where a pin, an inchannel or a cell gets its value.

use ringport_wire::Result;

use super::{Initial, Name};
use crate::data::{FullContent, Path, Type, Value, check_name, invalid, split_accessor};
use crate::limits::MAX_NAME;

/// The upstream end of a connection.
///
/// A string converts into one. It names a cell, and perhaps a path into it: `config`,
/// `config.servers[0].host`, `files["a.txt"]`. A [`Value`] converts into a constant.
///
/// ```
/// use ringport_graph::{Cell, Graph, Input, Type, Value};
///
/// let graph = Graph::new();
/// graph.add("config", Cell::with(Value::text(r#"{"ports": ["80"]}"#).convert(Type::Json)?))?;
/// graph.add("port", Cell::reading(Input::from("config.ports[0]").to(Type::Int)))?;
/// assert_eq!(graph.get("port")?, 80.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Input {
    source: Result<Source>,
    to: Option<Type>,
    line: Line,
}

/// An input that has been checked.
#[derive(Clone, PartialEq)]
pub(crate) struct Wire {
    pub(crate) source: Source,
    pub(crate) to: Option<Type>,
    pub(crate) line: Line,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Cell(Name, Path),
    /// A member of a deep cell, whose content is known already.
    Member(Name, Box<FullContent>),
    Constant(Box<Initial>),
}

/// A line in a graph file, or 0. All lines compare equal, so that a definition that has only moved
/// in its file counts as unchanged.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Line(pub(crate) u32);

impl PartialEq for Line {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Input {
    /// Converts the value on its way. Otherwise it keeps the type that it has.
    #[must_use]
    pub fn to(self, kind: Type) -> Self {
        Self { to: Some(kind), ..self }
    }

    pub(crate) fn constant(constant: Initial) -> Self {
        let checked = constant.value.as_ref().map_or(Ok(()), Value::check_size);
        Self {
            source: checked.map(|()| Source::Constant(Box::new(constant))),
            to: None,
            line: Line::default(),
        }
    }

    pub(crate) fn at(self, line: Line) -> Self {
        Self { line, ..self }
    }

    pub(super) fn check(self) -> Result<Wire> {
        Ok(Wire { source: self.source?, to: self.to, line: self.line })
    }
}

impl From<&str> for Input {
    fn from(accessor: &str) -> Self {
        let source = split_accessor(accessor)
            .and_then(|(cell, path)| check_name(cell).map(|()| Source::Cell(cell.into(), path)));
        Self { source, to: None, line: Line::default() }
    }
}

impl From<&String> for Input {
    fn from(accessor: &String) -> Self {
        accessor.as_str().into()
    }
}

impl From<String> for Input {
    fn from(accessor: String) -> Self {
        accessor.as_str().into()
    }
}

impl From<Value> for Input {
    fn from(value: Value) -> Self {
        Self::constant(value.into())
    }
}

/// Checks some pins, and puts them in the order of their names.
pub(super) fn sort_pins(mut pins: Vec<(String, Input)>) -> Result<(Box<[String]>, Vec<Wire>)> {
    pins.sort_by(|a, b| a.0.cmp(&b.0));
    if let Some(pair) = pins.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(invalid(format!("the pin `{}` is connected twice", pair[0].0)));
    }
    let (mut names, mut wires) = (Vec::with_capacity(pins.len()), Vec::with_capacity(pins.len()));
    for (name, input) in pins {
        check_pin(&name)?;
        wires.push(input.check().map_err(|error| error.context(format!("the pin `{name}`")))?);
        names.push(name);
    }
    Ok((names.into(), wires))
}

/// Refuses a name for a pin that could not also name a file and a shell variable.
pub(super) fn check_pin(name: &str) -> Result<()> {
    let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if is_word && (1..=MAX_NAME).contains(&name.len()) && !name.as_bytes()[0].is_ascii_digit() {
        return Ok(());
    }
    let cure = "use ASCII letters, digits and `_`, and start with no digit";
    Err(invalid(format!("`{name:.200}` is not the name of a pin or a variable; {cure}")))
}
