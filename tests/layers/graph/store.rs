//! The folder: finding results again, losing them, and staying within a budget.

use std::fs;
use std::path::Path;
use std::sync::mpsc::channel;

use ringport::graph::{Cell, Event, Graph, GraphBuilder, Reason, Transformer, Type, Value};
use ringport::{Code, Result};

use super::rig::{PATIENCE, assert_refused, buffer_file, causes, natural, stored};

fn at(folder: &Path) -> GraphBuilder {
    Graph::builder().folder(folder)
}

/// Returns the count, and how many jobs ran for it.
fn count(folder: &Path) -> Result<(Value, u64)> {
    let graph = at(folder).open()?;
    let split = Transformer::shell("mkdir RESULT; echo $x > RESULT/a.txt");
    graph.add("files", split.input("x", Value::from("7")))?;
    let count = Transformer::shell("wc -c < a > RESULT").result(Type::Int);
    graph.add("count", count.input("a", r#"files["a.txt"]"#))?;
    Ok((graph.get("count")?, graph.stats().ran))
}

#[test]
fn a_stored_result_is_found_again_and_recomputed_when_its_bytes_are_gone() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    assert_eq!([count(folder)?, count(folder)?], [(2.into(), 2), (2.into(), 0)]);
    fs::remove_file(buffer_file(folder, Value::from(2).checksum())).unwrap();
    assert_eq!(count(folder)?, (2.into(), 1));
    fs::remove_dir_all(folder.join("buffers")).unwrap();
    assert_eq!([count(folder)?, count(folder)?], [(2.into(), 2), (2.into(), 0)]);
    Ok(())
}

#[test]
fn a_damaged_file_is_noticed_and_made_again() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    count(folder)?;
    let damages: [fn(&mut Vec<u8>); 2] = [|bytes| bytes[0] ^= 1, Vec::clear];
    for (part, damage) in
        ["buffers", "results"].into_iter().flat_map(|it| damages.map(|how| (it, how)))
    {
        for file in stored(folder, part) {
            let mut bytes = fs::read(&file).unwrap();
            damage(&mut bytes);
            fs::write(file, bytes).unwrap();
        }
        assert_eq!([count(folder)?, count(folder)?], [(2.into(), 2), (2.into(), 0)], "{part}");
    }
    Ok(())
}

#[test]
fn a_lost_result_that_comes_out_differently_is_one_clear_error() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let open = || -> Result<_> {
        let graph = at(folder.path()).open()?;
        graph.add("where", Transformer::shell("pwd > RESULT")).map(|()| graph)
    };
    let first = open()?.get("where")?;
    fs::remove_file(buffer_file(folder.path(), first.checksum())).unwrap();
    let graph = open()?;
    for _ in 0..2 {
        assert_refused(graph.get_timeout("where", PATIENCE), "it is not deterministic");
    }
    assert_eq!((graph.stats().ran, graph.retry("where")?), (1, 1));
    assert_ne!(graph.get("where")?, first);
    Ok(())
}

#[test]
fn a_lost_member_is_recovered_through_a_transformer_that_only_hands_it_on() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    for _ in 0..2 {
        let graph = at(folder.path()).open()?;
        graph.add("files", Transformer::named("make", "1", |_| Value::deep([("a", 7.into())])))?;
        let hand_on = Transformer::named("hand on", "1", |pins| pins.value("files"));
        graph.add("same", hand_on.input("files", "files"))?;
        assert_eq!(graph.get_timeout("same.a", PATIENCE)?, 7.into());
        fs::remove_file(buffer_file(folder.path(), Value::from(7).checksum())).unwrap();
    }
    Ok(())
}

#[test]
fn a_failure_is_stored_and_an_interruption_is_not() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let run = |builder: GraphBuilder| -> Result<_> {
        let (started, starts) = channel();
        let note = move |event: Event<'_>| {
            if let Event::Started { .. } = event {
                started.send(()).unwrap();
            }
        };
        let graph = builder.observer(note).open()?;
        graph.add("failing", natural().input("n", Value::from(-1)))?;
        graph.add("killed", Transformer::shell("kill -KILL $$"))?;
        Ok((
            causes(&graph, "failing")[0].1,
            causes(&graph, "killed")[0].1,
            starts.try_iter().count(),
        ))
    };
    let (builder, failed, killed) = (at(folder.path()), Reason::Failed, Reason::Interrupted);
    assert_eq!(run(builder.clone().dry_run(true))?, (Reason::NotRun, Reason::NotRun, 0));
    assert_eq!(run(builder.clone())?, (failed, killed, 2));
    assert_eq!(run(builder.clone())?, (failed, killed, 1));
    assert_eq!(run(builder.clone().dry_run(true))?, (failed, killed, 0));
    assert_eq!(run(builder.retry_failures(true))?, (failed, killed, 2));
    Ok(())
}

/// Makes 100 kB from `n`.
fn bulky() -> Transformer {
    Transformer::named("bulky", "1", |pins| Ok(vec![pins.get::<u8>("n")?; 100_000].into()))
}

#[test]
fn the_folder_keeps_to_its_budget_and_keeps_what_is_in_use() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let graph = at(folder.path()).disk(800_000).memory(0).open()?;
    graph.add("oldest", bulky().input("n", Value::from(255)))?;
    graph.add("n", Cell::with(0))?;
    graph.add("newest", bulky().input("n", "n"))?;
    for n in 0..40 {
        graph.set("n", n)?;
        graph.settle();
        assert!(stored(folder.path(), "buffers").len() <= 8);
    }
    assert_eq!((graph.get("oldest")?.as_bytes()[0], graph.stats().ran), (255, 41));
    Ok(())
}

#[test]
fn a_result_larger_than_both_budgets_is_computed_once() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let graph = at(folder.path()).disk(1000).memory(1000).open()?;
    graph.add("large", bulky().input("n", Value::from(1)))?;
    graph.add("size", Transformer::shell("wc -c < it > RESULT").input("it", "large"))?;
    assert_eq!(
        (graph.get_timeout("size", PATIENCE)?.as_str()?, graph.stats().ran),
        ("100000\n", 2)
    );
    Ok(())
}

#[test]
fn a_folder_of_a_newer_format_or_of_another_program_is_refused_untouched() {
    for (text, code) in [("ringport graph store 2\n", Code::Version), ("A4\n", Code::Invalid)] {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("format"), text).unwrap();
        assert_eq!(at(folder.path()).open().unwrap_err().code(), code);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
