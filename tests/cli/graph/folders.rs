//! A folder arrives as it is: in a job, in the next job, and in an output.

use std::os::unix::fs::{PermissionsExt, symlink};

use super::*;

const LISTING: &str = "[transformers.listing]\ninputs = ['tree']\n\
    shell = 'cd tree; find . -type f | sort | cut -c3- | xargs > ../RESULT'\n";

fn set_mode(home: &Home, name: &str, mode: u32) {
    fs::set_permissions(home.path().join(name), PermissionsExt::from_mode(mode)).unwrap();
}

fn is_executable(home: &Home, name: &str) -> bool {
    home.path().join(name).metadata().unwrap().permissions().mode() & 0o100 != 0
}

#[test]
fn the_executable_bit_and_empty_folders_go_through_jobs_to_an_output() {
    let home = project(
        r#"
        cells.tree.file = "tree"
        cells.tool = { from = 'copy["run"]', output = "tool" }
        transformers.copy = { inputs = ["tree"], shell = "cp -a tree RESULT", output = "out" }
        [transformers.used]
        inputs = ["copy"]
        shell = "test -d copy/empty; { copy/run || echo refused; } > RESULT"
        "#,
    );
    home.save("tree/run", "#!/bin/sh\necho ran");
    home.save("tree/data", "");
    fs::create_dir(home.path().join("tree/empty")).unwrap();
    for (mode, result) in [(0o755, "ran\n"), (0o644, "refused\n")] {
        set_mode(&home, "tree/run", mode);
        assert_eq!(home.computes("used", &[], 2), result);
        let found = ["out/run", "tool", "out/data"].map(|name| is_executable(&home, name));
        assert_eq!(found, [mode == 0o755, mode == 0o755, false]);
        assert!(home.path().join("out/empty").is_dir());
    }
}

#[test]
fn a_link_counts_as_its_target_and_a_dead_or_circular_one_as_nothing() {
    let home = project(&format!("cells.tree.file = 'tree'\n{LISTING}"));
    home.save("tree/a", "");
    home.save("shared/b", "");
    for (target, link) in
        [("../shared", "lib"), ("me@host.1234", ".#a"), (".", "here"), ("loop", "loop")]
    {
        symlink(target, home.path().join("tree").join(link)).unwrap();
    }
    assert_eq!(home.computes("listing", &[], 1), "a lib/b\n");
}

#[test]
fn patterns_choose_the_files_and_an_edit_of_another_reruns_nothing() {
    for (patterns, listed) in [
        ("include = '*.c'", "a.c build/c.c sub/b.c"),
        ("include = '/*.c'", "a.c"),
        ("include = ['sub/', '*.c'], exclude = 'build'", "a.c sub/b.c sub/b.h"),
        ("exclude = ['*.tmp', 'sub/**/*.h', 'build/']", "a.c sub/b.c"),
    ] {
        let home = project(&format!("cells.tree = {{ file = 'tree', {patterns} }}\n{LISTING}"));
        for name in ["a.c", "a.tmp", "sub/b.c", "sub/b.h", "build/c.c"] {
            home.save(&format!("tree/{name}"), "");
        }
        fs::create_dir(home.path().join("tree/empty")).unwrap();
        assert_eq!(home.computes("listing", &[], 1).trim_end(), listed);
        home.write("tree/empty/b.tmp", "");
        home.write("tree/a.tmp", "edited");
        home.computes("listing", &[], 0);
    }
}

#[test]
fn a_job_that_runs_again_says_which_input_is_why() {
    let graph = "cells.tree.file = 'tree'\ncells.n.value = 1\n\
        transformers.t = { inputs = ['tree', 'n'], shell = 'touch RESULT' }";
    let home = project(graph);
    home.save("tree/a.txt", "");
    home.save("tree/b", "");
    assert_has(&home.graph("run", &[]).stderr, &["started `t`\n"]);
    home.write("tree/a.txt", "edited");
    home.remove("tree/b");
    let reason = r#"started `t`: `tree["a.txt"]` has changed, `tree.b` is gone"#;
    assert_has(&home.graph("run", &[]).stderr, &[reason]);
    home.write("graph.toml", graph.replace("touch", ": >").replace("= 1", "= 2"));
    assert_has(&home.graph("run", &[]).stderr, &["`n` has changed, its script has changed"]);
}
