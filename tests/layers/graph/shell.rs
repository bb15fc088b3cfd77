//! Scripts as transformers.

use std::fs;
use std::path::Path;
use std::time::Duration;

use ringport::Result;
use ringport::graph::{Cell, Graph, Reason, Script, Transformer, Type, Value};

use super::rig::{assert_refused, causes, until};

fn output(script: Transformer) -> Result<String> {
    let graph = Graph::new();
    graph.add("job", script)?;
    Ok(graph.get("job")?.as_str()?.into())
}

#[test]
fn a_value_stays_text_whatever_it_holds() -> Result<()> {
    let text = "$(echo run) `echo run`; exit 3 ' \" \\ * \n-n $HOME";
    let script = Transformer::shell(r#"{ printf %s "$x"; cat x; } > RESULT"#);
    assert_eq!(output(script.input("x", Value::from(text)))?, text.repeat(2));
    Ok(())
}

#[test]
fn a_large_or_binary_value_is_only_a_file() -> Result<()> {
    let script =
        Transformer::shell(r#"echo ${big-none} ${nul-none} $(cat big nul | wc -c) > RESULT"#)
            .input("big", Value::text("x".repeat(200_000)))
            .input("nul", Value::bytes([0]));
    assert_eq!(output(script)?, "none none 200001\n");
    Ok(())
}

#[test]
fn the_environment_is_what_is_declared_and_counts_in_the_key() -> Result<()> {
    let graph = Graph::new();
    for mode in ["fast", "slow"] {
        let script = Script::new("echo $MODE $(compgen -e | sort) > RESULT").env("MODE", mode);
        graph.add("job", Transformer::shell(script))?;
        let found = graph.get("job")?;
        assert_eq!(
            found.as_str()?,
            format!("{mode} HOME LC_ALL MODE PATH PWD RINGPORT_JOB SHLVL TMPDIR\n")
        );
    }
    let script = Transformer::shell("true").input("BASH_ENV", Value::from("x"));
    assert_refused(graph.add("job", script), "a variable that the script relies on");
    Ok(())
}

#[test]
fn a_script_that_spoils_its_input_spoils_only_its_copy() -> Result<()> {
    let graph = Graph::new();
    graph.add("x", Cell::with("good"))?;
    graph.add("spoil", Transformer::shell("echo bad > x; pwd > RESULT").input("x", "x"))?;
    graph.add("copy", Transformer::shell("cp x RESULT").input("x", "x").input("after", "spoil"))?;
    assert_eq!((graph.get("copy")?.as_str()?, graph.get("x")?), ("good", "good".into()));
    assert!(!Path::new(graph.get("spoil")?.as_str()?.trim_end()).exists());
    Ok(())
}

#[test]
fn an_edit_during_a_job_is_not_cached_under_the_old_input() -> Result<()> {
    let (graph, signals) = (Graph::new(), tempfile::tempdir().unwrap());
    let text = r#"touch "$AT/begun"; until [ -e "$AT/go" ]; do sleep 0.01; done; cp x RESULT"#;
    let script = Script::new(text).env("AT", signals.path().to_str().unwrap());
    graph.add("x", Cell::with("old"))?;
    graph.add("copy", Transformer::shell(script).input("x", "x"))?;
    until(|| signals.path().join("begun").exists());
    graph.set("x", "new")?;
    fs::write(signals.path().join("go"), "").unwrap();
    assert_eq!(graph.get("copy")?.as_str()?, "new");
    graph.set("x", "old")?;
    assert_eq!((graph.get("copy")?.as_str()?, graph.stats().ran), ("old", 2));
    Ok(())
}

#[test]
fn a_folder_is_a_deep_value_both_ways() -> Result<()> {
    let graph = Graph::new();
    let split = "mkdir -p RESULT/sub; echo 1 > RESULT/a.txt; echo 2 > RESULT/sub/b";
    graph.add("files", Transformer::shell(split))?;
    graph.add("both", Transformer::shell("cat in/a.txt in/sub/b > RESULT").input("in", "files"))?;
    assert_eq!(graph.get("both")?.as_str()?, "1\n2\n");
    assert_eq!(graph.get(r#"files["a.txt"]"#)?, Value::bytes("1\n"));

    let astray = Value::deep([("../x", 1.into())])?;
    let script = Transformer::shell("true").input("in", astray);
    assert_refused(output(script), "`../x` cannot be a file within a folder");
    Ok(())
}

#[test]
fn a_failure_says_what_happened_and_keeps_the_output() -> Result<()> {
    let graph = Graph::new();
    for (text, reason, why) in [
        ("exit 3", Reason::Failed, "exited with status 3"),
        ("false | true; echo 1 > RESULT", Reason::Failed, "exited with status 1"),
        ("echo $unset > RESULT", Reason::Failed, "exited with status 1"),
        ("true", Reason::Failed, "wrote no file or folder named RESULT"),
        ("mkfifo RESULT", Reason::Failed, "`RESULT` is not a plain file"),
        ("echo x > RESULT", Reason::Failed, "its result: cannot convert bytes to int"),
        ("./missing", Reason::Interrupted, "a program is missing"),
        ("kill -KILL $$", Reason::Interrupted, "was killed by signal 9"),
    ] {
        let script = Transformer::shell(format!("echo out; echo err >&2; {text}"));
        graph.add("job", script.result(Type::Int))?;
        assert_refused(graph.get("job"), why);
        assert_eq!(causes(&graph, "job"), [("job".into(), reason)], "{text}");
        assert!(graph.log("job")?.starts_with("out\nerr\n"), "{text}");
    }
    Ok(())
}

#[test]
fn a_flood_of_output_is_cut_in_the_middle() -> Result<()> {
    let graph = Graph::new();
    graph.add("job", Transformer::shell("seq 500000; touch RESULT"))?;
    graph.get("job")?;
    let log = graph.log("job")?;
    assert!(log.starts_with("1\n2\n") && log.ends_with("\n500000\n") && log.len() < 70_000);
    Ok(())
}

fn has_ended(pid: &str) -> bool {
    let stat = fs::read_to_string(format!("/proc/{}/stat", pid.trim_end()));
    stat.ok().is_none_or(|stat| stat.contains(") Z "))
}

#[test]
fn no_process_outlives_its_job() -> Result<()> {
    let signals = tempfile::tempdir().unwrap();
    let pid = || fs::read_to_string(signals.path().join("pid")).unwrap_or_default();
    type Ending = fn(Graph) -> Result<Option<Graph>>;
    let endings: [(_, Ending); 3] = [
        ("touch RESULT", |graph| graph.get("job").map(|_| Some(graph))),
        ("wait", |graph| graph.remove(&["job"]).map(|()| Some(graph))),
        ("wait", |_| Ok(None)),
    ];
    for (last, end) in endings {
        let graph = Graph::builder().grace(Duration::ZERO).open()?;
        let script = Script::new(format!(r#"sleep 100 & echo $! > "$AT/pid"; {last}"#));
        graph.add("job", Transformer::shell(script.env("AT", signals.path().to_str().unwrap())))?;
        until(|| pid().ends_with('\n'));
        let _graph = end(graph)?;
        until(|| has_ended(&pid()));
        fs::remove_file(signals.path().join("pid")).unwrap();
    }
    Ok(())
}
