//! Jobs that run in another process.

use nix::sys::signal::Signal;
use ringport::graph::Checksum;

use super::*;

const SLOW: &str = "transformers.slow.shell = 'NOTE; HOLD; echo done > RESULT'";
const QUICK: &str = "transformers.quick.shell = 'NOTE; echo done > RESULT'";
const RUN: &str = "graph run graph.toml -q --peer-token-file admin";

/// Runs `test` with a new peer for each link, and the options that use it.
fn with_peer(graph: &str, options: &str, test: impl Fn(&mut Served, &str)) {
    for link in 0..2 {
        let mut peer = Served::in_home(home(graph), &words(&format!("--allow-jobs {options}")));
        let run = format!("{RUN} --peer {}", peer.entries[link]);
        println!("{run}");
        test(&mut peer, &run);
    }
}

#[test]
fn a_peer_is_sent_only_the_inputs_that_it_lacks() {
    let graph = r#"
        cells.data.file = "data"
        cells.n.value = 1
        [transformers.t]
        inputs = ["data", "n"]
        shell = "NOTE; mkdir RESULT; head -c $n data/big > RESULT/head; [ $n != 3 ] || ls absent"
    "#;
    with_peer(graph, "--log-format json", |Served { server, home, .. }, run| {
        let big = noise(0, 1 << 20);
        fs::create_dir(home.path().join("data")).unwrap();
        home.write("data/big", &big);
        for n in [1, 2] {
            let ended = home.run(&words(&format!("{run} --set n={n} --print t.head")));
            assert_eq!(ended.bytes(), big[..n]);
        }
        let failed = home.run(&words(&format!("{run} --set n=3")));
        assert_has(&failed.stderr, &["status 2", "| ls:"]);
        assert!(runs(home).iter().map(|run| run.1).eq([server.child.id(); 3]));

        let received = |line| {
            let event: serde_json::Value = serde_json::from_str(line).unwrap();
            assert_eq!(event["cell"], "t");
            event["span"]["received"].as_u64().unwrap()
        };
        let log = server.stderr();
        let received: Vec<_> = log.lines().map(received).collect();
        assert!(received[0] > 1 << 20 && received[1..] == [1, 1], "{received:?}");
    });
}

#[test]
fn all_of_a_peers_places_are_used_from_the_start() {
    let job = |n| format!("transformers.t{n}.shell = 'NOTE; HOLD; echo {n} > RESULT'\n");
    with_peer(&(0..4).map(job).collect::<String>(), "--jobs 3", |peer, run| {
        let mut origin = peer.home.start(&words(&format!("{run} --jobs 1")));
        await_run(&peer.home, 3);
        assert_eq!(runs(&peer.home).iter().filter(|run| run.1 == origin.child.id()).count(), 1);
        peer.home.write("go", "");
        origin.end().text();
    });
}

#[test]
fn a_cancel_or_the_death_of_its_origin_ends_a_job_on_a_peer() {
    with_peer(SLOW, "", |peer, run| {
        for (index, signal) in [Signal::SIGINT, Signal::SIGKILL].into_iter().enumerate() {
            let mut origin = peer.home.start(&words(run));
            let (script, runner) = await_run(&peer.home, index);
            assert_eq!(runner, peer.server.child.id());
            origin.signal(signal);
            origin.end();
            eventually("the script to end", || (!is_alive(script)).then_some(()));
        }
        // An edit cancels it too, while the origin and its session live on.
        let _origin = peer.home.start(&words(&format!("{run} --watch --grace 0")));
        let (script, _) = await_run(&peer.home, 2);
        peer.home.write("graph.toml", "cells.n.value = 1");
        eventually("the script to end", || (!is_alive(script)).then_some(()));
    });
}

