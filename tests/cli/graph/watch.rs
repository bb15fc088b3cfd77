//! Following files.

use std::os::unix::fs::symlink;

use ringport::graph::{Graph, GraphFile, Mount};

use super::*;

const UPPER: &str = "cells.words.file = 'words.txt'
[transformers.upper]
inputs = ['words']
shell = 'tr a-z A-Z < words > RESULT'
output = 'upper.txt'
";

fn watch(home: &Home, options: &[&str]) -> Running {
    let running = home.start_graph("run", &[&["--watch"], options].concat());
    running.await_log("watching for changes");
    running
}

#[test]
fn every_save_is_seen_and_our_own_writes_do_not_echo() {
    let home = project(UPPER);
    let mut running = watch(&home, &["--print=upper"]);
    for word in ["one", "two", "three"] {
        home.save("words.txt", format!("{word}\n"));
        home.await_file("upper.txt", &format!("{word}\n").to_uppercase());
        running.await_line(&word.to_uppercase());
    }
    home.write("words.txt", "in place");
    home.await_file("upper.txt", "IN PLACE");
    let log = running.stderr();
    assert_eq!((log.matches("read `").count(), log.matches("started").count()), (4, 5), "{log}");
}

#[test]
fn a_round_ends_once_its_outputs_are_written() {
    let home = project(UPPER);
    let running = watch(&home, &[]);
    for round in 2..12 {
        home.save("words.txt", round.to_string());
        let log = eventually("the round", || {
            Some(running.stderr())
                .filter(|log| log.matches("watching for changes").count() == round)
        });
        let (before, _) = log.rsplit_once("watching for changes").unwrap();
        assert_eq!(before.matches("wrote `").count(), round, "{log}");
    }
}

#[test]
fn after_a_mistake_the_last_good_graph_goes_on() {
    let home = project(UPPER);
    let running = watch(&home, &[]);
    let mistakes = [
        (format!("{UPPER}outptu = 1"), "line 6: unknown key"),
        (UPPER.replace("['words']", "['upper']"), "cycle"),
        (String::new(), "has no items"),
        (UPPER.replace("words.txt", "later/words.txt"), "there is no file"),
    ];
    for (graph, phrase) in mistakes {
        home.save("graph.toml", graph);
        assert_has(&running.await_log(phrase), &["warning: the last good graph goes on"]);
        home.save("words.txt", phrase);
        home.await_file("upper.txt", &phrase.to_uppercase());
    }
    home.save("later/words.txt", "here now");
    home.await_file("upper.txt", "HERE NOW");
    home.remove("later");
    assert_has(&running.await_log("keeps its value"), &["there is no file"]);
    home.save("later/words.txt", "back");
    home.await_file("upper.txt", "BACK");
}

#[test]
fn folders_links_and_scripts_are_followed() {
    let home = project(
        "cells.tree.file = 'tree'\ncells.linked.file = 'link'\n[transformers.all]\n\
         inputs = ['tree', 'linked']\nshell.file = 'job.sh'\noutput = 'all'",
    );
    home.write("job.sh", "cat linked $(find tree -type f | sort) > RESULT");
    home.save("tree/a", "a");
    home.save("far/away", "1");
    symlink("far/away", home.path().join("link")).unwrap();
    let running = watch(&home, &[]);
    for (name, contents, all) in
        [("tree/x/y/b", "b", "1ab"), ("tree/x/y/b", "c", "1ac"), ("far/away", "2", "2ac")]
    {
        home.save(name, contents);
        home.await_file("all", all);
    }
    home.remove("tree");
    home.save("tree/x/d", "d");
    home.await_file("all", "2d");
    home.save("job.sh", "echo broken; false");
    running.await_log("| broken");
    home.save("job.sh", "printf mended > RESULT");
    home.await_file("all", "mended");
}

#[test]
fn every_hop_of_a_link_is_followed() {
    let home = project(
        "cells.data.file = 'data'\ncells.tree.file = 'tree'\n[transformers.all]\n\
         inputs = ['data', 'tree']\nshell = 'cat data tree/* > RESULT'\noutput = 'all'",
    );
    for (name, text) in [("v1/data", "1"), ("v2/data", "2"), ("far/away", "a"), ("tree/z", "")] {
        home.save(name, text);
    }
    let point = |link: &str, target: &str| {
        symlink(target, home.path().join("pointing")).unwrap();
        fs::rename(home.path().join("pointing"), home.path().join(link)).unwrap();
    };
    point("far/current", "../v1");
    point("data", "far/current/data");
    point("tree/link", "../far/away");
    let _running = watch(&home, &[]);
    home.await_file("all", "1a");
    point("far/current", "../v2");
    home.await_file("all", "2a");
    home.save("v2/data", "3");
    home.await_file("all", "3a");
    home.save("far/away", "b");
    home.await_file("all", "3b");
}

