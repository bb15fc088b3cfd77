//! `ringport bench`. Its figures must be consistent; how good they are is not tested.

use nix::sys::signal::Signal;
use ringport::Server;
use serde_json::Value;

use crate::harness::*;

const BRIEFLY: &str = "--duration=100ms";

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

#[test]
fn with_no_address_it_measures_both_links_of_its_own_server() {
    let home = Home::new();
    let report = home.run(&["bench", BRIEFLY, "--json"]).json();
    let links = list(&report["links"]);
    assert_eq!(links.iter().map(|link| &link["link"]).collect::<Vec<_>>(), ["shm", "tcp"]);
    for link in links {
        assert_eq!(
            ["round_trips", "async_round_trips", "pipelined", "streams"]
                .map(|k| list(&link[k]).len()),
            [5, 1, 1, 2]
        );
        for trip in list(&link["round_trips"]).iter().chain(list(&link["async_round_trips"])) {
            let quantiles = ["p50_ns", "p99_ns", "p999_ns"].map(|key| trip[key].as_u64().unwrap());
            assert!(quantiles[0] > 0 && quantiles.is_sorted(), "{trip}");
            let buckets = list(&trip["histogram"]).iter().map(|b| b["calls"].as_u64().unwrap());
            assert_eq!(trip["calls"], buckets.sum::<u64>());
        }
        assert!(link["pipelined"][0]["calls_per_second"].as_f64().unwrap() > 0.0);
        assert!(link["streams"][1]["bytes_per_second"].as_f64().unwrap() > 0.0);
    }
    assert!(home.is_empty());
}

#[test]
fn with_an_address_it_measures_each_entry_that_works() {
    let Served { home, entries: [_, tcp], server: _server } = Served::new(&[]);
    let text = home.run(&["bench", BRIEFLY, &format!("absent,db,{tcp}")]).text();
    let (shm, tcp) = text.split_once(&format!("tcp at {tcp}")).unwrap();
    assert_has(shm, &["Skipped: cannot connect to `absent`", "shared memory (shm) at db"]);
    for part in [shm, tcp] {
        assert_has(part, &["p99.9", "1 MiB echo", "32 calls in flight", "64 KiB records", "####"]);
    }
}

#[test]
fn it_needs_a_server_with_the_diagnostic_services() {
    let home = Home::new();
    home.run(&["bench", "one,two"]).fails(1, &["`one`", "`two`", "ringport serve"]);
    let _bare = Server::builder().listen(&home.address_of("bare")).unwrap();
    home.run(&["bench", "bare"]).fails(1, &["no service `echo`", "ringport serve"]);
}

#[test]
fn ctrl_c_ends_a_long_run_and_leaves_nothing() {
    let home = Home::new();
    let mut bench = home.start(&["bench", "--duration=10h"]);
    eventually("the server's folder", || (!home.is_empty()).then_some(()));
    bench.signal(Signal::SIGINT);
    bench.end().fails(130, &["interrupted"]);
    assert!(home.is_empty());
}
