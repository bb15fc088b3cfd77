//! Code that builds a part of the graph.

use std::fmt;
use std::sync::Arc;

use ringport_wire::Result;

use super::definition::Closure;
use super::input::sort_pins;
use super::{Definition, Expansion, Input, Item, Plan, Script, Transformer};
use crate::data::{Type, invalid};
use crate::operation::{Body, Identity};
use crate::pins::Pins;

/// Builds a subgraph from its inputs, and again whenever they change.
///
/// The subgraph has each of the macro's pins as a cell, and sees nothing else outside. Its cell
/// `result` is the macro's value, and from outside its cell `x` can be looked at as `macro/x`.
/// What a new subgraph has in common with the last one is left running.
///
/// ```
/// use ringport_graph::{Cell, Graph, Macro, Plan, Value};
///
/// let pick = Macro::new(|pins| {
///     let key = pins.get::<String>("key")?;
///     let mut plan = Plan::new();
///     plan.add("result", Cell::reading(format!("table.{key}")))?;
///     Ok(plan)
/// });
/// let graph = Graph::new();
/// graph.add("key", Cell::with("b"))?;
/// graph.add("table", Cell::with(Value::deep([("a", Value::from(1)), ("b", Value::from(2))])?))?;
/// graph.add("picked", pick.input("key", "key").import("table", "table"))?;
/// assert_eq!(graph.get("picked")?, 2.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Macro {
    build: Closure<Body<Plan>>,
    script: Option<Script>,
    inputs: Vec<(String, Input)>,
    imports: Vec<(String, Input)>,
}

impl Macro {
    /// The one pin of the closure that turns a script's result into a plan.
    pub(crate) const SCRIPT_RESULT: &str = "graph";

    /// A macro whose subgraph `build` describes.
    pub fn new(build: impl Fn(&Pins<'_>) -> Result<Plan> + Send + Sync + 'static) -> Self {
        let build = Closure { identity: Identity::fresh(), call: Arc::new(build) as _ };
        Self { build, script: None, inputs: Vec::new(), imports: Vec::new() }
    }

    /// A macro whose script is cached as a transformer's is. `read` makes a plan of its result.
    pub(crate) fn shell(script: Script, identity: Identity, read: Body<Plan>) -> Self {
        let build = Closure { identity, call: read };
        Self { build, script: Some(script), inputs: Vec::new(), imports: Vec::new() }
    }

    /// Connects a pin that the subgraph is built from.
    pub fn input(mut self, pin: &str, input: impl Into<Input>) -> Self {
        self.inputs.push((pin.into(), input.into()));
        self
    }

    /// Connects a pin that only the subgraph reads, so that a change to it rebuilds nothing.
    pub fn import(mut self, pin: &str, input: impl Into<Input>) -> Self {
        self.imports.push((pin.into(), input.into()));
        self
    }

    fn check(self) -> Result<Definition> {
        let script = self.script.map(|script| {
            let add = |script: Transformer, (pin, input): &(String, Input)| {
                script.input(pin, input.clone())
            };
            self.inputs.iter().fold(Transformer::shell(script).result(Type::Bytes), add).check()
        });
        let (inputs, mut wires) = sort_pins(self.inputs)?;
        let (imports, imported) = sort_pins(self.imports)?;
        if let Some(pin) = imports.iter().find(|pin| inputs.binary_search(pin).is_ok()) {
            return Err(invalid(format!("the pin `{pin}` is both an input and an import")));
        }
        wires.extend(imported);
        let (build, script, pins) =
            (self.build, script.transpose()?, [&*inputs, &*imports].concat());
        let expansion = Expansion { build, script, pins: pins.into(), wires, inputs: inputs.len() };
        Ok(Definition::Macro(Arc::new(expansion)))
    }
}

impl From<Macro> for Item {
    fn from(builder: Macro) -> Self {
        Self(builder.check())
    }
}

impl fmt::Debug for Macro {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Macro").field("inputs", &self.inputs).finish_non_exhaustive()
    }
}
