//! Computing a graph once.

use std::io::Read;
use std::path::Path;

use nix::pty::openpty;
use nix::sys::signal::Signal;

use super::*;

#[test]
fn a_second_run_reruns_nothing_and_an_edit_only_what_it_affects() {
    let home = project(TOP);
    let first = home.graph("run", &["--print", "top"]);
    assert_eq!(first.stdout, b"apple\nfig\npear\n");
    assert_has(&first.stderr, &["started `top`\nfinished `top`", "\n1 job ran, 0 cached, in "]);
    assert!(home.graph("run", &[]).stderr.starts_with("0 jobs ran, 1 cached"));
    assert_eq!(home.read(".ringport/.gitignore").unwrap(), "*\n");

    assert_eq!(home.computes("top", &["--set", "n=1"], 1), "apple\n");
    assert_eq!(home.computes("top", &[], 0), "apple\nfig\npear\n");
    assert_eq!(home.computes("top", &["--state", "elsewhere"], 1), "apple\nfig\npear\n");
    assert_eq!(home.graph("run", &["-q", "--print=n", "--print=n"]).text(), "33");
}

#[test]
fn paths_and_the_state_are_beside_the_file() {
    let (home, other) = (project(TOP), Home::new());
    let run = other.run(&["graph", "run", &home.address_of("graph.toml"), "-q", "--print=top"]);
    assert_eq!(run.text(), "apple\nfig\npear\n");
    assert!(other.is_empty());
    home.computes("top", &[], 0);
}

