//! Paths, inchannels, schemas and deep values.

use std::time::Duration;

use ringport::Result;
use ringport::graph::{
    Cell, Checksum, Graph, Plan, Reason, Status, Structured, Transformer, Type, Value,
};

use super::rig::{Gate, PATIENCE, assert_refused, causes, double, typed};

fn json(text: &str) -> Value {
    typed(Type::Json, text)
}

#[test]
fn one_field_is_computed_from_another() -> Result<()> {
    let (graph, mut plan) = (Graph::new(), Plan::new());
    let schema = json(r#"{"properties": {"a": {"maximum": 10}}, "required": ["b"]}"#);
    let form = Structured::json().value(json(r#"{"a": 1}"#)).schema(schema);
    plan.add("form", form.inchannel("b", "twice"))?.add("twice", double().input("n", "form.a"))?;
    graph.apply(plan)?;
    assert_eq!(graph.get("form")?.as_str()?, r#"{"a":1,"b":2}"#);

    graph.set("form.a", 11)?;
    assert_refused(graph.get("form.b"), "at `.a`, 11 is greater than the maximum");
    graph.set("form.a", 10)?;
    assert_eq!(graph.get("form.b")?, 20.into());
    let looped = graph.add("twice", double().input("n", "form.b"));
    assert_refused(looped, "cycle: twice -> form.b -> twice");
    Ok(())
}

#[test]
fn an_edit_of_one_field_leaves_the_job_on_another_running() -> Result<()> {
    let graph = Graph::builder().grace(Duration::ZERO).open()?;
    let (gate, slow) = Gate::transformer();
    graph.add("fed", Cell::with(0))?;
    graph
        .add("form", Structured::json().value(json(r#"{"x": 1, "y": 2}"#)).inchannel("z", "fed"))?;
    graph.add("slow", slow.input("n", "form.y"))?;
    gate.await_arrival();
    graph.set("form.x", 5)?;
    graph.unset("fed")?;
    assert_eq!(graph.get("form.x")?, 5.into());
    assert!(matches!(graph.status("form")?, Status::Void(_)));
    assert!(graph.cells().iter().any(|cell| cell.name == "slow" && cell.is_running));
    // With no grace, any lapse would have cancelled it, and a second job would find the gate shut.
    gate.pass();
    assert_eq!((graph.get_timeout("slow", PATIENCE / 2)?, graph.stats().ran), (2.into(), 1));
    Ok(())
}

#[test]
fn values_are_set_read_and_taken_away_by_path() -> Result<()> {
    let graph = Graph::new();
    graph.add("form", Structured::json().inchannel("fixed", Value::from(1)))?;
    graph.set("form.hosts[0].name", "a")?;
    graph.set(r#"form.hosts[1]["x.y"]"#, 2.5)?;
    graph.set("form.fixed", 2)?;
    graph.add("first", Cell::reading("form.hosts[0]"))?;
    assert_eq!((graph.get("first.name")?, graph.get("form.fixed")?), ("a".into(), 1.into()));
    assert_refused(graph.set("form.hosts[5]", 0), "`.hosts` is an array of 2");

    graph.unset("form.hosts[0]")?;
    assert_eq!(graph.get("first")?.as_str()?, r#"{"x.y":2.5}"#);
    assert_refused(graph.get("form.hosts[1]"), "there is nothing at `.hosts[1]`");
    Ok(())
}

#[test]
fn a_cell_with_zero_authority_is_only_its_inchannels() -> Result<()> {
    let graph = Graph::new();
    let pair = Structured::json().zero_authority().inchannel("a.b", Value::from("x"));
    graph.add("pair", pair.clone())?;
    assert_eq!(graph.get("pair")?.as_str()?, r#"{"a":{"b":"x"}}"#);
    assert_refused(graph.set("pair.c", 1), "it has zero authority");
    assert_refused(graph.add("pair", pair.inchannel("a", Value::from(1))), "overlap");
    Ok(())
}

#[test]
fn a_schema_is_a_cell_too_and_a_bad_one_is_named() -> Result<()> {
    let graph = Graph::new();
    graph.add("schema", Cell::with(json(r#"{"required": ["a"]}"#)))?;
    graph.add("form", Structured::json().schema("schema"))?;
    assert_eq!(causes(&graph, "form"), [("form".into(), Reason::Invalid)]);
    for schema in [r#"{"type": 5}"#, r#"{"$ref": "other.json"}"#] {
        graph.set("schema", json(schema))?;
        assert_refused(graph.get("form"), "its schema is not valid");
    }
    // It refers to itself without end, and asks nothing.
    graph.set("schema", json(r##"{"$ref": "#"}"##))?;
    assert_eq!(graph.get("form")?.as_str()?, "{}");
    Ok(())
}

/// No store has the bytes of `absent`, so loading it would make the cell void.
#[test]
fn a_member_is_changed_joined_and_read_without_loading_the_others() -> Result<()> {
    let graph = Graph::new();
    graph.add("files", Cell::new(Type::Deep))?;
    graph.set_checksum("files.absent", Checksum::of(b"nowhere"))?;
    graph.set("files.small", 1)?;
    let joined = Structured::deep().inchannel("a", "files.absent").inchannel("b", "files.small");
    graph.add("joined", joined)?;
    let one = Transformer::function(|pins| pins.member("all", "b"));
    graph.add("one", one.input("all", "joined"))?;
    assert_eq!(graph.get("one")?, 1.into());
    graph.set("files.small", 2)?;
    assert_eq!((graph.get("one")?, graph.get("joined")?.members()?.len()), (2.into(), 2));

    assert_refused(graph.get("joined.a"), "`files`: no store has its bytes");
    Ok(())
}

#[test]
fn taking_a_path_out_of_a_void_cell_leaves_it_void() -> Result<()> {
    let graph = Graph::new();
    graph.add("form", Cell::new(Type::Json))?;
    graph.unset("form.a")?;
    assert_eq!(causes(&graph, "form"), [("form".into(), Reason::Unset)]);
    Ok(())
}
