//! Files that are streamed.

use std::os::unix::fs::FileExt;

use super::*;

/// A field of the file `/proc/PID/name`.
fn figure(running: &Running, name: &str, field: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{}/{name}", running.child.id())).unwrap();
    let rest = text.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

/// A run that has computed everything and goes on, so that it can be looked at.
fn settled(home: &Home) -> Running {
    let running = home.start_graph("run", &["--watch"]);
    running.await_log("watching for changes");
    running
}

#[test]
fn a_file_of_over_a_gibibyte_takes_little_memory() {
    const LEN: u64 = (1 << 30) + 5;
    let home = project(
        "cells.data.file = 'data'\n\
         transformers.t = { inputs = ['data'], shell = 'mv data RESULT', output = 'out' }",
    );
    let file = fs::File::create(home.path().join("data")).unwrap();
    file.write_all_at(b"start", 0).and_then(|()| file.write_all_at(b"ended", LEN - 5)).unwrap();
    let running = settled(&home);
    running.await_log("wrote `out`");
    assert!(figure(&running, "status", "VmHWM:") < 100 << 10);
    let (output, mut end) = (fs::File::open(home.path().join("out")).unwrap(), [0; 5]);
    output.read_exact_at(&mut end, LEN - 5).unwrap();
    assert_eq!((&end, output.metadata().unwrap().len()), (b"ended", LEN));
}

#[test]
fn a_file_that_has_not_changed_is_not_read_again() {
    const LEN: usize = 20 << 20;
    let home = project(
        "cells.data.file = 'data'\n\
         transformers.t = { inputs = ['data'], shell = 'wc -c < data > RESULT' }",
    );
    home.write("data", vec![1; LEN]);
    // A file that has only just changed is hashed again, so the first runs may read it.
    eventually("a run that reads little", || {
        home.graph("run", &["-q"]).text();
        (figure(&settled(&home), "io", "rchar:") < LEN as u64 / 2).then_some(())
    });
    home.write("data", vec![2; LEN]);
    home.computes("t", &[], 1);
}