#[test]
fn the_job_of_a_peer_that_is_killed_or_stopped_runs_here() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        with_peer(SLOW, "--drain-timeout 0", |peer, run| {
            let mut origin = peer.home.start(&words(&format!("{run} --print slow")));
            let (script, _) = await_run(&peer.home, 0);
            peer.server.signal(signal);
            peer.server.end();
            assert!(signal == Signal::SIGKILL || !is_alive(script));
            assert_eq!(await_run(&peer.home, 1).1, origin.child.id());
            peer.home.write("go", "");
            let ended = origin.end();
            assert_eq!((ended.status.code(), &*ended.stdout), (Some(0), &b"done\n"[..]));
            assert_eq!(warnings(&ended.stderr).len(), 1, "{}", ended.stderr);
        });
    }
}

#[test]
fn an_unauthorised_job_is_refused_and_runs_here() {
    let cases =
        [("--allow-jobs", "", "admin"), ("--set x=2", "--token-file admin", "--allow-jobs")];
    for (options, token, phrase) in cases {
        let Served { server: _server, home, entries } = serve(home("cells.x.value = 1"), options);
        home.write("own.toml", "transformers.t.shell = 'echo $PPID > RESULT'");
        let line = format!("graph run own.toml -q --print t --peer {} {token}", entries[1]);
        let mut origin = home.start(&words(&line));
        let ended = origin.end();
        assert_eq!(ended.stdout, format!("{}\n", origin.child.id()).as_bytes());
        assert_eq!(warnings(&ended.stderr).len(), 1, "{}", ended.stderr);
        assert_has(&ended.stderr, &[phrase]);
    }
}

#[test]
fn a_job_is_passed_on_but_never_comes_back() {
    let job = |n| format!("transformers.t{n}.shell = 'NOTE; HOLD; echo {n} > RESULT'\n");
    let home = home(&(0..4).map(job).collect::<String>());
    let servers = [("one", "two"), ("two", "one")].map(|(name, other)| {
        let mut server =
            home.start(&words(&format!("serve {name} --allow-jobs -j1 --peer {other}")));
        server.await_line("listening on ");
        server
    });
    // The origin's own places are taken last, so two jobs are refused by both servers.
    let mut origin = home.start(&words("graph run graph.toml -q -j3 --peer one"));
    await_run(&home, 3);
    let count =
        |process: &Running| runs(&home).iter().filter(|it| it.1 == process.child.id()).count();
    assert_eq!([&servers[0], &servers[1], &origin].map(count), [1, 1, 2]);
    home.write("go", "");
    origin.end().text();
    assert_eq!(runs(&home).len(), 4);
}

#[test]
fn a_peer_that_has_been_restarted_is_used_at_once() {
    let home = home(
        "cells.n.value = 0\ntransformers.t = { inputs = ['n'], shell = 'echo $PPID > RESULT' }",
    );
    let start = |line| {
        let mut server = home.start(&words(line));
        server.await_line("listening on ");
        server
    };
    let mut peer = start("serve peer --allow-jobs");
    let origin = start("serve db --graph graph.toml --peer peer");
    let client = connect(&home.address_of("db"), TOKEN);
    assert_eq!(text(&client, "t").trim(), peer.child.id().to_string());
    drop(peer);
    peer = start("serve peer --allow-jobs");
    client.set("n", 1).unwrap();
    assert_eq!(text(&client, "t").trim(), peer.child.id().to_string());
    assert_eq!(origin.stderr(), "");
}

#[test]
fn a_peer_is_reached_through_tls() {
    let home = home(QUICK);
    crate::tls::issue(&home, "ca", &["server", "client"]);
    let mut peer = home.start(&words(
        "serve tls://127.0.0.1:0 --allow-jobs --admin-token-file admin --tls-cert server.pem \
         --tls-key server.key --tls-client-ca ca.pem",
    ));
    let run = format!("{RUN} --peer {}", peer.await_line("listening on "));
    home.run(&words(&run)).fails(1, &["--peer-tls-ca"]);
    let tls = "--peer-tls-ca ca.pem --peer-tls-cert client.pem --peer-tls-key client.key";
    home.run(&words(&format!("{run} {tls}"))).text();
    assert_eq!(runs(&home)[0].1, peer.child.id());
}

