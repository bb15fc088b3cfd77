//! What clients have set, through kills, damage and edits of the files.

use std::path::PathBuf;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use ringport::graph::{Cell, Edit, Graph, Plan, Value};

use super::*;

const GRAPH: &str = r#"
    cells.a.value = 0
    cells.b.value = 0
    cells.data.type = "bytes"
    cells.folder.type = "deep"
"#;

fn journal(home: &Home) -> PathBuf {
    home.path().join(".ringport/journals/graph.toml.journal")
}

/// Kills the server again and again while a client counts up in `a` and `b`.
fn count_through_kills(mut served: Served, padding: usize) {
    let (mut rng, acknowledged) = (fastrand::Rng::with_seed(1), AtomicI64::new(0));
    for round in 0..10 {
        let client = connect(&served.entries[round % 2], ADMIN_TOKEN);
        let (start, count) = (acknowledged.load(Relaxed), rng.i64(1..20));
        thread::scope(|scope| {
            scope.spawn(|| {
                (start + 1..).try_for_each(|number| {
                    let edit = Edit::new().set("a", number).set("b", number);
                    let made = client.commit(edit.set("data", noise(number as u64, padding)));
                    made.map(|()| acknowledged.store(number, Relaxed))
                })
            });
            eventually("sets", || (acknowledged.load(Relaxed) >= start + count).then_some(()));
            served.server.child.kill().unwrap();
        });
        served = restart(served, |_| ());
        let client = admin(&served);
        let [a, b] = ["a", "b"].map(|cell| client.get(cell).unwrap().decode::<i64>().unwrap());
        let last = acknowledged.swap(a, Relaxed);
        assert!(a == b && (last..=last + 1).contains(&a), "{a} and {b} after {last}");
        assert!(client.get("data").unwrap().as_bytes() == noise(a as u64, padding));
    }
}

#[test]
fn acknowledged_edits_survive_a_kill_at_any_moment() {
    // The padding makes the journal be written afresh several times.
    count_through_kills(serve(home(GRAPH), ""), 200 << 10);
}

#[test]
fn so_do_those_that_had_not_reached_a_two_way_file() {
    let home =
        home(&GRAPH.replace(".a.value = 0", ".a = { type = 'int', file = 'a', output = 'a' }"));
    home.write("a", "0");
    count_through_kills(serve(home, ""), 0);
}

#[test]
fn an_edit_of_a_file_wins_over_an_earlier_set_and_yields_to_a_later_one() {
    let home = home("cells.text.file = 'text.txt'\ncells.n.value = 1");
    home.write("text.txt", "first");
    let mut served = serve(home, "");
    let both = |served: &Served| ["text", "n"].map(|cell| text(&admin(served), cell));
    admin(&served).commit(Edit::new().set("text", "set").set("n", 2)).unwrap();
    served = restart(served, |_| ());
    assert_eq!(both(&served), ["set", "2"]);

    served.home.write("text.txt", "saved");
    eventually("the save", || (both(&served) == ["saved", "2"]).then_some(()));
    served = restart(served, |home| home.write("text.txt", "first"));
    assert_eq!(both(&served), ["first", "2"]);

    served.home.write("text.txt", "saved");
    eventually("the save", || (both(&served)[0] == "saved").then_some(()));
    admin(&served).set("text", "later").unwrap();
    let edited = "cells.text.file = 'text.txt'\ncells.n.value = 7";
    served = restart(served, |home| home.write("graph.toml", edited));
    assert_eq!(both(&served), ["later", "7"]);
}

#[test]
fn a_torn_last_edit_is_dropped_and_other_damage_is_refused() {
    let mut served = serve(home(GRAPH), "");
    let path = journal(&served.home);
    let ends = [1, 2].map(|number| {
        admin(&served).set("a", number).unwrap();
        fs::metadata(&path).unwrap().len() as usize
    });
    served.home.run(&words("serve other --graph graph.toml")).fails(1, &["in use"]);
    let whole = fs::read(&path).unwrap();
    let zeroed = [&whole[..ends[0]], &[0; 100]].concat();
    for torn in [&whole[..ends[0] + 5], &whole[..ends[1] - 1], &zeroed] {
        served = restart(served, |_| fs::write(&path, torn).unwrap());
        assert_eq!(text(&admin(&served), "a"), "1");
        served.server.await_log("not whole");
    }
    admin(&served).set("b", 5).unwrap();
    served = restart(served, |_| ());
    assert_eq!(["a", "b"].map(|cell| text(&admin(&served), cell)), ["1", "5"]);

    drop(served.server);
    let mut flipped = whole.clone();
    flipped[ends[0] - 1] ^= 1;
    let cases: [(&[u8], _); 4] = [
        (&flipped, "damaged at byte"),
        (&whole[..30], "damaged at byte"),
        (b"ringport graph journal 2\n", "upgrade"),
        (b"notes\n", "other kind of file"),
    ];
    for (bytes, phrase) in cases {
        fs::write(&path, bytes).unwrap();
        served.home.run(&words("serve db --graph graph.toml")).fails(1, &[phrase]);
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
}

#[test]
fn the_journal_stays_short_and_keeps_what_still_holds() {
    let served = serve(home(GRAPH), "");
    let client = admin(&served);
    let folder = Value::deep([("x", Value::text("member"))]).unwrap();
    client.commit(Edit::new().set("folder", folder).unset("a")).unwrap();
    (0..40).for_each(|seed| client.set("data", noise(seed, 500 << 10)).unwrap());
    assert!(fs::metadata(journal(&served.home)).unwrap().len() < 6 << 20);

    let served = restart(served, |_| ());
    let client = admin(&served);
    assert!(client.get("data").unwrap().as_bytes() == noise(39, 500 << 10));
    assert_eq!(text(&client, "folder.x"), "member");
    assert_fails(client.get("a"), Code::Void, "");
}

#[test]
fn a_cell_that_a_plan_lacks_is_remembered_and_one_that_is_removed_is_not() {
    let home = Home::new();
    let graph = Graph::builder().journal(journal(&home)).open().unwrap();
    let add = || graph.add("n", Cell::with(1)).and_then(|()| graph.get("n")).unwrap();
    add();
    graph.set("n", 2).unwrap();
    graph.replace(Plan::new()).unwrap();
    assert_eq!(add(), 2.into());
    graph.remove(&["n"]).unwrap();
    assert_eq!(add(), 1.into());
}

#[test]
fn an_edit_outlives_the_first_value_in_the_form_that_release_0_1_0_gave_it() {
    let graph = "cells.table.value = { a = 2, z = 1 }\ncells.tree.file = 'tree'";
    let home = home(graph);
    fs::create_dir(home.path().join("tree")).unwrap();
    let served = serve(home, "");
    admin(&served).commit(Edit::new().set("table.z", 9).set("tree.new", "x")).unwrap();
    // That release would have made the same first values of these.
    let served = restart(served, |home| {
        home.write("graph.toml", graph.replace("a = 2, z = 1", "z = 1, a = 2"));
        fs::create_dir(home.path().join("tree/empty")).unwrap();
    });
    assert_eq!(["table.z", "tree.new"].map(|it| text(&admin(&served), it)), ["9", "x"]);
}
