//! The folder against `spec/graph-store.md`. A change here orphans every stored result.

use std::fs;

use ringport::Result;
use ringport::graph::{Cell, Graph, Script, Structured, Transformer, Type, Value};

use super::rig::{double, stored, typed};

const SPEC: &str = include_str!("../../../spec/graph-store.md");

/// The specification's `digest`.
fn digest(parts: &[&[u8]]) -> [u8; 32] {
    let framed = parts.iter().map(|part| [&(part.len() as u64).to_le_bytes(), *part].concat());
    blake3::hash(&framed.collect::<Vec<_>>().concat()).into()
}

/// The specification's key, of inputs that are the number of a type and some bytes.
fn key(operation: &[&[u8]], inputs: &[(u8, &[u8])]) -> String {
    let inputs = inputs.iter().map(|it| [&[it.0][..], blake3::hash(it.1).as_bytes()].concat());
    blake3::keyed_hash(&digest(operation), &inputs.collect::<Vec<_>>().concat()).to_string()
}

#[test]
fn keys_and_records_are_those_of_the_specification() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let graph = Graph::builder().folder(folder.path()).open()?;
    graph.add("twice", double().input("n", Value::from(21)))?;
    let script = Transformer::shell(Script::new("echo no; exit 3").env("A", "b"));
    graph.add("script", script.input("x", typed(Type::Json, "[ 1 ]")).result(Type::Text))?;
    let large = format!(r#"{{"a":"{}"}}"#, "x".repeat(70_000));
    graph.add("form", Structured::json().value(Value::text(&large)).inchannel("b", "twice"))?;
    graph.add("large", Cell::with(typed(Type::Json, &large)))?;
    graph.get("large.a")?;
    graph.settle();

    let (one, name) = (1u64.to_le_bytes(), digest(&[b"name", b"double", b"1"]));
    let large = large.as_bytes();
    let mut keys = [
        key(&[b"work 1", b"", &one, b"n", b"function", &name], &[(5, b"21")]),
        key(
            &[b"work 1", b"text", &one, b"x", b"shell", b"A", b"b"],
            &[(2, b"[1]"), (0, b"echo no; exit 3")],
        ),
        key(&[b"read 2", b".a", b"", b""], &[(2, large)]),
        key(&[b"read 2", b"", b"", b"", &[1, 0, 0, 0], b".b"], &[(2, large), (5, b"42")]),
    ];
    let file = |key: &str| folder.path().join(format!("results/{}/{key}", &key[..2]));
    for key in &keys[..2] {
        let record = fs::read_to_string(file(key)).unwrap();
        assert!(SPEC.contains(&record), "{key}\n{record}");
    }
    keys.iter().for_each(|key| assert!(SPEC.contains(key), "{keys:?}"));
    keys.sort();
    let mut files = stored(folder.path(), "results");
    files.sort();
    assert_eq!(files, keys.map(|key| file(&key)));
    assert_eq!(fs::read(folder.path().join("format")).unwrap(), b"ringport graph store 1\n");
    Ok(())
}

#[test]
fn of_the_records_of_release_0_1_0_only_those_that_may_be_wrong_are_not_used() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let compute = || -> Result<_> {
        let graph = Graph::builder().folder(folder.path()).open()?;
        graph.add("plain", Transformer::shell("echo words > RESULT"))?;
        graph.add("tool", Transformer::shell("echo '#!/bin/sh' > RESULT; chmod +x RESULT"))?;
        let nested = Transformer::shell(r#"echo '{"k":{"z":1,"a":2}}' > RESULT"#);
        graph.add("nested", nested.result(Type::Deep))?;
        graph.add("refused", Transformer::shell("echo no > RESULT").result(Type::Json))?;
        graph.add("failed", Transformer::shell("false"))?;
        graph.settle();
        Ok((graph.stats().ran, graph.get("tool")?.is_executable()))
    };
    assert_eq!(compute()?, (5, true));
    for file in stored(folder.path(), "results") {
        let record = fs::read_to_string(&file).unwrap();
        let mut fields: serde_json::Map<_, _> =
            serde_json::from_str(record.lines().nth(1).unwrap()).unwrap();
        fields.retain(|name, _| ["result", "failure", "log"].contains(&&**name));
        let key = blake3::Hash::from_hex(file.file_name().unwrap().as_encoded_bytes()).unwrap();
        let body = format!("{}\n", serde_json::Value::from(fields));
        let seal = blake3::keyed_hash(key.as_bytes(), body.as_bytes());
        fs::write(file, format!("{seal}\n{body}")).unwrap();
    }
    assert_eq!([compute()?, compute()?], [(3, true), (0, true)]);
    Ok(())
}
