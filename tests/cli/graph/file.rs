//! What a graph file can say, and what it is told when it is wrong.

use super::*;

#[test]
fn a_value_is_any_toml_and_a_type_parses_a_string() {
    let cases = [
        ("value = 0x10", "16"),
        ("value = 1_000.5", "1000.5"),
        ("value = 2026-03-01", "2026-03-01"),
        ("value = [true, { b = 'é', a = 1 }]", r#"[true,{"b":"é","a":1}]"#),
        ("value = 2, type = 'float'", "2.0"),
        ("value = '[ 1 ]', type = 'json'", "[ 1 ]"),
        ("value = { a = 1 }, type = 'yaml'", "a: 1\n"),
        ("from = 'x3[1].b', type = 'json'", r#""é""#),
    ];
    let cells =
        cases.iter().enumerate().map(|(i, case)| format!("cells.x{i} = {{ {} }}\n", case.0));
    let home = project(&cells.collect::<String>());
    for (i, (_, expected)) in cases.iter().enumerate() {
        assert_eq!(home.computes(&format!("x{i}"), &[], 0), *expected);
    }
}

#[test]
fn every_encoding_of_a_graph_file_or_an_input_reruns_nothing() {
    let graph = "cells.data.file = 'data.csv'\ncells.raw.file = 'data.bin'\n\
        [transformers.copy]\ninputs = ['data']\nshell = '''\ncp data RESULT\necho é >> RESULT\n'''\n";
    let home = project(graph);
    home.write("data.csv", "ü\r\n");
    home.write("data.bin", "\u{feff}raw");
    assert_eq!(home.computes("copy", &["--print=raw"], 1), "ü\r\né\n\u{feff}raw");

    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        home.write("graph.toml", encode(&format!("\u{feff}{}", graph.replace('\n', "\r\n"))));
        home.write("data.csv", encode("\u{feff}ü\r\n"));
        assert_eq!(home.computes("copy", &[], 0), "ü\r\né\n");
    }
    home.write("data.csv", b"tea\ncaf\xe9");
    home.graph("run", &[]).fails(1, &["line 1", "data.csv", "its line 2", r#"type = "bytes""#]);
}

#[test]
fn a_script_comes_from_a_cell_or_a_file_and_sees_only_its_own_variables() {
    let home = project(
        r#"
        cells.code.value = 'echo "$a $b" > RESULT'
        [transformers.first]
        inputs = { a = { value = [1, 2] }, b = { from = "second", type = "str" } }
        shell = { from = "code" }
        [transformers.second]
        shell = { file = "job.sh" }
        env = { SIZE = 2, ABSENT = "default" }
        inherit = ["GIVEN", "ABSENT"]
        "#,
    );
    home.write("job.sh", "echo $SIZE $ABSENT $GIVEN ${RINGPORT_DIR-hidden} > RESULT\r\n");
    for (given, summary) in [("x", "2 jobs"), ("y", "2 jobs"), ("x", "0 jobs")] {
        let mut command = home.command(&["graph", "run", "graph.toml", "--print=first"]);
        let ended = Running::start(command.env("GIVEN", given)).end();
        assert_eq!(ended.stdout, format!("[1,2] 2 default {given} hidden\n").as_bytes());
        assert_has(&ended.stderr, &[summary]);
    }
}

#[test]
fn a_structured_cell_is_joined_and_checked_by_a_schema_from_anywhere() {
    let schemas =
        ["{ properties.b.properties.c.maximum = 4 }", "{ file = 'schema.json' }", "'rules'"];
    for (schema, home) in schemas.map(|schema| (schema, Home::new())) {
        home.write(
            "schema.json",
            r#"{"properties": {"b": {"properties": {"c": {"maximum": 4}}}}}"#,
        );
        let graph = r#"
            cells.rules.file = "schema.json"
            cells.only = { zero_authority = true, inchannels.x = "both.a" }
            transformers.twice = { inputs.n = "both.a", shell = "echo $((2 * n)) > RESULT", type = "int" }
            [cells.both]
            value = { a = 2 }
            inchannels = { "b.c" = "twice" }
            "#;
        home.write("graph.toml", format!("{graph}schema = {schema}"));
        assert_eq!(home.computes("both", &["--print=only"], 1), r#"{"a":2,"b":{"c":4}}{"x":2}"#);
        assert_has(&home.graph("run", &["--set=both.a=3"]).stderr, &["breaks its schema", ".b.c"]);
        home.graph("run", &["--set=only.x=3"]).fails(1, &["cannot set"]);
    }
}

#[test]
fn a_cell_can_be_a_checksum_in_the_store() {
    let home = project(TOP);
    home.computes("top", &[], 1);
    let checksum = home.graph("status", &["top", "--json"]).json()["checksum"].take();
    home.write("graph.toml", format!("cells.kept = {{ checksum = {checksum}, type = 'text' }}"));
    assert_eq!(home.computes("kept", &[], 0), "apple\nfig\npear\n");
    home.graph("run", &["-q", "--print=kept", "--state=empty"]).fails(1, &["`kept` is void"]);
}

#[test]
fn a_reactor_starts_edits_and_stops() {
    let home = project(&format!(
        r#"
        cells.n.value = 12
        cells.most.value = 10
        [reactors.clamp]
        inputs = ["most"]
        edits = ["n"]
        {HOME}
        start = "echo started > state"
        update = 'cp state RESULT/state; if [ "$n" -gt "$most" ]; then echo "$most" > EDIT/n; fi'
        stop = 'cp state "$RINGPORT_DIR/stopped"'
        "#
    ));
    assert_eq!(home.computes("clamp.state", &["--print=n"], 0), "started\n10");
    assert_eq!(home.read("stopped").unwrap(), "started\n");
}

#[test]
fn the_result_of_a_macro_is_a_graph_file_without_files() {
    let home = project(
        r#"
        cells.text = { value = "cells.result.from = 'inner'\ncells.inner.from = 'words'", type = "text" }
        cells.words.file = "words.txt"
        macros.m = { inputs = ["text"], imports = ["words"], shell = "cp text RESULT" }
        "#,
    );
    assert_eq!(home.computes("m/inner", &[], 1), home.computes("m", &[], 0));
    let ended = home.graph("run", &["--set=text=\ncells.result.file = 'words.txt'"]);
    assert_has(&ended.stderr, &["`m`: its RESULT, line 2: a subgraph has no `file`"]);
    let ended = home.graph("run", &["--set=text=transformers.result.shell = 'echo inside; false'"]);
    assert_has(&ended.stderr, &["`m/result`: the script exited with status 1\n  | inside"]);
}

#[test]
fn a_worker_is_void_until_one_registers() {
    let ended = project("transformers.w = { worker = 'resize', version = 2 }").graph("run", &[]);
    assert_eq!(ended.status.code(), Some(1));
    assert_has(&ended.stderr, &["`resize`", "`2`"]);
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let mistakes = [
        ("[cells.a]\nvalue = ", "not TOML"),
        ("[cells.a]\nvalue =\u{a0}1", "U+00A0"),
        ("[cells.a]\nvalu = 1", "unknown key `valu`; the nearest is `value`"),
        ("\n[transformer.a]", "the nearest is `transformers`"),
        ("novelty = 1\nformat = 2", "has format 2, and this release reads 1"),
        ("[cells]\nn = 3", "write [cells.n]"),
        ("\n[cells.a]", "`a` is empty"),
        ("\n[cells.'a b']\nvalue = 1", "not the name of a cell"),
        ("[cells.a]\ntype = 'string'", "unknown type `string`"),
        ("cells.a.type = 'int'\ncells.a.value = 'x'", "not a whole number"),
        ("[cells]\na = { value = nan, type = 'float' }", "finite"),
        ("[cells]\na = { file = '.', exclude = '!x' }", "`!` negates nothing"),
        ("[cells]\na = { value = 1, include = '*' }", "a `file` that is a folder"),
        ("[cells.a]\nbase64 = '?'", "not Base64"),
        ("[transformers]\na = { shell = '', each = 'x' }", "one of its pins"),
        ("cells.a.value = 1\ncells.a.file = 'x'", "`value` and `file` do not go together"),
        ("cells.a.value = 1\ncells.a.writable = 'yes'", "true or false"),
        ("[cells.a]\nfile = 'absent.txt'", "there is no file"),
        ("[cells.a]\nfile = '/dev/zero'", "not a plain file"),
        ("[cells.a]\nfile = '.'", "a folder of their own"),
        ("cells.a.type = 'json'\ncells.a.file = 'words.txt'", "invalid JSON"),
        ("[cells.a]\nchecksum = 'abc'", "64 hexadecimal"),
        ("[cells.a]\ninchannels.b.c = 'x'", "goes in quotes"),
        ("[cells.words]\nfrom = 'wrods'", "no such cell; the nearest is `words`"),
        ("cells.a.from = 'b'\ncells.b.from = 'a'", "a -> b -> a"),
        ("cells.a.value = 1\ntransformers.a.shell = ''", "used twice"),
        ("\n[transformers.a]\ninputs = {}", "`a` has no `shell`"),
        ("transformers.a.shell = ''\ntransformers.a.inputs.n = 3", "{ value = ... }"),
        ("transformers.a.shell = ''\ntransformers.a.inputs.n = 'a..b'", "cannot read the path"),
        ("cells.a.value = 1\ncells.a.output = './graph.toml'", "which the graph reads"),
        (
            "cells.a.file = 'words.txt'\ncells.b = { from = 'a', output = 'words.txt' }",
            "which the graph reads",
        ),
        (
            "cells.a = { value = 1, output = 'o' }\ncells.b = { value = 1, output = 'o/b' }",
            "overlaps",
        ),
    ];
    for (graph, phrase) in mistakes {
        project(graph).graph("run", &[]).fails(1, &["`graph.toml`, line 2: ", phrase]);
    }
    Home::new().graph("run", &[]).fails(1, &["cannot read the graph file `graph.toml`"]);
    let nested = format!("cells.a.value = {}", "[".repeat(100_000));
    project(&nested).graph("run", &[]).fails(1, &["line 1: "]);
}

#[test]
fn the_last_line_of_a_long_file_is_found() {
    let chain = (1..30_000).map(|i| format!("[cells.c{i}]\nfrom = 'c{}'\n", i + 1));
    let home = project(&chain.collect::<String>());
    home.graph("run", &[]).fails(1, &["line 59998: `c29999` reads `c30000`"]);
}
