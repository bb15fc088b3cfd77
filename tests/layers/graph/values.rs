//! Conversions, and what counts as the same value.

use ringport::Result;
use ringport::graph::{Cell, Graph, Input, Transformer, Type, Value};

use super::rig::typed;

const TYPES: [Type; 9] = {
    use Type::{Bool, Bytes, Deep, Float, Int, Json, Str, Text, Yaml};
    [Bytes, Text, Json, Yaml, Str, Int, Float, Bool, Deep]
};

/// The bytes are kept.
const SAME: &str = "=";
const NO: &str = "refused";
/// It is the deep value whose member `a` is 1.
const DEEP: &str = "deep";

#[test]
fn every_type_converts_to_every_other_as_the_table_says() -> Result<()> {
    let deep = Value::deep([("a", 1.into())])?;
    let listing = deep.as_str()?;
    assert_eq!(listing, format!(r#"{{"a":"int:{}"}}"#, Value::from(1).checksum()));
    #[rustfmt::skip]
    let table = [
        (Value::bytes(" 7\n"),            [SAME, SAME, SAME, SAME, " 7", "7", "7.0", NO, NO]),
        (Value::bytes([0xff]),            [SAME, NO, NO, NO, NO, NO, NO, NO, NO]),
        (Value::text("{\"a\": 1}"),       [SAME, SAME, SAME, SAME, SAME, NO, NO, NO, DEEP]),
        (Value::text("True\r\n"),         [SAME, SAME, NO, SAME, "True", NO, NO, "true", NO]),
        (Value::text("a: ["),             [SAME, SAME, NO, NO, SAME, NO, NO, NO, NO]),
        (typed(Type::Json, "{\"a\": 1}"), [SAME, SAME, SAME, "a: 1\n", NO, NO, NO, NO, DEEP]),
        (typed(Type::Json, " \"x\""),     [SAME, SAME, SAME, "x\n", "x", NO, NO, NO, NO]),
        (typed(Type::Json, "2.0"),        [SAME, SAME, SAME, "2.0\n", SAME, "2", SAME, NO, NO]),
        (typed(Type::Yaml, "a: 1 # c"),   [SAME, SAME, "{\"a\":1}", SAME, NO, NO, NO, NO, DEEP]),
        (typed(Type::Yaml, "no"),         [SAME, SAME, "\"no\"", SAME, SAME, NO, NO, NO, NO]),
        (typed(Type::Yaml, "7 # c"),      [SAME, SAME, "7", SAME, "7", "7", "7.0", NO, NO]),
        ("7".into(),                      [SAME, SAME, "\"7\"", "\"7\"\n", SAME, SAME, "7.0", NO, NO]),
        ((-7).into(),                     [SAME, SAME, SAME, "-7\n", SAME, SAME, "-7.0", NO, NO]),
        (1.5.into(),                      [SAME, SAME, SAME, "1.5\n", SAME, NO, SAME, NO, NO]),
        (true.into(),                     [SAME, SAME, SAME, "true\n", SAME, NO, NO, SAME, NO]),
        (deep.clone(),                    [SAME, SAME, "{\"a\":1}", "a: 1\n", NO, NO, NO, NO, SAME]),
    ];
    let graph = Graph::new();
    for (value, row) in table {
        graph.add("from", Cell::with(value.clone()))?;
        for (kind, expected) in TYPES.into_iter().zip(row) {
            let expected = match expected {
                NO => None,
                SAME => Some((kind, value.as_bytes())),
                DEEP => Some((kind, listing.as_bytes())),
                text => Some((kind, text.as_bytes())),
            };
            graph.add("to", Cell::reading(Input::from("from").to(kind)))?;
            for converted in [value.convert(kind).ok(), graph.get("to").ok()] {
                let found = converted.as_ref().map(|it| (it.kind(), it.as_bytes()));
                assert!(found == expected, "{value:?} as {kind} is {converted:?}");
            }
        }
    }
    Ok(())
}

#[test]
fn layout_and_comments_rerun_nothing() -> Result<()> {
    for (kind, first, same, other) in [
        (
            Type::Json,
            r#"{"a":1,"b":[2]}"#,
            "{\n  \"a\": 1,\n  \"b\": [ 2 ]\n}",
            r#"{"b":[2],"a":1}"#,
        ),
        (Type::Yaml, "a: 1 # one\nb: [2]", "# new\na:   1\nb:\n  - 2\n", "a: 1\nb: ['2']"),
    ] {
        let graph = Graph::new();
        graph.add("config", Cell::with(typed(kind, first)))?;
        graph.add("job", Transformer::function(|pins| pins.value("it")).input("it", "config"))?;
        for (text, runs) in [(first, 1), (same, 1), (other, 2)] {
            graph.set("config", Value::text(text))?;
            graph.get("job")?;
            assert_eq!((graph.get("config")?.as_str()?, graph.stats().ran), (text, runs));
        }
    }
    Ok(())
}

#[test]
fn a_whole_float_is_an_int_for_as_long_as_it_fits() {
    let int = |float: f64| Value::from(float).convert(Type::Int).ok();
    assert_eq!(int(1e18), Some(1_000_000_000_000_000_000_i64.into()));
    assert_eq!([1e19, 1.5e-7].map(int), [None, None]);
}
