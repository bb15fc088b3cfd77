//! Code that keeps state.

use std::fmt;
use std::sync::Arc;

use ringport_wire::Result;

use super::definition::{Closure, Maker};
use super::input::sort_pins;
use super::variables::check_variables;
use super::{Definition, Input, Item, Reaction, Source};
use crate::data::{Value, invalid};
use crate::operation::{Environment, Identity};
use crate::pins::Pins;

/// The state and the code of a [`Reactor`]. Its methods are called one at a time.
///
/// After an error or a panic it is stopped, and the next change to a pin starts a new one.
pub trait React: Send + 'static {
    /// Called once, when all pins are first ready. An update follows.
    fn start(&mut self, pins: &Pins<'_>) -> Result<()> {
        let _ = pins;
        Ok(())
    }

    /// Called when pins have changed and all are ready. Changes that come meanwhile are merged.
    fn update(&mut self, pins: &Pins<'_>, update: &mut Update) -> Result<()>;

    /// Called once if `start` succeeded: on failure, on removal or when the graph is dropped.
    fn stop(&mut self) {}
}

/// What has changed for a reactor, and what it writes in return. Nothing is written if it fails.
#[derive(Debug, Default)]
pub struct Update {
    pub(crate) changed: Vec<String>,
    pub(crate) outputs: Vec<(String, Value)>,
    pub(crate) edits: Vec<(String, Value)>,
}

impl Update {
    /// The pins whose meaning is not what it was in the last update. In the first, all of them.
    pub fn changed(&self) -> &[String] {
        &self.changed
    }

    /// Sets the output `name`, which is read as `reactor.name` and stays until it is set again.
    pub fn emit(&mut self, name: &str, value: impl Into<Value>) {
        self.outputs.push((name.into(), value.into()));
    }

    /// Sets the cell of the edit pin `pin`, unless somebody else has since this update began.
    /// That is no change for this reactor.
    pub fn edit(&mut self, pin: &str, value: impl Into<Value>) {
        self.edits.push((pin.into(), value.into()));
    }
}

/// Code that keeps state and is told what changed. Nothing that it does is cached.
///
/// Its cell is a deep value of the outputs that it has emitted.
///
/// ```
/// use ringport_graph::{Cell, Graph, Pins, React, Reactor, Update};
/// # use ringport_wire::Result;
///
/// struct Total(i64);
///
/// impl React for Total {
///     fn update(&mut self, pins: &Pins<'_>, update: &mut Update) -> Result<()> {
///         self.0 += pins.get::<i64>("n")?;
///         update.emit("sum", self.0);
///         Ok(())
///     }
/// }
///
/// let graph = Graph::new();
/// graph.add("n", Cell::with(1))?;
/// graph.add("total", Reactor::new(|| Total(0)).input("n", "n"))?;
/// assert_eq!(graph.get("total.sum")?, 1.into());
/// graph.set("n", 2)?;
/// assert_eq!(graph.get("total.sum")?, 3.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Reactor {
    make: Closure<Maker>,
    /// The environment of the reactor's scripts, if it is made of scripts.
    environment: Option<Environment>,
    pins: Vec<(String, Input)>,
    /// The names of the edit pins.
    edits: Vec<String>,
}

impl Reactor {
    /// A reactor whose state `make` creates.
    pub fn new<R: React>(make: impl Fn() -> R + Send + Sync + 'static) -> Self {
        let call: Maker = Arc::new(move || Box::new(make()));
        let make = Closure { identity: Identity::fresh(), call };
        Self { make, environment: None, pins: Vec::new(), edits: Vec::new() }
    }

    /// Marks a reactor as one that runs scripts in `environment`, and that `identity` tells from others.
    pub(crate) fn scripted(mut self, identity: Identity, environment: Environment) -> Self {
        self.make.identity = identity;
        Self { environment: Some(environment), ..self }
    }

    /// Connects the pin `pin`.
    pub fn input(mut self, pin: &str, input: impl Into<Input>) -> Self {
        self.pins.push((pin.into(), input.into()));
        self
    }

    /// Connects a pin that is written as well as read. `cell` is a whole [`Cell`](super::Cell)
    /// that can be set.
    pub fn edit(mut self, pin: &str, cell: impl Into<Input>) -> Self {
        self.edits.push(pin.into());
        self.input(pin, cell)
    }

    fn check(self) -> Result<Definition> {
        let (pins, wires) = sort_pins(self.pins)?;
        if let Some(environment) = &self.environment {
            check_variables(&pins, environment)?;
        }
        let is_edit: Vec<_> = pins.iter().map(|pin| self.edits.contains(pin)).collect();
        for (pin, wire) in pins.iter().zip(&wires).filter(|(pin, _)| self.edits.contains(pin)) {
            if !matches!((&wire.source, wire.to), (Source::Cell(_, path), None) if path.is_empty())
            {
                return Err(invalid(format!(
                    "the edit pin `{pin}` takes the name of a whole cell"
                )));
            }
        }
        Ok(Definition::Reactor(Arc::new(Reaction { make: self.make, pins, wires, is_edit })))
    }
}

impl From<Reactor> for Item {
    fn from(reactor: Reactor) -> Self {
        Self(reactor.check())
    }
}

impl fmt::Debug for Reactor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reactor").field("pins", &self.pins).finish_non_exhaustive()
    }
}
