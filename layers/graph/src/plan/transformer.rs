//! Code that is a pure function of its inputs.

use std::fmt;
use std::sync::Arc;

use ringport_wire::Result;

use super::each::Each;
use super::input::sort_pins;
use super::variables::check_variables;
use super::{Definition, Input, Item, Transformation};
use crate::data::{Type, Value, invalid};
use crate::operation::{Environment, Identity, MEMBER, Operation, Program, Work};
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
    /// The pin for whose members it runs.
    each: Option<String>,
    extension: Option<String>,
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
        Self { code, script: None, pins: Vec::new(), result: None, each: None, extension: None }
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

    /// Runs it once for each member of the deep value at `pin`, which gets that member alone. A
    /// script also gets the member's name as `MEMBER`.
    ///
    /// The cell is then a deep value with each result under its member's name. It is a
    /// [`Macro`](super::Macro), whose subgraph has the jobs.
    ///
    /// ```
    /// use ringport_graph::{Graph, Transformer, Value};
    ///
    /// let graph = Graph::new();
    /// let notes = Value::deep([("a.txt", Value::text("fig")), ("b.txt", Value::text("pear"))])?;
    /// let count = Transformer::shell("wc -c < note > RESULT").input("note", notes);
    /// graph.add("sizes", count.each("note").extension("size"))?;
    /// assert_eq!(graph.get(r#"sizes["b.size"]"#)?.as_str()?, "4\n");
    /// # Ok::<(), ringport_wire::Error>(())
    /// ```
    pub fn each(self, pin: &str) -> Self {
        Self { each: Some(pin.into()), ..self }
    }

    /// With [`each`](Self::each), gives each result this extension in place of its member's.
    pub fn extension(self, extension: &str) -> Self {
        Self { extension: Some(extension.into()), ..self }
    }

    fn into_definition(mut self) -> Result<Definition> {
        let (pin, extension) = match (self.each.take(), self.extension.take()) {
            (None, None) => return self.check().map(Definition::Transformer),
            (None, Some(_)) => return Err(invalid("an extension is for the results of `each`")),
            (Some(pin), extension) => (pin, extension),
        };
        if self.script.is_some() {
            self = self.input(MEMBER, Value::bytes([]));
        }
        let mut pins: Box<[_]> = self.pins.iter().map(|pin| pin.0.clone()).collect();
        pins.sort();
        Each { job: self.check()?, pins, pin, extension }.into_definition()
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
        Self(transformer.into_definition())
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
