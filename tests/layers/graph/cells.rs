//! Setting cells, connecting them and watching them.

use ringport::graph::{Cell, Checksum, Edit, Graph, Input, Plan, Reason, Type, Value};
use ringport::{Code, Result};

use super::rig::{PATIENCE, assert_refused, causes, double};

#[test]
fn only_a_cell_with_no_input_can_be_set() -> Result<()> {
    let graph = Graph::new();
    graph.add("n", Cell::new(Type::Int))?;
    graph.add("text", Cell::reading(Input::from("n").to(Type::Text)))?;
    graph.add("twice", double().input("n", "n"))?;
    assert_eq!(causes(&graph, "text"), [("n".into(), Reason::Unset)]);

    graph.set("n", "21")?;
    assert_refused(graph.set("text", "1"), "it has an incoming connection");
    assert_refused(graph.set("twice", 1), "it is the result of a transformer");
    assert_refused(graph.set("n", "many"), "`many` is not a whole number");
    assert_refused(graph.set("twicee", 1), "the nearest is `twice`");
    assert_eq!((graph.get("text")?, graph.get("twice")?), (Value::text("21"), 42.into()));
    Ok(())
}

#[test]
fn a_cell_is_set_by_checksum_and_is_void_if_no_store_has_the_bytes() -> Result<()> {
    let graph = Graph::new();
    graph.add("known", Cell::with(21))?;
    graph.add("n", Cell::new(Type::Int))?;
    graph.add("twice", double().input("n", "n"))?;
    graph.set_checksum("n", Checksum::of(b"21"))?;
    assert_eq!(graph.get("twice")?, 42.into());

    graph.set_checksum("n", Checksum::of(b"50"))?;
    assert_eq!(causes(&graph, "twice"), [("n".into(), Reason::Lost)]);
    graph.set("known", 50)?;
    assert_eq!((graph.retry("twice")?, graph.get("twice")?), (1, 100.into()));
    Ok(())
}

#[test]
fn an_edit_is_made_whole_or_not_at_all() -> Result<()> {
    let graph = Graph::new();
    graph.add("a", Cell::with(1))?;
    graph.add("b", Cell::with(1))?;
    assert_refused(graph.commit(Edit::new().set("a", 2).set("b", "x")), "cannot set `b`");
    let edit = |seen: i32| Edit::new().set("b", 3).only_if("a", Value::from(seen).checksum());
    assert_eq!(graph.commit(edit(2)).unwrap_err().code(), Code::Conflict);
    assert_eq!((graph.get("a")?, graph.get("b")?), (1.into(), 1.into()));
    graph.commit(edit(1))?;
    assert_eq!(graph.get("b")?, 3.into());
    Ok(())
}

#[test]
fn a_cycle_is_refused_with_its_path_and_changes_nothing() -> Result<()> {
    let graph = Graph::new();
    graph.add("a", Cell::with(1))?;
    graph.add("b", double().input("n", "a"))?;
    graph.add("c", Cell::reading("b"))?;
    assert_refused(graph.add("a", Cell::reading("c")), "cycle: a -> b -> c -> a");
    assert_refused(graph.add("b", double().input("n", "c")), "cycle: b -> c -> b");
    assert_refused(graph.add("d", Cell::reading("d")), "cycle: d -> d");
    assert_eq!((graph.get("c")?, graph.stats().cells), (2.into(), 3));

    let mut ring = Plan::new();
    for index in 0..100 {
        ring.add(&format!("r{index}"), Cell::reading(format!("r{}", (index + 99) % 100)))?;
    }
    assert_refused(graph.apply(ring), "r7 -> (85 more) -> r93");
    Ok(())
}

#[test]
fn a_new_plan_keeps_what_was_set_unless_the_first_value_is_new() -> Result<()> {
    let graph = Graph::new();
    graph.add("n", Cell::with(1))?;
    graph.set("n", 5)?;
    graph.add("n", Cell::with(1).writable())?;
    assert_eq!(graph.get("n")?, 5.into());
    graph.add("n", Cell::with(2))?;
    assert_eq!(graph.get("n")?, 2.into());
    Ok(())
}

#[test]
fn a_watch_follows_a_cell_through_its_removal_and_return() -> Result<()> {
    let graph = Graph::new();
    graph.add("n", Cell::with(1))?;
    graph.add("twice", double().input("n", "n"))?;
    let mut watch = graph.watch("twice")?;
    assert_eq!(watch.next_value_timeout(PATIENCE)?, 2.into());
    assert_refused(graph.remove(&["n"]), "`n` cannot be removed while `twice` reads it");
    graph.remove(&["n", "twice"])?;
    assert_refused(watch.next_value_timeout(PATIENCE), "it has been removed");
    graph.add("twice", Cell::with(7))?;
    assert_eq!(watch.next_value_timeout(PATIENCE)?, 7.into());
    Ok(())
}

#[test]
fn a_watcher_that_falls_behind_ends_on_the_last_value() -> Result<()> {
    let graph = Graph::new();
    graph.add("n", Cell::with(0))?;
    graph.add("twice", double().input("n", "n"))?;
    let mut watch = graph.watch("twice")?;
    let watcher = std::thread::spawn(move || {
        let mut last = -1;
        while last < 6000 {
            let next: i64 = watch.next_value_timeout(PATIENCE).unwrap().decode().unwrap();
            assert!(std::mem::replace(&mut last, next) < next);
        }
    });
    (1..=3000).try_for_each(|n| graph.set("n", n))?;
    watcher.join().unwrap();
    Ok(())
}
