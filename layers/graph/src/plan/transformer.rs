//! Code that is a pure function of its inputs.

use std::fmt;
use std::sync::Arc;

use ringport_wire::Result;

use super::input::sort_pins;
use super::variables::check_variables;
use super::{Definition, Input, Item, Transformation};
use crate::data::{Type, Value};
use crate::operation::{Environment, Identity, Operation, Program, Work};
use crate::pins::Pins;

/// Computes one cell from its pins. It runs when all of them are ready, in parallel with others,
/// and never twice on inputs that mean the same.
///
/// Its code must depend on nothing but its pins. A failure is cached as a result is, unless its
/// [`Code`](ringport_wire::Code) is `System`, `Busy`, `TimedOut`, `Unreachable`, `ConnectionLost`
/// or `Cancelled`.
///
/// ```
/// use ringport_graph::{Cell, Graph, Transformer, Value};
///
/// let graph = Graph::new();
/// graph.add("n", Cell::with(2))?;
/// let add = Transformer::function(|pins| {
///     Ok((pins.get::<i64>("a")? + pins.get::<i64>("b")?).into())
/// });
/// graph.add("sum", add.input("a", "n").input("b", Value::from(40)))?;
/// assert_eq!(graph.get("sum")?, 42.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Transformer {
    code: Program,
    script: Option<Input>,
    pins: Vec<(String, Input)>,
    result: Option<Type>,
}

impl Transformer {
    /// A closure. Its results are shared with this transformer's clones, and stay in this process.
    pub fn function(body: impl Fn(&Pins<'_>) -> Result<Value> + Send + Sync + 'static) -> Self {
        Self::of(Program::Function(Identity::fresh(), Arc::new(body)))
    }

    /// A closure whose results are stored, and shared with every function of this name and
    /// version. Change the version whenever you change what it does.
    pub fn named(
        name: &str,
        version: &str,
        body: impl Fn(&Pins<'_>) -> Result<Value> + Send + Sync + 'static,
    ) -> Self {
        Self::of(Program::Function(Identity::named(name, version), Arc::new(body)))
    }

    /// A script, which finds each pin in a file of its name and writes the file or folder `RESULT`.
    pub fn shell(script: impl Into<Script>) -> Self {
        let Script { text, environment } = script.into();
        Self { script: Some(text), ..Self::of(Program::Shell(environment)) }
    }

    /// A function in another process, which registers with the served graph under this name and
    /// version. Until one has, the cell is void.
    pub fn worker(name: &str, version: &str) -> Self {
        Self::of(Program::Worker(name.into(), version.into()))
    }

    fn of(code: Program) -> Self {
        Self { code, script: None, pins: Vec::new(), result: None }
    }

    /// Connects the pin `pin`.
    pub fn input(mut self, pin: &str, input: impl Into<Input>) -> Self {
        self.pins.push((pin.into(), input.into()));
        self
    }

    /// Converts the result. Otherwise a script's is `bytes`, or `deep` if it is a folder.
    pub fn result(self, kind: Type) -> Self {
        Self { result: Some(kind), ..self }
    }

    pub(super) fn check(self) -> Result<Transformation> {
        let (pins, mut wires) = sort_pins(self.pins)?;
        if let Program::Shell(environment) = &self.code {
            check_variables(&pins, environment)?;
        }
        wires.extend(self.script.map(|script| script.check()).transpose()?);
        let operation = Operation::work(Work { code: self.code, pins, result: self.result });
        Ok(Transformation { operation, wires })
    }
}

impl From<Transformer> for Item {
    fn from(transformer: Transformer) -> Self {
        Self(transformer.check().map(Definition::Transformer))
    }
}

impl fmt::Debug for Transformer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transformer").field("pins", &self.pins).finish_non_exhaustive()
    }
}

/// Code for `bash -euo pipefail`, and its environment. A string converts into one.
///
/// ```
/// use ringport_graph::{Graph, Script, Transformer, Type};
///
/// let graph = Graph::new();
/// let script = Script::new(r#"echo "$GREETING, world" > RESULT"#).env("GREETING", "hello");
/// graph.add("line", Transformer::shell(script).result(Type::Str))?;
/// assert_eq!(graph.get("line")?.as_str()?, "hello, world");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Script {
    text: Input,
    environment: Environment,
}

impl Script {
    /// A script with this text.
    pub fn new(text: impl Into<String>) -> Self {
        Self::reading(Value::text(text))
    }

    /// A script whose text is a cell, so that editing the cell runs it again.
    pub fn reading(input: impl Into<Input>) -> Self {
        Self { text: input.into().to(Type::Bytes), environment: Environment::new() }
    }

    /// Sets a variable. Nothing is inherited from this process.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.insert(name.into(), value.into());
        self
    }
}

impl From<&str> for Script {
    fn from(text: &str) -> Self {
        Self::new(text)
    }
}

impl From<String> for Script {
    fn from(text: String) -> Self {
        Self::new(text)
    }
}