#[test]
fn bytes_that_no_store_here_has_come_from_a_peer() {
    let (home, bytes) = (home("cells.data.file = 'data'"), noise(0, 1 << 20));
    home.write("data", &bytes);
    home.write("own.toml", format!("cells.copy.checksum = '{}'", Checksum::of(&bytes)));
    let peer = serve(home, "--allow-jobs");
    for (state, entry) in peer.entries.iter().enumerate() {
        let options = format!("--state {state} --peer {entry} --token-file admin");
        let line = format!("graph run own.toml -q --print copy {options}");
        assert!(peer.home.run(&words(&line)).bytes() == bytes);
    }
}

#[test]
fn a_peer_is_asked_for_a_result_even_if_it_has_no_room_to_run_the_job() {
    with_peer(QUICK, "--jobs 1", |Served { home, .. }, run| {
        home.run(&words(&format!("{run} --state first"))).text();
        let slow = fs::read_to_string(home.path().join("graph.toml")).unwrap();
        let hold = HOLD.replace("HOME", &home.path().display().to_string());
        home.write("slow.toml", slow.replace("echo done", &format!("{hold}; echo slow")));
        let _filler = home.start(&words(&run.replace("graph.toml", "slow.toml")));
        await_run(home, 1);
        let second = home.run(&words(&format!("{run} --state second --print quick")));
        assert_eq!((&*second.text(), runs(home).len()), ("done\n", 2));
    });
}

#[test]
fn a_peer_runs_equal_jobs_of_two_origins_once() {
    with_peer(SLOW, "--jobs 2", |peer, run| {
        let start = |state| peer.home.start(&words(&format!("{run} --state {state} --print slow")));
        let mut origins = ["one", "two"].map(start);
        await_run(&peer.home, 0);
        let observer = peer.client(&peer.entries[0], "observer");
        eventually("both origins to wait", || {
            let sessions = observer.sessions().unwrap();
            let waiting = sessions.iter().filter(|it| it.id != observer.session_id());
            (waiting.filter(|it| !it.requests.is_empty()).count() == 2).then_some(())
        });
        peer.home.write("go", "");
        origins.iter_mut().for_each(|origin| assert_eq!(origin.end().text(), "done\n"));
        assert_eq!(runs(&peer.home).len(), 1);
    });
}

#[test]
fn a_program_stays_executable_to_a_peer_and_back() {
    let graph = r#"
        transformers.tool.shell = "NOTE; echo 'echo made' > RESULT; chmod +x RESULT"
        transformers.use = { inputs = ["tool"], shell = "NOTE; ./tool > RESULT" }
    "#;
    with_peer(graph, "", |peer, run| {
        assert_eq!(peer.home.run(&words(&format!("{run} --print use"))).text(), "made\n");
        assert!(runs(&peer.home).iter().map(|run| run.1).eq([peer.server.child.id(); 2]));
    });
}

#[test]
fn a_peer_that_is_paused_does_not_hold_up_a_cancel() {
    with_peer(SLOW, "", |peer, run| {
        let mut origin = peer.home.start(&words(run));
        let (script, _) = await_run(&peer.home, 0);
        peer.server.signal(Signal::SIGSTOP);
        origin.signal(Signal::SIGINT);
        origin.end().fails(130, &["interrupted"]);
        peer.server.signal(Signal::SIGCONT);
        eventually("the script to end", || (!is_alive(script)).then_some(()));
    });
}

#[test]
fn a_job_whose_log_is_longer_than_a_message_runs_once() {
    let graph = "transformers.loud.shell = 'NOTE; seq 20000; echo done > RESULT'";
    with_peer(graph, "--max-message 16KiB", |peer, run| {
        assert_eq!(peer.home.run(&words(&format!("{run} --print loud"))).text(), "done\n");
        assert!(runs(&peer.home).iter().map(|run| run.1).eq([peer.server.child.id()]));
    });
}
