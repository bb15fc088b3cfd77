//! Long, wide and long-lived graphs. Recursion or quadratic time would keep these from finishing.

use ringport::Result;
use ringport::graph::{Cell, Edit, Graph, Plan, Reason, Structured, Transformer, Value};

use super::rig::{assert_refused, causes};

#[test]
fn a_chain_of_a_hundred_thousand_is_computed_voided_and_removed() -> Result<()> {
    const DEPTH: i64 = 100_000;
    let (graph, mut plan) = (Graph::new(), Plan::new());
    let next = Transformer::function(|pins| Ok((pins.get::<i64>("n")? + 1).into()));
    // From the end, so that the search for cycles goes the whole way down.
    for n in (1..=DEPTH).rev() {
        plan.add(&format!("c{n}"), next.clone().input("n", format!("c{}", n - 1)))?;
    }
    plan.add("c0", Cell::with(0))?;
    graph.apply(plan)?;
    let last = format!("c{DEPTH}");
    assert_eq!((graph.get(&last)?, graph.stats().ran), (DEPTH.into(), DEPTH as u64));
    graph.set("c0", 1)?;
    assert_eq!((graph.get(&last)?, graph.stats().ran), ((DEPTH + 1).into(), DEPTH as u64 + 1));

    graph.unset("c0")?;
    assert_eq!(causes(&graph, &last), [("c0".into(), Reason::Unset)]);
    assert_eq!(graph.cells().len(), DEPTH as usize + 1);
    assert_refused(graph.add("c0", Cell::reading(&last)), "cycle");
    graph.clear();
    assert_eq!(graph.stats().cells, 0);
    Ok(())
}

#[test]
fn a_join_of_ten_thousand_runs_once_for_an_edit_of_them_all() -> Result<()> {
    const WIDTH: i64 = 10_000;
    let (graph, mut plan, mut edit) = (Graph::new(), Plan::new(), Edit::new());
    let mut sum = Transformer::function(|pins| {
        pins.names().iter().map(|pin| pins.get::<i64>(pin)).sum::<Result<i64>>().map(Value::from)
    });
    let mut form = Structured::json();
    for name in (0..WIDTH).map(|n| format!("c{n}")) {
        plan.add(&name, Cell::with(1))?;
        edit = edit.set(&name, 2);
        form = form.inchannel(&name, &name);
        sum = sum.input(&name, format!("form.{name}"));
    }
    plan.add("form", form)?.add("sum", sum)?;
    graph.apply(plan)?;
    assert_eq!(graph.get("sum")?, WIDTH.into());
    graph.commit(edit)?;
    assert_eq!((graph.get("sum")?, graph.stats().ran), ((2 * WIDTH).into(), 2));
    assert_eq!(graph.get("form")?.decode::<serde_json::Map<_, _>>()?.len(), WIDTH as usize);
    Ok(())
}

#[test]
fn memory_levels_off_under_a_million_edits_and_nothing_in_use_is_lost() -> Result<()> {
    const BUDGET: usize = 1 << 20;
    let graph = Graph::builder().memory(BUDGET).open()?;
    graph.add("files", Cell::with(Value::deep([("a", "set once".into())])?))?;
    graph.add("made", Transformer::function(|_| Value::deep([("a", "made once".into())])))?;
    graph.add("n", Cell::with(0))?;
    graph.add("copy", Cell::reading("n"))?;
    graph.settle();
    for n in 0..1_000_000 {
        graph.set("n", n)?;
        if n % 1000 == 0 {
            graph.set("files.b", n)?;
            assert!(graph.stats().memory < 2 * BUDGET);
        }
    }
    assert_eq!(graph.get("files.a")?, "set once".into());
    assert_eq!((graph.get("made.a")?, graph.stats().ran), ("made once".into(), 1));
    assert_eq!(graph.get("copy")?, 999_999.into());
    Ok(())
}
