//! What runs, what does not, and what is cached.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringport::graph::{Cell, Graph, Reason, Script, Status, Transformer, Value};
use ringport::{Code, Error, Result};

use super::rig::{Gate, PATIENCE, assert_refused, causes, double, natural, until};

fn parallel() -> Graph {
    Graph::builder().jobs(2).open().unwrap()
}

#[test]
fn a_repair_clears_every_error_downstream() -> Result<()> {
    let graph = Graph::new();
    graph.add("n", Cell::with(-1))?;
    graph.add("a", natural().input("n", "n"))?;
    graph.add("b", double().input("n", "a"))?;
    graph.add("c", double().input("n", "b"))?;
    assert_eq!(causes(&graph, "c"), [("a".into(), Reason::Failed)]);
    assert_refused(graph.get("c"), "`c` is void: `a`: it is negative");
    graph.set("n", 1)?;
    assert_eq!(graph.get("c")?, 4.into());
    assert!(graph.cells().iter().all(|cell| matches!(cell.status, Status::Ready(_))));
    Ok(())
}

#[test]
fn a_job_waits_for_its_last_void_input_and_names_it() -> Result<()> {
    let graph = Graph::new();
    graph.add("x", Cell::with(-1))?;
    graph.add("b", natural().input("n", "x"))?;
    graph.add("c", natural().input("n", Value::from(-2)))?;
    graph.add("d", double().input("n", "b").input("other", "c"))?;
    assert_eq!(causes(&graph, "d"), [("b".into(), Reason::Failed), ("c".into(), Reason::Failed)]);
    graph.set("x", 1)?;
    assert_eq!((causes(&graph, "d"), graph.stats().ran), (vec![("c".into(), Reason::Failed)], 3));
    Ok(())
}

#[test]
fn the_bottom_of_a_diamond_runs_once_and_never_on_old_and_new() -> Result<()> {
    let (graph, (gate, slow)) = (parallel(), Gate::transformer());
    let seen = Arc::new(Mutex::new(Vec::<(i64, i64)>::new()));
    let calls = Arc::clone(&seen);
    let bottom = Transformer::function(move |pins| {
        calls.lock().unwrap().push((pins.get("left")?, pins.get("right")?));
        Ok(true.into())
    });
    graph.add("top", Cell::with(1))?;
    graph.add("left", double().input("n", "top"))?;
    graph.add("right", slow.input("n", "top"))?;
    graph.add("bottom", bottom.input("left", "left").input("right", "right"))?;
    gate.pass();
    graph.settle();

    graph.set("top", 5)?;
    assert_eq!((graph.get("left")?, graph.status("bottom")?), (10.into(), Status::Pending));
    gate.pass();
    graph.settle();
    assert_eq!(*seen.lock().unwrap(), [(2, 1), (10, 5)]);
    Ok(())
}

#[test]
fn code_that_is_edited_while_it_waits_runs_once_as_edited() -> Result<()> {
    let (graph, (gate, slow)) = (parallel(), Gate::transformer());
    graph.add("a", slow.input("n", Value::from(3)))?;
    graph.add("code", Cell::with("echo old $n > RESULT"))?;
    graph.add("script", Transformer::shell(Script::reading("code")).input("n", "a"))?;
    graph.add("function", natural().input("n", "a"))?;
    gate.await_arrival();
    graph.set("code", "echo new $n > RESULT")?;
    graph.add("function", double().input("n", "a"))?;
    gate.pass();
    assert_eq!((graph.get("script")?.as_str()?, graph.get("function")?), ("new 3\n", 6.into()));
    assert_eq!(graph.stats().ran, 3);
    Ok(())
}

#[test]
fn an_edit_that_is_undone_keeps_the_running_job() -> Result<()> {
    let (graph, (gate, slow)) = (parallel(), Gate::transformer());
    graph.add("n", Cell::with(1))?;
    graph.add("slow", slow.input("n", "n"))?;
    gate.await_arrival();
    graph.unset("n")?;
    graph.set("n", 1)?;
    assert_eq!(graph.stats().running, 1);
    drop(gate);
    assert_eq!((graph.get("slow")?, graph.stats().ran), (1.into(), 1));
    Ok(())
}

#[test]
fn a_job_is_told_when_its_grace_has_ended() -> Result<()> {
    let graph = Graph::builder().grace(Duration::from_millis(10)).open()?;
    let patient = Transformer::function(|pins| {
        until(|| pins.is_cancelled());
        Ok(0.into())
    });
    graph.add("patient", patient)?;
    graph.remove(&["patient"])?;
    until(|| graph.stats().running == 0);
    assert_eq!(graph.stats().ran, 0);
    Ok(())
}

#[test]
fn equal_transformations_share_a_job_and_others_run_beside_it() -> Result<()> {
    let (graph, (gate, slow)) = (parallel(), Gate::transformer());
    for (cell, n) in [("a", 1), ("b", 1), ("c", 2)] {
        graph.add(cell, slow.clone().input("n", Value::from(n)))?;
    }
    gate.await_arrival();
    gate.await_arrival();
    assert!(graph.cells().iter().all(|cell| cell.is_running));
    drop(gate);
    graph.settle();
    assert_eq!((graph.get("b")?, graph.stats().ran), (1.into(), 2));
    Ok(())
}

/// Fails with `code` the first time, and then gives how often it has run.
fn flaky(code: Code) -> Transformer {
    let runs = AtomicU32::new(1);
    Transformer::named("flaky", "1", move |_| match runs.fetch_add(1, Relaxed) {
        1 => Err(Error::new(code, "not now")),
        runs => Ok(runs.into()),
    })
}

#[test]
fn a_failure_is_cached_until_it_is_retried_for_all_who_share_it() -> Result<()> {
    let (graph, flaky) = (Graph::new(), flaky(Code::Failed));
    graph.add("a", flaky.clone())?;
    graph.settle();
    graph.add("b", flaky)?;
    assert_eq!((causes(&graph, "b"), graph.stats().ran), (vec![("b".into(), Reason::Failed)], 1));
    assert_eq!(graph.retry("a")?, 1);
    assert_eq!((graph.get("a")?, graph.get("b")?, graph.retry("a")?), (2.into(), 2.into(), 0));
    Ok(())
}

#[test]
fn an_interruption_is_not_cached() -> Result<()> {
    let (graph, flaky) = (Graph::new(), flaky(Code::Busy));
    graph.add("a", flaky.clone())?;
    assert_eq!(causes(&graph, "a"), [("a".into(), Reason::Interrupted)]);
    graph.add("b", flaky)?;
    assert_eq!(graph.get("b")?, 2.into());
    Ok(())
}

#[test]
fn a_panic_is_a_failure_with_its_log() -> Result<()> {
    let graph = Graph::new();
    let broken = Transformer::function(|pins| {
        pins.log("so far so good");
        std::panic::resume_unwind(Box::new("oh no"))
    });
    graph.add("broken", broken)?;
    assert_refused(graph.get_timeout("broken", PATIENCE), "it panicked: oh no");
    assert_eq!(graph.log("broken")?, "so far so good\n");
    Ok(())
}
