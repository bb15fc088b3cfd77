//! Processes that share nothing but a Redis, which is private to the test.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::*;

const PASSWORD: &str = "s3cret-of-the-tests";
/// `long` takes three pieces.
const GRAPH: &str = r#"
    transformers.long.shell = "NOTE; seq 400000 > RESULT"
    transformers.folder.shell = "NOTE; mkdir RESULT; echo member > RESULT/x"
    transformers.last = { inputs = ["long"], shell = "NOTE; tail -1 long > RESULT" }
"#;

struct Redis {
    home: Home,
    port: String,
    process: Option<Running>,
    machines: AtomicU32,
}

impl Redis {
    fn start(graph: &str) -> Option<Self> {
        if Command::new("redis-server").arg("--version").output().is_err() {
            assert!(std::env::var_os("CI").is_none(), "run scripts/install-tools redis-server");
            eprintln!("SKIPPED: there is no redis-server");
            return None;
        }
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let (home, port) = (home(graph), port.to_string());
        home.write("password", format!("{PASSWORD}\r\n"));
        let mut command = home.program("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port, "--save", "", "--logfile", "log"]);
        let process = Some(Running::start(command.args(["--requirepass", PASSWORD])));
        let log = || fs::read_to_string(home.path().join("log")).ok();
        eventually("Redis", || log().filter(|log| log.contains("Ready to accept")));
        Some(Self { home, port, process, machines: 0.into() })
    }

    fn ask(&self, line: &str) -> String {
        let mut command = self.home.program("redis-cli");
        command.env("REDISCLI_AUTH", PASSWORD).args(["-h", "127.0.0.1", "-p", &self.port]);
        Running::start(command.args(words(line))).end().text()
    }

    /// A run with a state folder of its own, and how many scripts it ran.
    fn run(&self, options: &str) -> (Ended, usize) {
        let (state, before) = (self.machines.fetch_add(1, Relaxed), runs(&self.home).len());
        let cache = format!("--cache redis://:wrong-word@127.0.0.1:{}", self.port);
        let line = format!("graph run graph.toml -q --state state-{state} {cache} {options}");
        let ended = self.home.run(&words(&line));
        assert!(!ended.stderr.contains(PASSWORD) && !ended.stderr.contains("wrong-word"));
        (ended, runs(&self.home).len() - before)
    }

    /// Checks the result, and returns the log and how many scripts ran.
    #[track_caller]
    fn compute(&self, options: &str) -> (String, usize) {
        let (ended, ran) =
            self.run(&format!("--print long --print folder.x --print last {options}"));
        let lines: String = (1..=400_000).map(|number| format!("{number}\n")).collect();
        let is_right = ended.stdout == format!("{lines}member\n400000\n").as_bytes();
        assert!(ended.status.success() && is_right, "{}", ended.stderr);
        (ended.stderr, ran)
    }
}

const LOG_IN: &str = "--cache-password-file password";

#[track_caller]
fn assert_warns_once((log, ran): (String, usize), phrase: &str, expected: usize) {
    assert_eq!((warnings(&log).len(), ran), (1, expected), "{log}");
    assert_has(&log, &[phrase]);
}

#[test]
fn a_second_machine_runs_no_job() {
    let Some(redis) = Redis::start(GRAPH) else { return };
    assert_eq!(redis.compute(LOG_IN), (String::new(), 3));
    assert_eq!(redis.ask("KEYS ringport:graph:1:buffer:*:2").lines().count(), 1);
    assert_eq!(redis.compute(LOG_IN), (String::new(), 0));

    let line = format!("serve db --graph graph.toml --cache redis://127.0.0.1:{}", redis.port);
    let mut command = redis.home.command(&words(&line));
    let mut server = Running::start(command.env("RINGPORT_CACHE_PASSWORD", PASSWORD));
    server.await_line("listening on ");
    assert_eq!(redis.home.run(&words("graph get db last")).text(), "400000\n");
    assert_eq!(runs(&redis.home).len(), 3);
}

#[test]
fn a_failure_is_shared_with_its_log_and_so_is_its_repair() {
    let graph = "transformers.t.shell = 'NOTE; echo looking; cat HOME/go > RESULT'";
    let Some(redis) = Redis::start(graph) else { return };
    for expected in [1, 0] {
        let (ended, ran) = redis.run(LOG_IN);
        assert_eq!((ended.status.code(), ran), (Some(1), expected));
        assert_has(&ended.stderr, &["| looking"]);
    }
    redis.home.write("go", "found");
    for (options, expected) in [("--retry", 1), ("", 0)] {
        let (ended, ran) = redis.run(&format!("{LOG_IN} --print t {options}"));
        assert_eq!((&*ended.text(), ran), ("found", expected));
    }
}

#[test]
fn what_is_damaged_or_evicted_is_computed_again_and_put_back() {
    let Some(redis) = Redis::start(GRAPH) else { return };
    redis.compute(LOG_IN);
    let piece = redis.ask("KEYS ringport:graph:1:buffer:*:1");
    redis.ask(&format!("SETRANGE {piece} 100 x"));
    assert_warns_once(redis.compute(LOG_IN), "damaged", 1);
    redis.ask(&format!("DEL {}", redis.ask("KEYS ringport:graph:1:buffer:*")));
    assert_warns_once(redis.compute(LOG_IN), "evicted", 3);
    for key in redis.ask("KEYS ringport:graph:1:result:*").lines() {
        redis.ask(&format!("SETRANGE {key} 80 x"));
    }
    assert_warns_once(redis.compute(LOG_IN), "damaged", 3);
    assert_eq!(redis.compute(LOG_IN).1, 0);
}

#[test]
fn work_goes_on_with_one_warning_when_redis_refuses_is_full_or_is_down() {
    let Some(mut redis) = Redis::start(GRAPH) else { return };
    assert_warns_once(redis.compute(""), "password", 3);
    redis.ask("CONFIG SET maxmemory 1");
    assert_warns_once(redis.compute(LOG_IN), "maxmemory", 3);
    redis.process = None;
    assert_warns_once(redis.compute(LOG_IN), "refused", 3);
}

/// Passes connections on to `port`, and returns its own. When `failovers` grows, the connections
/// from before stay open and carry nothing, as those to a machine that is gone.
fn forward(port: &str, failovers: &Arc<AtomicU32>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own = listener.local_addr().unwrap().port();
    let (target, failovers) = (format!("127.0.0.1:{port}"), Arc::clone(failovers));
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let (far, born) = (TcpStream::connect(&target).unwrap(), failovers.load(Relaxed));
            for ends in [[&near, &far], [&far, &near]] {
                let [mut from, mut to] = ends.map(|end| end.try_clone().unwrap());
                let (failovers, mut bytes) = (Arc::clone(&failovers), [0; 4096]);
                thread::spawn(move || {
                    while let Ok(len @ 1..) = from.read(&mut bytes) {
                        if failovers.load(Relaxed) == born {
                            let _ = to.write_all(&bytes[..len]);
                        }
                    }
                });
            }
        }
    });
    own
}

