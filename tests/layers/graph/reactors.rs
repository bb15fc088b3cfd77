//! Reactors: code that keeps state.

use std::sync::{Arc, Mutex};

use ringport::graph::{Cell, Graph, Pins, React, Reactor, Reason, Update};
use ringport::{Error, Result};

use super::rig::{Gate, assert_refused, causes, double};

type Calls = Arc<Mutex<Vec<String>>>;

/// Writes down each call, and fails if `a` is negative.
struct CallRecorder(Calls);

impl React for CallRecorder {
    fn start(&mut self, _: &Pins<'_>) -> Result<()> {
        self.0.lock().unwrap().push("start".into());
        Ok(())
    }

    fn update(&mut self, pins: &Pins<'_>, update: &mut Update) -> Result<()> {
        self.0.lock().unwrap().push(update.changed().join("+"));
        if pins.get::<i64>("a")? < 0 { Err(Error::failed("it is negative")) } else { Ok(()) }
    }

    fn stop(&mut self) {
        self.0.lock().unwrap().push("stop".into());
    }
}

fn call_recorder(calls: &Calls) -> Reactor {
    let calls = Arc::clone(calls);
    Reactor::new(move || CallRecorder(Arc::clone(&calls))).input("a", "a").input("b", "b")
}

/// A reactor whose update is a closure.
#[derive(Clone)]
struct Updating<F>(F);

impl<F: FnMut(&Pins<'_>, &mut Update) -> Result<()> + Send + 'static> React for Updating<F> {
    fn update(&mut self, pins: &Pins<'_>, update: &mut Update) -> Result<()> {
        self.0(pins, update)
    }
}

fn updating(
    code: impl FnMut(&Pins<'_>, &mut Update) -> Result<()> + Clone + Send + Sync + 'static,
) -> Reactor {
    Reactor::new(move || Updating(code.clone()))
}

#[test]
fn a_reactor_is_told_what_changed_and_is_stopped_once_for_each_start() -> Result<()> {
    let (graph, calls) = (Graph::new(), Calls::default());
    let new_calls = || {
        graph.settle();
        std::mem::take(&mut *calls.lock().unwrap()).join(" ")
    };
    graph.add("a", Cell::with(1))?;
    graph.add("b", Cell::with(1))?;
    graph.add("diarist", call_recorder(&calls))?;
    assert_eq!(new_calls(), "start a+b");
    graph.set("b", 2)?;
    assert_eq!(new_calls(), "b");
    graph.unset("b")?;
    graph.set("b", 2)?;
    assert_eq!(new_calls(), "");
    graph.set("a", -1)?;
    assert_eq!(new_calls(), "a stop");
    graph.set("a", 1)?;
    assert_eq!(new_calls(), "start a+b");
    graph.add("diarist", call_recorder(&calls))?;
    assert_eq!(new_calls(), "stop start a+b");
    drop(graph);
    assert_eq!(*calls.lock().unwrap(), ["stop"]);
    Ok(())
}

/// Adds up what is put in `inbox`, and empties it.
fn sum(wait: impl Fn() + Clone + Send + Sync + 'static) -> Reactor {
    let mut total = 0;
    let reactor = updating(move |pins, update| {
        wait();
        total += pins.get::<i64>("inbox")?;
        update.emit("total", total);
        update.edit("inbox", 0);
        Ok(())
    });
    reactor.edit("inbox", "inbox")
}

#[test]
fn a_reactor_keeps_state_and_edits() -> Result<()> {
    let graph = Graph::new();
    graph.add("inbox", Cell::with(5))?;
    graph.add("sum", sum(|| ()))?;
    graph.settle();
    graph.set("inbox", 5)?;
    assert_eq!((graph.get("sum.total")?, graph.get("inbox")?), (10.into(), 0.into()));
    Ok(())
}

#[test]
fn an_edit_that_is_made_during_an_update_wins() -> Result<()> {
    let (graph, (gate, wait)) = (Graph::new(), Gate::new());
    graph.add("inbox", Cell::with(5))?;
    graph.add("sum", sum(wait))?;
    gate.await_arrival();
    graph.set("inbox", 7)?;
    drop(gate);
    assert_eq!((graph.get("sum.total")?, graph.get("inbox")?), (12.into(), 0.into()));
    Ok(())
}

#[test]
fn a_cell_stays_plain_while_a_reactor_edits_it() -> Result<()> {
    let graph = Graph::new();
    graph.add("inbox", Cell::with(5))?;
    graph.add("other", Cell::with(1))?;
    graph.add("sum", sum(|| ()))?;
    assert_refused(graph.add("inbox", Cell::reading("other")), "`sum` edits `inbox`");
    Ok(())
}

#[test]
fn feedback_that_comes_to_rest_is_allowed_and_a_runaway_is_stopped() -> Result<()> {
    let graph = Graph::new();
    graph.add("n", Cell::with(0))?;
    graph.add("goal", Cell::with(100))?;
    graph.add("twice", double().input("n", "n"))?;
    let count = updating(|pins, update| {
        if pins.get::<i64>("twice")? != pins.get::<i64>("goal")? {
            update.edit("n", pins.get::<i64>("n")? + 1);
        }
        Ok(())
    });
    graph.add("count", count.edit("n", "n").input("twice", "twice").input("goal", "goal"))?;
    graph.settle();
    assert_eq!(graph.get("n")?, 50.into());

    graph.set("goal", -1)?;
    assert_eq!(causes(&graph, "count"), [("count".into(), Reason::Runaway)]);
    assert_eq!(graph.get("n")?, 1050.into());
    Ok(())
}
