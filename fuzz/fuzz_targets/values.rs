//! JSON and YAML as a client of a graph may set them, and then one edit by path.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ringport::graph::{Cell, Graph, Type, Value};

const PATHS: [&str; 8] = ["a", "b", "a.a", "a.b", "a[0]", "a[1]", "b[0].a", "a.a.a"];
const NEW: [&str; 6] = ["1", r#""x""#, r#""a: b\n #""#, "[]", r#"{"a":[1,{"b":null}]}"#, "null"];

fuzz_target!(|bytes: &[u8]| {
    let Some((&[mode, path, new], text)) = bytes.split_first_chunk() else { return };
    let kind = if mode & 1 == 0 { Type::Json } else { Type::Yaml };
    let value = Value::bytes(text).convert(kind);
    if kind == Type::Json && serde_json::from_slice::<serde_json::Value>(text).is_ok() {
        assert!(value.is_ok(), "good JSON is refused: {value:?}");
    }
    let Ok(value) = value else { return };
    let as_json = |value: Value| value.convert(Type::Yaml)?.convert(Type::Json);
    let Ok(plain) = as_json(value.clone()) else { return };

    // The edit must mean in the text what it means in the same data without layout.
    let graph = Graph::new();
    let new = Value::text(NEW[usize::from(new) % NEW.len()]).convert(Type::Json).unwrap();
    let [edited, expected] = [("text", value), ("plain", plain)].map(|(cell, value)| {
        let accessor = format!("{cell}.{}", PATHS[usize::from(path) % PATHS.len()]);
        graph.add(cell, Cell::with(value)).unwrap();
        let made =
            if mode & 2 == 0 { graph.set(&accessor, new.clone()) } else { graph.unset(&accessor) };
        made.map(|()| as_json(graph.get(cell).unwrap()).expect("the edited text does not parse"))
    });
    // An alias follows a change to its anchor, which the data without layout cannot do.
    // A layout that does not suit the edit may refuse it.
    if !text.contains(&b'*') && edited.is_ok() {
        assert_eq!(edited.ok(), expected.ok());
    }
});