#[test]
fn a_setting_is_parsed_by_its_type_before_any_job_starts() {
    let home = project(
        r#"
        cells.config.value = { name = "old", sizes = [1, 2] }
        cells.word.value = "old"
        cells.members = { type = "deep", value = { a = "kept", b = 1 } }
        transformers.echo = { inputs = ["word"], shell = 'test "$word" != old; cp word RESULT' }
        "#,
    );
    let word = "--set=word= $(false) = 'x'\n";
    assert_eq!(home.computes("echo", &[word], 1), " $(false) = 'x'\n");
    let paths =
        [word, "--set=config.name=new", "--set=config.sizes[1]=[3]", r#"--set=config."a=b"="7""#];
    assert_eq!(home.computes("config", &paths, 0), r#"{"name":"new","sizes":[1,[3]],"a=b":"7"}"#);
    assert_eq!(home.computes("members.a", &[word, "--set=members.b=2"], 0), "kept");

    let mistakes = [
        ("--set=config=old", 1, "invalid JSON"),
        ("--set=wrod=1", 1, "the nearest is `word`"),
        ("--set=echo=1", 1, "it is computed"),
        ("--set=word.x=1", 1, "has no paths"),
        ("--set=word", 2, "n=3"),
        ("--print=ecko", 1, "the nearest is `echo`"),
        ("--jobs=0", 1, "from 1 to"),
    ];
    for (option, code, phrase) in mistakes {
        home.graph("run", &["-q", option]).fails(code, &[phrase]);
    }
}

#[test]
fn a_failure_shows_its_log_and_is_cached_until_it_is_retried() {
    let home = project(&format!(
        r#"
        cells.fine.value = "fine"
        cells.after.from = "flaky"
        [transformers.flaky]
        {HOME}
        shell = 'printf "one\tline\n\033[2Jtwo\n"; cp "$RINGPORT_DIR/go" RESULT 2> /dev/null'
        "#
    ));
    for summary in ["1 job ran", "0 jobs ran"] {
        let ended = home.graph("run", &["--print=fine"]);
        assert_eq!((ended.status.code(), &*ended.stdout), (Some(1), &b"fine"[..]));
        let log = "`flaky`: the script exited with status 1\n  | one\tline\n  | \\u{1b}[2Jtwo\nringport: `flaky` is void;";
        assert_has(&ended.stderr, &[summary, log, "--retry"]);
        home.write("go", "mended");
    }
    assert_eq!(home.computes("after", &["--retry"], 1), "mended");
}

#[test]
fn failures_of_different_kinds_each_get_their_cure() {
    let home = project("transformers.a.shell = 'kill -9 $$'\ntransformers.b.shell = 'exit 1'");
    let cures = ["for `a`, this is not cached", "for `b`, change its code"];
    assert_has(&home.graph("run", &[]).stderr, &cures);
}

#[test]
fn an_unset_cell_is_a_failure_only_when_it_is_needed() {
    let home = project("cells.n.type = 'int'");
    home.graph("run", &["-q"]).text();
    home.graph("run", &["-q", "--print=n"]).fails(1, &["`n` is void"]);
    home.write("graph.toml", "cells.n.type = 'int'\ncells.m.from = 'n'");
    assert_has(&home.graph("run", &[]).stderr, &["--set n=VALUE"]);
    assert_eq!(home.computes("m", &["--set=n= 7"], 0), "7");
}

#[test]
fn an_input_that_changes_under_a_job_does_not_poison_the_cache() {
    let script = format!("{GATE}\ncp words RESULT; echo spoilt > words");
    let home = project(&format!(
        "cells.words.file = 'words.txt'\n[transformers.copy]\ninputs = ['words']\n{HOME}\nshell = '''{script}'''"
    ));
    home.write("words.txt", "old");
    let mut running = home.start_graph("run", &["-q", "--print=copy"]);
    home.await_gate();
    home.write("words.txt", "new");
    home.write("go", "");
    assert_eq!(running.end().text(), "old");

    assert_eq!(home.computes("copy", &[], 1), "new");
    assert_eq!(home.read("words.txt").unwrap(), "new");
    home.write("words.txt", "old");
    assert_eq!(home.computes("copy", &["--print=words"], 0), "oldold");
}

#[test]
fn ctrl_c_kills_the_jobs_and_caches_nothing() {
    let home =
        project(&format!("[transformers.slow]\n{HOME}\nshell = '''{GATE}\necho done > RESULT'''"));
    for options in [&["-q"][..], &["-q", "--watch"]] {
        let mut running = home.start_graph("run", options);
        let script = home.await_gate();
        running.signal(Signal::SIGINT);
        running.end().fails(130, &["interrupted"]);
        assert!(!Path::new(&format!("/proc/{script}")).exists());
        home.remove("begun");
    }
    home.write("go", "");
    assert_eq!(home.computes("slow", &[], 1), "done\n");
}

#[test]
fn a_terminal_gets_a_bar_and_a_last_newline() {
    let home = project(&format!(
        "[transformers.slow]\n{HOME}\nshell = '''{GATE}\nprintf done > RESULT'''"
    ));
    let terminal = openpty(None, None).unwrap();
    let mut command = home.command(&["graph", "run", "graph.toml", "--print=slow"]);
    command.env("TERM", "xterm").stdout(terminal.slave.try_clone().unwrap()).stderr(terminal.slave);
    let mut child = command.spawn().unwrap();
    drop(command);

    let (mut screen, mut seen, mut bytes) =
        (fs::File::from(terminal.master), String::new(), [0; 4096]);
    while let Ok(len @ 1..) = screen.read(&mut bytes) {
        seen += &String::from_utf8_lossy(&bytes[..len]);
        if seen.contains("0/1  slow") {
            home.write("go", "");
        }
    }
    assert!(child.wait().unwrap().success());
    assert_has(&seen, &["0/1  slow", "1 job ran"]);
    assert!(seen.ends_with("\ndone\r\n") && !seen.contains("started"), "{seen:?}");
}

#[test]
fn the_example_counts_each_day_once() {
    let home = Home::new();
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/traffic");
    for name in ["graph.toml", "settings.yaml", "count.awk", "logs"] {
        let mut copy = home.program("cp");
        assert!(copy.args(["-r", &format!("{example}/{name}"), "."]).status().unwrap().success());
    }
    let heading = "# Busiest pages\n\n| page | hits | errors |\n|---|---|---|\n";
    let report = format!("{heading}| / | 5 | 0 |\n| /search | 4 | 1 |\n| /cart | 3 | 1 |\n");
    assert_eq!(home.computes("report", &[], 5), report);
    assert_eq!(home.read("report.md").unwrap(), report);

    home.write("settings.yaml", "top: 3 # only a comment\ntitle: 'Busiest pages'");
    home.computes("report", &[], 0);
    home.write(
        "logs/2026-03-05.log",
        "192.0.2.1 - - [05/Mar/2026:09:00:00 +0000] \"GET / HTTP/1.1\" 503 1\n",
    );
    let top = home.computes("report", &["--set=settings.top=1"], 3);
    assert_eq!(top, format!("{heading}| / | 6 | 1 |\n"));
    assert_has(&home.graph("run", &["--set=settings.top=0"]).stderr, &["breaks its schema", "top"]);
}