#[test]
fn connections_that_went_silent_while_idle_cost_no_result() {
    let job = |n| {
        format!("transformers.t{n} = {{ inputs = ['n'], shell = 'NOTE; echo {n} > RESULT' }}\n")
    };
    let graph = (0..4).map(job).collect::<String>() + "cells.n.value = 0";
    let Some(redis) = Redis::start(&graph) else { return };
    assert_eq!(redis.run(&format!("{LOG_IN} --set n=1")).1, 4);
    let failovers = Arc::default();
    let cache = format!("--cache redis://127.0.0.1:{} {LOG_IN}", forward(&redis.port, &failovers));
    let mut server = redis.home.start(&words(&format!("serve db --graph graph.toml -j4 {cache}")));
    server.await_line("listening on ");
    let client = connect(&redis.home.address_of("db"), TOKEN);
    client.settle().unwrap();
    assert_eq!(runs(&redis.home).len(), 8);

    failovers.fetch_add(1, Relaxed);
    client.set("n", 1).and_then(|()| client.settle()).unwrap();
    assert_eq!((runs(&redis.home).len(), &*server.stderr()), (8, ""));
}

#[test]
fn a_mistaken_url_is_not_quoted() {
    let ended = home(GRAPH).run(&words("graph run graph.toml --cache redsi://:secret@127.0.0.1"));
    ended.fails(1, &["redis://HOST"]);
    assert!(!ended.stderr.contains("secret"));
}
