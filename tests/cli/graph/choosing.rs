//! Choosing what a run does and shows.

use super::*;

#[test]
fn only_the_named_cells_and_their_inputs_are_built() {
    let home = project(
        "transformers.a = { shell = 'echo a > RESULT', output = 'a.txt' }\n\
         transformers.b = { inputs = ['a'], shell = 'cp a RESULT', output = 'b.txt' }\n\
         transformers.c = { shell = 'false', output = 'c.txt' }\n\
         cells.absent.file = 'absent.txt'",
    );
    assert_eq!(home.computes("a", &["b"], 2), "a\n");
    assert_eq!(home.read("b.txt").unwrap(), "a\n");
    home.graph("run", &["bb"]).fails(1, &["`bb`", "the nearest is `b`"]);
}

#[test]
fn a_forced_job_runs_again_and_its_new_result_is_kept() {
    let home = project(&format!(
        "cells.n.value = 1\ntransformers.after = {{ inputs = ['now'], shell = 'cp now RESULT' }}\n\
         [transformers.now]\n{HOME}\nshell = 'cp \"$RINGPORT_DIR/words.txt\" RESULT'"
    ));
    home.computes("after", &[], 2);
    home.computes("after", &["--force=now"], 1);
    home.write("words.txt", "newer");
    assert_eq!(home.computes("after", &["--force=now"], 2), "newer");
    assert_eq!(home.computes("after", &[], 0), "newer");
    home.graph("run", &["-q", "--force=n"]).fails(1, &["no job to force"]);
}

#[test]
fn what_a_job_prints_is_shown_while_it_runs_and_stays_text() {
    let home = project(&format!(
        "[transformers.slow]\n{HOME}\nshell = '''printf 'one\\033[2J\\n'\n{GATE}\nprintf last; : > RESULT'''"
    ));
    let mut running = home.start_graph("run", &["-q", "--logs"]);
    assert_has(&running.await_log("one"), &["slow", "\\u{1b}[2J"]);
    home.write("go", "");
    assert_has(&running.end().stderr, &["last\n"]);
}

#[test]
fn the_output_of_a_named_cell_is_checked_against_the_other_cells() {
    for (other, phrase) in [("value = 2, output", "overlaps"), ("file", "which the graph reads")] {
        let graph =
            format!("cells.a = {{ value = 1, output = 'o' }}\ncells.b = {{ {other} = 'o' }}");
        project(&graph).graph("run", &["a"]).fails(1, &[phrase]);
    }
}
