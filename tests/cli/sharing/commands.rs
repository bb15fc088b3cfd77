//! `serve --graph`, and the commands that use it.

use std::io::Read;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::pty::openpty;
use nix::sys::signal::Signal;
use ringport::graph::Value;
use serde_json::json;

use super::*;

const GRAPH: &str = r#"
    cells.n = { value = 3, writable = true }
    cells.words = { type = "text", writable = true }
    cells.config = { value = { a = 1 }, writable = true }
    [transformers.twice]
    inputs = ["n"]
    shell = "NOTE; [ $n != 13 ] || [ -e HOME/go ] || { echo unlucky; exit 1; }; echo $((2 * n)) > RESULT"
    type = "int"
"#;

const SLOW: &str = r#"
    cells.n.value = 1
    transformers.slow.shell = "NOTE; HOLD; echo done > RESULT"
    reactors.live = { inputs = ["n"], update = ":", stop = "touch HOME/stopped" }
"#;

fn graph(served: &Served, line: &str) -> Ended {
    served.home.run(&words(&format!("graph {line}")))
}

#[test]
fn a_string_is_set_as_typed_and_what_was_set_is_read_in_spite_of_the_schema() {
    let checked = "[cells.c]\nvalue = { v = '3.9', n = 1 }\nschema.properties.n.maximum = 5";
    on_both_links(checked, |served, db| {
        let run = |action: &str, rest: &str| graph(served, &format!("{action} {db} {rest}"));
        run("set", "c.v=3.10 c.n=9 --token-file admin").text();
        assert_has(&run("get", "c").stderr, &["breaks its schema"]);
        assert_eq!(run("get", "c --authored").text(), r#"{"v":"3.10","n":9}"#);
        assert_eq!(run("get", "c.n --authored").text(), "9");
    });
}

#[test]
fn an_admin_forces_a_job_and_anybody_reads_its_log_as_it_runs() {
    let counting = "transformers.t.shell = 'NOTE; echo busy; HOLD; wc -l < HOME/runs > RESULT'";
    on_both_links(counting, |served, db| {
        let client = connect(db, TOKEN);
        eventually("the log", || client.log("t").ok().filter(|log| log == "busy\n"));
        served.home.write("go", "");
        assert_eq!(text(&client, "t"), "1\n");
        graph(served, &format!("force {db} t --token-file admin")).text();
        assert_eq!(text(&client, "t"), "2\n");
        assert_fails(connect(&served.entries[1], TOKEN).force("t"), Code::Denied, "admin");
    });
}

#[test]
fn set_takes_values_from_words_files_and_stdin() {
    on_both_links(GRAPH, |served, db| {
        let run = |action: &str, rest: &str| graph(served, &format!("{action} {db} {rest}"));
        assert_eq!(run("get", "twice").text(), "6");
        assert_eq!(run("set", "n=4 config.b=2 config.c=x=y config.d=[1] --wait").text(), "");
        run("set", "--unset config.a").text();
        assert_eq!(run("get", "config").json(), json!({ "b": 2, "c": "x=y", "d": [1] }));
        run("set", "n -5").text();
        assert_eq!(run("get", "twice").text(), "-10");

        served.home.write("list.json", "[true]\n");
        let mut piped =
            served.home.command(&["graph", "set", db, "words", "--file", "config.d=list.json"]);
        Running::start(piped.stdin(input(b"a\nb\n"))).end().text();
        assert_eq!(run("get", "words").text(), "a\nb\n");
        assert_eq!(run("get", "config.d[0]").text(), "true");

        let sum = run("get", "n --checksum").text();
        run("set", &format!("n=1 --if n={sum}")).text();
        run("set", &format!("n=2 --if n={sum}")).fails(1, &["nothing was set", "CONFLICT"]);
        run("set", "n=2 --if n=7").fails(2, &["--checksum"]);
        run("set", "n=2 words").fails(2, &["`words` sets nothing"]);
        run("set", "n=many").fails(1, &["`many`"]);
        assert_eq!(run("get", "n").text(), "1");
    });
}

#[test]
fn a_failure_is_shown_with_its_log_until_it_is_retried() {
    let served = serve(home(GRAPH), "--set n=13");
    let void = graph(&served, "get db twice");
    assert_eq!((void.status.code(), &*void.stdout), (Some(1), &b""[..]));
    assert_has(&void.stderr, &["| unlucky", "ringport: `twice` is void"]);
    assert_has(&graph(&served, "status db twice").text(), &["void", "| unlucky"]);
    assert_has(&graph(&served, "dot db").text(), &[r#""n" -> "twice""#, "lightpink"]);

    served.home.write("go", "");
    graph(&served, &format!("retry {} twice", served.entries[1])).fails(1, &["admin token"]);
    assert_eq!(graph(&served, "retry db twice").text(), "1 failure cleared\n");
    assert_eq!(graph(&served, "status db twice --wait --json").json()["state"], "ready");
}

#[test]
fn watch_writes_each_state_on_a_line_as_it_comes() {
    on_both_links(GRAPH, |served, db| {
        let mut plain = served.home.start(&["graph", "watch", db, "words", "--count=2"]);
        let mut json = served.home.start(&["graph", "watch", db, "config", "--json"]);
        assert_has(&plain.await_line("void: "), &["`words`"]);
        json.await_line("{");
        admin(served).set("words", "a\nb\x1b").unwrap();
        let lines = plain.end().text();
        assert!(lines.lines().count() == 2 && !lines.contains('\x1b'), "{lines}");

        served.server.signal(Signal::SIGTERM);
        let ended = json.end();
        ended.fails(1, &["shutting down"]);
        let state: serde_json::Value = serde_json::from_slice(&ended.stdout).unwrap();
        assert_eq!((&state["state"], &state["value"]), (&json!("ready"), &json!({ "a": 1 })));
    });
}

#[test]
fn a_value_is_escaped_for_a_terminal_and_not_for_a_file() {
    const VALUE: &str = "a\tb\n\x1b[2Jend";
    let served = serve(home(GRAPH), "");
    admin(&served).set("words", Value::text(VALUE)).unwrap();
    assert_eq!(graph(&served, "get db words").text(), VALUE);

    let set = format!("--set=words={VALUE}");
    let run = ["graph", "run", "graph.toml", "-q", "--state=own", "--print=words", &set];
    for arguments in [&["graph", "get", "db", "words"][..], &run] {
        let pty = openpty(None, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let terminal = pty.slave.try_clone().unwrap().into();
        Running::start_with(&mut served.home.command(arguments), Some(terminal)).end().text();
        let (mut screen, mut shown) = (fs::File::from(pty.master), Vec::new());
        eventually("the value", || {
            let _ = screen.read_to_end(&mut shown);
            shown.ends_with(b"end").then_some(())
        });
        assert_eq!(String::from_utf8(shown).unwrap(), "a\tb\r\n\\u{1b}[2Jend");
    }
}

#[test]
fn a_shutdown_kills_jobs_and_stops_reactors() {
    let mut served = serve(home(SLOW), "--jobs 2");
    let (script, _) = await_run(&served.home, 0);
    graph(&served, "get db live").text();
    graph(&served, "get db slow --timeout 50ms").fails(1, &["`slow`", "--timeout"]);
    graph(&served, "status db --wait --timeout 50ms").fails(1, &["not settled"]);
    assert_has(&graph(&served, "status db").text(), &["running"]);
    served.server.signal(Signal::SIGTERM);
    served.server.end().text();
    assert!(!is_alive(script) && served.home.path().join("stopped").exists());
}

#[test]
fn the_timeout_of_a_set_covers_a_condition_that_is_pending() {
    let served = serve(home(SLOW), "--jobs 2");
    graph(&served, "set db n=2 --if slow=void --timeout 50ms").fails(1, &["not confirmed"]);
    assert_eq!(graph(&served, "get db n").text(), "1");
}

#[test]
fn a_client_that_is_killed_while_it_waits_leaves_nothing_behind() {
    on_both_links(
        &SLOW.replace("n.value = 1", "n = { value = 1, writable = true }"),
        |served, db| {
            let observer = admin(served);
            let sessions = || observer.session().sessions().unwrap();
            for line in ["watch DB slow", "status DB --wait", "set DB n=2 --if slow=void"] {
                let waiter =
                    served.home.start(&words(&format!("graph {}", line.replace("DB", db))));
                let is_waiting =
                    |it: &ringport::SessionInfo| it.label == "ringport graph" && it.state == "p1";
                eventually(line, || sessions().into_iter().find(is_waiting));
                drop(waiter);
                let is_gone = || sessions().iter().all(|it| it.label != "ringport graph");
                eventually("its session to end", || is_gone().then_some(()));
            }
            observer.set("n", 3).unwrap();
        },
    );
}

#[test]
fn a_mistaken_subject_is_named() {
    let served = Served::in_home(home(GRAPH), &[]);
    graph(&served, "get db n").fails(1, &["no graph", "--graph FILE"]);
    graph(&served, "get graph.toml n").fails(1, &["is a file", "ringport serve"]);
    graph(&served, "status grap.toml").fails(1, &["graph file `grap.toml`"]);
    graph(&served, "status absent").fails(1, &["no graph file", "no server"]);
    served.home.run(&words("serve other --peer db")).fails(1, &["--graph FILE"]);
    served.home.run(&words("serve other --graph absent.toml")).fails(1, &["absent.toml"]);
}

#[test]
fn the_options_of_a_graph_are_refused_without_one() {
    for option in ["--memory=1GiB", "--jobs=2", "--retry", "--peer-token-file=admin"] {
        Home::new().run(&["serve", option]).fails(1, &["--graph FILE"]);
    }
}

#[test]
fn a_config_file_names_the_graph_and_its_state() {
    let home = home(GRAPH);
    fs::create_dir(home.path().join("etc")).unwrap();
    home.write(
        "etc/ringport.toml",
        "graph = '../graph.toml'\nstate = 'kept'\nset = ['n=4']\njobs = 1",
    );
    let mut server = home.start(&words("serve db --config etc/ringport.toml"));
    server.await_line("listening on ");
    assert_eq!(home.run(&words("graph get db twice")).text(), "8");
    assert!(home.path().join("etc/kept/journals/graph.toml.journal").is_file());
}
