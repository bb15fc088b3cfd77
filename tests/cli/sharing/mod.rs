//! A graph that is served, and graphs that share their work.

mod clients;
mod commands;
mod export;
mod journal;
mod peers;
mod redis;
mod workers;

use std::fs;
use std::path::Path;

use ringport::graph::Client;
use ringport::{Code, Result, Token};

use crate::harness::*;

/// In a graph file, `NOTE` makes a script add its own and its parent's pid to the file `runs`.
const NOTE: &str = "echo $$ $PPID >> HOME/runs";
/// `HOLD` makes it wait for the file `go`, or for the end of the test.
const HOLD: &str = "while [ -d HOME ] && [ ! -e HOME/go ]; do sleep 0.02; done";

/// A home with `graph` in the file `graph.toml`, and the admin token in `admin`.
fn home(graph: &str) -> Home {
    let home = Home::new();
    let graph = graph.replace("NOTE", NOTE).replace("HOLD", HOLD);
    home.write("graph.toml", graph.replace("HOME", &home.path().display().to_string()));
    home.write("admin", ADMIN_TOKEN);
    home
}

fn serve(home: Home, options: &str) -> Served {
    Served::in_home(home, &words(&format!("--graph graph.toml {options}")))
}

/// Kills the server, and starts another after `meanwhile`.
fn restart(Served { server, home, .. }: Served, meanwhile: impl FnOnce(&Home)) -> Served {
    drop(server);
    meanwhile(&home);
    serve(home, "")
}

/// Runs `test` with a new server for each link, and that link's entry.
fn on_both_links(graph: &str, test: impl Fn(&Served, &str)) {
    for link in 0..2 {
        let served = serve(home(graph), "--jobs 4");
        println!("on {}", served.entries[link]);
        test(&served, &served.entries[link]);
    }
}

fn connect(entry: &str, token: &str) -> Client {
    let session = ringport::Client::builder().token(Token::new(token).unwrap()).connect(entry);
    Client::new(session.unwrap()).unwrap()
}

fn admin(served: &Served) -> Client {
    connect(&served.entries[0], TOKEN)
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

#[track_caller]
fn text(client: &Client, link: &str) -> String {
    client.get_timeout(link, PATIENCE).unwrap().as_str().unwrap().into()
}

#[track_caller]
fn assert_fails<T>(outcome: Result<T>, code: Code, phrase: &str) {
    let error = outcome.map(drop).expect_err("this should have failed");
    assert!(error.code() == code && error.message().contains(phrase), "got {error:?}");
}

/// The pids of each script that has said `NOTE`, and of the process that ran it.
fn runs(home: &Home) -> Vec<(u32, u32)> {
    let text = fs::read_to_string(home.path().join("runs")).unwrap_or_default();
    let pids = text.lines().filter_map(|line| line.split_once(' '));
    pids.map(|(script, runner)| (script.parse().unwrap(), runner.parse().unwrap())).collect()
}

#[track_caller]
fn await_run(home: &Home, index: usize) -> (u32, u32) {
    eventually("a script to start", || runs(home).get(index).copied())
}

fn is_alive(pid: u32) -> bool {
    Path::new(&format!("/proc/{pid}")).exists()
}

fn warnings(log: &str) -> Vec<&str> {
    log.lines().filter(|line| line.contains("WARN")).collect()
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
