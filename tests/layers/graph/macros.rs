//! Subgraphs that are built from values.

use ringport::graph::{Cell, Graph, Macro, Plan, Reason, Status, Value};
use ringport::{Error, Result};

use super::rig::{Gate, PATIENCE, assert_refused, causes, double, natural};

#[test]
fn a_macro_builds_as_many_steps_as_it_is_told() -> Result<()> {
    let chain = Macro::new(|pins| {
        let (mut plan, mut last) = (Plan::new(), "start".to_owned());
        for step in 0..pins.get::<u32>("steps")? {
            plan.add(&format!("step{step}"), double().input("n", &last))?;
            last = format!("step{step}");
        }
        plan.add("result", Cell::reading(last))?;
        Ok(plan)
    });
    let graph = Graph::new();
    graph.add("steps", Cell::with(3))?;
    graph.add("chain", chain.input("steps", "steps").import("start", Value::from(1)))?;
    assert_eq!(graph.get("chain/step1")?, 4.into());
    assert_eq!(graph.get("chain")?, 8.into());
    assert_refused(graph.set("chain/start", 2), "belongs to the macro `chain`");
    graph.set("steps", 4)?;
    assert_eq!((graph.get("chain")?, graph.stats().ran), (16.into(), 4));
    graph.unset("steps")?;
    assert_eq!(graph.stats().cells, 2);
    Ok(())
}

#[test]
fn nothing_of_an_old_subgraph_is_seen_while_the_new_one_is_built() -> Result<()> {
    let (graph, (gate, wait)) = (Graph::new(), Gate::new());
    let build = Macro::new(move |pins| {
        wait();
        let mut plan = Plan::new();
        plan.add("fixed", Cell::with(pins.value("n")?))?;
        plan.add("result", natural().input("n", "fixed"))?;
        Ok(plan)
    });
    graph.add("n", Cell::with(-1))?;
    graph.add("m", build.input("n", "n"))?;
    gate.pass();
    assert_eq!(causes(&graph, "m"), [("m/result".into(), Reason::Failed)]);

    graph.set("n", 1)?;
    assert_eq!([graph.status("m")?, graph.status("m/fixed")?], [Status::Pending, Status::Pending]);
    gate.pass();
    assert_eq!((graph.get_timeout("m/fixed", PATIENCE)?, graph.get("m")?), (1.into(), 1.into()));
    Ok(())
}

/// Nests itself `n` times.
fn nest() -> Macro {
    Macro::new(|pins| {
        let mut plan = Plan::new();
        match pins.get::<i64>("n")? {
            1 => plan.add("result", Cell::with("bottom"))?,
            n => plan.add("result", nest().input("n", Value::from(n - 1)))?,
        };
        Ok(plan)
    })
}

#[test]
fn macros_nest_to_a_limit() -> Result<()> {
    let graph = Graph::new();
    graph.add("n", Cell::with(32))?;
    graph.add("nest", nest().input("n", "n"))?;
    assert_eq!(graph.get("nest")?, "bottom".into());
    graph.set("n", 33)?;
    assert_refused(graph.get("nest"), "macros are nested more than 32 deep");
    graph.remove(&["nest"])?;
    assert_eq!(graph.stats().cells, 1);
    Ok(())
}

#[test]
fn a_subgraph_that_cannot_be_built_says_why() -> Result<()> {
    let graph = Graph::new();
    graph.add("outside", Cell::with(1))?;
    for (name, accessor, why) in [
        ("other", "n", "its subgraph has no cell named `result`"),
        ("result", "outside", "there is no such cell"),
        ("result", "result", "cycle: m/result -> m/result"),
        ("n", "n", "each pin is a cell of the subgraph"),
    ] {
        let build =
            Macro::new(move |_| Ok(Plan::new().add(name, Cell::reading(accessor))?.clone()));
        graph.add("m", build.input("n", "outside"))?;
        assert_refused(graph.get("m"), why);
        assert_eq!(graph.stats().cells, 2);
    }
    graph.add("m", Macro::new(|_| Err(Error::failed("no plan"))))?;
    assert_refused(graph.get("m"), "no plan");
    Ok(())
}
