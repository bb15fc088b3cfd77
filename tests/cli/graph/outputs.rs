//! Cells that are written to files.

use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use super::*;

const COPY: &str = "cells.n = { value = 1, output = 'out/n.txt' }";

#[test]
fn an_output_is_replaced_whole_and_only_when_it_has_changed() {
    let home = project(COPY);
    let (path, run) = (home.path().join("out/n.txt"), |set| home.graph("run", &[set]).stderr);
    assert_has(&run("--set=n=1"), &["wrote `out/n.txt`"]);
    fs::set_permissions(&path, PermissionsExt::from_mode(0o750)).unwrap();
    let (reader, before) = (fs::File::open(&path).unwrap(), fs::metadata(&path).unwrap());
    assert!(!run("--set=n=1").contains("wrote"));
    assert_eq!(fs::metadata(&path).unwrap().ino(), before.ino());

    run("--set=n=2");
    assert_eq!(home.read("out/n.txt").unwrap(), "2");
    assert_eq!(std::io::read_to_string(reader).unwrap(), "1");
    assert_eq!(fs::metadata(&path).unwrap().mode(), before.mode());
    assert_eq!(fs::read_dir(home.path().join("out")).unwrap().count(), 1);
}

#[test]
fn a_file_that_somebody_else_wrote_fails_the_run_until_it_is_moved_or_overwritten() {
    let home = project(COPY);
    for value in ["2", "3"] {
        home.save("out/n.txt", "mine");
        let options = ["-q", &format!("--set=n={value}")];
        home.graph("run", &options).fails(1, &["n.txt", "move or delete", "--overwrite"]);
        assert_eq!(home.read("out/n.txt").unwrap(), "mine");
        home.remove("out/n.txt");
        home.graph("run", &options).text();
        assert_eq!(home.read("out/n.txt").unwrap(), value);
    }
    home.save("out/n.txt", "mine");
    home.graph("run", &["-q", "--overwrite"]).text();
    assert_eq!(home.read("out/n.txt").unwrap(), "1");
}