#[test]
fn an_edited_output_is_spared_and_written_once_it_is_deleted() {
    let home = project(UPPER);
    let running = watch(&home, &[]);
    home.await_file("upper.txt", "PEAR\nFIG\nPLUM\nAPPLE\n");
    home.write("upper.txt", "mine");
    running.await_log("move or delete");
    home.save("words.txt", "new");
    eventually("the job", || (running.stderr().matches("finished").count() == 2).then_some(()));
    assert_eq!(home.read("upper.txt").unwrap(), "mine");
    home.remove("upper.txt");
    home.await_file("upper.txt", "NEW");
}

#[test]
fn a_setting_outlasts_saves_and_an_unchanged_macro_is_not_disturbed() {
    let graph = format!(
        r#"
        cells.c = {{ file = "c.json" }}
        cells.out = {{ from = "c", output = "out" }}
        [macros.m]
        shell = '''cat > RESULT <<'END'
[reactors.result]
{HOME}
update = 'echo update >> "$RINGPORT_DIR/updates"'
END'''
        "#
    );
    let home = project(&graph);
    home.write("c.json", r#"{"a": 1, "b": 1}"#);
    let running = watch(&home, &["--set=c.a=9"]);
    home.save("c.json", r#"{"a": 2, "b": 2}"#);
    home.await_file("out", r#"{"a": 9, "b": 2}"#);
    home.save("graph.toml", format!("\n\n{}", graph.replace(r#"from = "c""#, r#"from = "c.a""#)));
    home.await_file("out", "9");
    eventually("rest", || running.stderr().split_once("read `graph.toml`")?.1.find("watching"));
    assert_eq!(home.read("updates").unwrap(), "update\n");
}

#[test]
fn an_idle_watch_sleeps() {
    let home = project(UPPER);
    let running = watch(&home, &[]);
    let threads = || {
        let tasks = fs::read_dir(format!("/proc/{}/task", running.child.id())).unwrap().flatten();
        tasks.map(|task| fs::read_to_string(task.path().join("schedstat")).ok()).collect::<Vec<_>>()
    };
    let mut last = (threads(), std::time::Instant::now());
    eventually("half a second in which no thread runs", || {
        let now = threads();
        if now != last.0 {
            last = (now, std::time::Instant::now());
        }
        (last.1.elapsed().as_millis() > 500 && last.0.iter().all(Option::is_some)).then_some(())
    });
}

const TWO_WAY: &str = "cells.n = { file = 'n.txt', output = 'n.txt', type = 'int' }
cells.other.value = 0
";

fn mount(home: &Home) -> (Graph, Mount, std::sync::mpsc::Receiver<String>) {
    let builder = Graph::builder().folder(home.path().join("state"));
    let graph = builder.journal(home.path().join("journal")).open().unwrap();
    let file = GraphFile::read(home.path().join("graph.toml")).unwrap();
    let (sender, notices) = std::sync::mpsc::channel();
    let mount = Mount::start_with(&graph, file, move |it| _ = sender.send(it.to_string())).unwrap();
    (graph, mount, notices)
}

#[test]
fn a_two_way_mount_has_no_echo_and_leaves_other_cells_as_they_were_set() {
    let home = project(TWO_WAY);
    home.write("n.txt", "1\n");
    let (graph, mount, notices) = mount(&home);
    let next = || notices.recv_timeout(PATIENCE).unwrap();
    graph.set("other", 5).unwrap();
    for saved in [1, 3, 3] {
        graph.set("n", 2).unwrap();
        assert_eq!((next(), home.read("n.txt").unwrap()), ("wrote `n.txt`".into(), "2".into()));
        home.save("n.txt", format!("{saved}\n"));
        assert_eq!((next(), graph.get("n").unwrap()), ("read `n.txt`".into(), saved.into()));
    }
    home.save("graph.toml", format!("{TWO_WAY}cells.new.from = 'other'"));
    assert_eq!((next(), graph.get("new").unwrap()), ("read `graph.toml`".into(), 5.into()));

    home.save("n.txt", "half typed");
    assert_has(&next(), &["`n` keeps its value", "not a whole number"]);
    graph.set("n", 4).unwrap();
    assert_has(&next(), &["was not written"]);
    drop(mount);
    assert_eq!((notices.iter().count(), home.read("n.txt").unwrap()), (0, "half typed".into()));
}

#[test]
fn an_edit_between_runs_wins_over_what_was_set_before() {
    let home = project(TWO_WAY);
    home.write("n.txt", "1");
    let (graph, first, _) = mount(&home);
    graph.set("n", 2).unwrap();
    home.await_file("n.txt", "2");
    drop((first, graph));

    home.write("n.txt", "1");
    let (graph, _second, _) = mount(&home);
    assert_eq!(graph.get("n").unwrap(), 1.into());
}
