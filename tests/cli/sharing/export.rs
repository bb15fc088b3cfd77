//! A served graph as a graph file.

use std::os::unix::fs::PermissionsExt;

use super::*;

const GRAPH: &str = r#"
    cells.word.value = "old"
    cells.config = { file = "config.yaml", output = "config.yaml" }
    cells.tree.file = "tree"
    cells.later.type = "int"
    [cells.page]
    value = { z = 1 }
    inchannels.a = "word"
    schema.required = ["z"]
    [transformers.all]
    inputs = { page = "page", config = "config", tree = "tree", more = { file = "tree/raw" } }
    shell = { file = "job.sh" }
"#;

#[test]
fn an_export_gives_the_same_values_in_an_empty_folder() {
    let home = home(GRAPH);
    fs::create_dir_all(home.path().join("tree/empty")).unwrap();
    home.write("tree/raw", b"\xff\0");
    home.write("tree/tool", "echo ran");
    fs::set_permissions(home.path().join("tree/tool"), PermissionsExt::from_mode(0o755)).unwrap();
    home.write("config.yaml", "b: 1 # kept\r\na: 2\r\n");
    home.write("job.sh", "{ tree/tool; ls tree; cat page config more; } > RESULT");
    let served = serve(home, "");
    let client = admin(&served);
    client.set("word", "'''\"\\\0é\n").and_then(|()| client.set("page.y", 2)).unwrap();

    for entry in &served.entries {
        let line = format!("graph export {entry} --token-file admin");
        let elsewhere = Home::new();
        elsewhere.write("graph.toml", served.home.run(&words(&line)).text());
        for cell in ["word", "config", "tree", "page", "all"] {
            let found = elsewhere.run(&["graph", "run", "graph.toml", "-q", "--print", cell]);
            assert_eq!(found.bytes(), client.get(cell).unwrap().as_bytes(), "{cell}");
        }
    }
    assert_fails(connect(&served.entries[1], TOKEN).export(), Code::Denied, "admin");
}