#[test]
fn the_record_moves_with_its_project_and_has_a_version() {
    let (old, new) = (project(COPY), Home::new());
    old.graph("run", &["-q"]).text();
    fs::rename(old.path(), new.path()).unwrap();
    new.graph("run", &["-q", "--set=n=2"]).text();

    let record =
        fs::read_dir(new.path().join(".ringport/outputs")).unwrap().next().unwrap().unwrap();
    fs::write(record.path(), r#"{"format": 2, "files": []}"#).unwrap();
    new.graph("run", &["-q"]).fails(1, &["format 2", "upgrade"]);
    fs::write(record.path(), "damaged").unwrap();
    new.graph("run", &["-q"]).fails(1, &["--overwrite"]);
    assert_eq!(new.read("out/n.txt").unwrap(), "2");
}

#[test]
fn a_folder_loses_only_the_files_that_were_written_to_it() {
    let home = project("cells.site = { type = 'deep', value = {}, output = 'site' }");
    let run = |members: &str| home.graph("run", &["-q", &format!("--set=site={members}")]);
    run(r#"{"a": 1, "sub/b": 2, "c": 3}"#).text();
    home.write("site/c", "edited");
    home.write("site/mine", "mine");
    run(r#"{"a": 4}"#).text();
    let found = ["a", "c", "mine"].map(|name| home.read(&format!("site/{name}")).unwrap());
    assert_eq!(found, ["4", "edited", "mine"]);
    assert!(!home.path().join("site/sub").exists());

    run(r#"{"../escaped": 1}"#).fails(1, &["cannot be a file within a folder"]);
    assert_eq!(home.read("escaped"), None);
}

#[test]
fn a_link_stays_a_link_and_a_folder_in_the_way_is_an_error() {
    let home = project("cells.n = { value = 1, output = 'link' }");
    home.write("real", "1");
    symlink("real", home.path().join("link")).unwrap();
    home.graph("run", &["-q"]).text();
    home.graph("run", &["-q", "--set=n=2"]).text();
    assert_eq!(home.read("real").unwrap(), "2");

    home.remove("link");
    home.save("link/mine", "mine");
    home.graph("run", &["-q"]).fails(1, &["the output of `n`", "is a folder"]);
}

#[test]
fn a_two_way_file_with_a_schema_keeps_its_form() {
    let home = project("cells.c = { file = 'c.yaml', output = 'c.yaml', schema = {} }");
    let original = "\u{feff}# A comment.\r\nb:   1\r\na: 2\r\n";
    home.write("c.yaml", original);
    home.graph("run", &["-q"]).text();
    assert_eq!(home.read("c.yaml").unwrap(), original);
    home.graph("run", &["-q", "--set=c.a=3"]).text();
    assert_eq!(home.read("c.yaml").unwrap(), original.replace('2', "3"));
}

#[test]
fn an_output_that_has_no_value_is_a_failure() {
    let home = project("cells.n = { type = 'int', output = 'n.txt' }");
    let ended = home.graph("run", &["-q"]);
    assert_eq!(ended.status.code(), Some(1));
    assert_has(&ended.stderr, &["an output is not written"]);
}

#[test]
fn a_folder_that_was_half_written_at_a_kill_is_completed_with_any_value() {
    const FILES: usize = 600;
    let home = project(&format!(
        "cells.n.value = 0\n[transformers.site]\ninputs = ['n']\noutput = 'site'\n\
         shell = 'mkdir RESULT; for i in {{1..{FILES}}}; do printf $n > RESULT/$i; done'"
    ));
    let count = |value: &str| {
        let files = fs::read_dir(home.path().join("site")).unwrap().flatten();
        files.filter(|it| fs::read_to_string(it.path()).is_ok_and(|text| text == value)).count()
    };
    home.graph("run", &["-q"]).text();
    // A kill may come too late, so it is tried until one has hit the middle.
    let mut number = 0;
    eventually("a kill between two files", || {
        number += 1;
        let mut running = home.start_graph("run", &["-q", &format!("--set=n={number}")]);
        let value = number.to_string();
        while home.read("site/1").as_ref() != Some(&value) {
            assert!(running.child.try_wait().unwrap().is_none_or(|status| status.success()));
        }
        drop(running);
        (count(&value) < FILES).then_some(())
    });
    home.graph("run", &["-q", "--set=n=999999"]).text();
    assert_eq!(count("999999"), FILES);
    assert_eq!(fs::read_dir(home.path().join("site")).unwrap().count(), FILES);
}

#[test]
fn a_folder_keeps_its_mode_when_all_its_files_change_and_an_empty_one_makes_way() {
    let home = project(
        "cells.script.value = ''\ntransformers.t = { shell.from = 'script', output = 'out' }",
    );
    let run = |script: &str| home.graph("run", &["-q", &format!("--set=script={script}")]).text();
    run("mkdir -p RESULT/sub; touch RESULT/sub/a");
    let folders = ["out", "out/sub"].map(|name| home.path().join(name));
    folders
        .iter()
        .for_each(|it| fs::set_permissions(it, PermissionsExt::from_mode(0o700)).unwrap());
    run("mkdir -p RESULT/sub; touch RESULT/sub/b");
    assert_eq!(folders.map(|it| it.metadata().unwrap().mode() & 0o777), [0o700; 2]);
    run("mkdir RESULT");
    run("printf file > RESULT");
    assert_eq!(home.read("out").unwrap(), "file");
}

#[test]
fn an_output_may_lie_beside_the_inputs_unless_a_pattern_takes_it() {
    let graph = "cells.all = { file = '.', include = '*.c' }\ncells.script.value = 'touch RESULT'\n\
        transformers.t = { inputs = ['all'], shell.from = 'script', output = 'prog' }";
    let home = project(graph);
    home.graph("run", &["-q"]).text();
    let generates = "--set=script=mkdir RESULT; touch RESULT/x.c";
    home.graph("run", &["-q", generates]).fails(1, &["`prog/x.c` would change `.`"]);
    home.write("graph.toml", graph.replace("prog", "prog.c"));
    home.graph("run", &["-q"]).fails(1, &["`prog.c` would change `.`"]);
}
