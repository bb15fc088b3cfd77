//! `ringport sessions` and `ringport shutdown`.

use ringport::Code;
use serde_json::json;

use crate::harness::*;

const AS_ADMIN: &str = "--token-file=admin";

#[test]
fn a_server_with_no_sessions_gives_a_heading_or_an_empty_array() {
    let served = Served::new(&[]);
    assert_eq!(served.home.run(&["sessions", "db", "--json"]).json(), json!([]));
    let served = Served::new(&[]);
    assert_eq!(served.home.run(&["sessions", "db"]).text().lines().count(), 1);
}

#[test]
fn a_session_is_shown_with_its_traffic_and_requests_and_its_label_escaped() {
    on_both_links(&[], |served, entry| {
        let label = "odd\n\x1b[2J\u{9b}\u{202e}é";
        let client = served.client(entry, label);
        client.call("echo", [0; 2048]).unwrap();
        let _calls = [(); 2].map(|()| client.submit("sleep", FOR_EVER).unwrap());
        served.await_state(Some(&client), "p2");

        let table = served.home.run(&["sessions", entry, AS_ADMIN]).text();
        let row = table.lines().find(|row| row.contains("odd")).unwrap();
        let (link, escaped) = (client.link().to_string(), r"odd\n\u{1b}[2J\u{9b}\u{202e}é");
        assert_has(row, &[escaped, &link, " p2 ", "2.00 KiB", "2 x sleep (processing)"]);

        let text = served.home.run(&["sessions", entry, AS_ADMIN, "--json"]).text();
        assert!(!text.contains(['\x1b', '\u{9b}', '\u{202e}']), "{text:?}");
        let session = &serde_json::from_str::<serde_json::Value>(&text).unwrap()[0];
        assert_eq!(session["id"], client.session_id());
        assert_eq!([&session["label"], &session["link"], &session["state"]], [label, &link, "p2"]);
        assert_eq!(session["traffic"]["requests"], 3);
        assert_eq!(session["requests"][1]["service"], "sleep");
    });
}

#[test]
fn the_ordinary_token_makes_no_admin() {
    let Served { home, entries: [_, tcp], server: _server } = Served::new(&[]);
    home.run(&["sessions", &tcp]).fails(1, &["admin token with --token-file", "[DENIED]"]);
    home.run(&["shutdown", &tcp, "1"]).fails(1, &["admin token with --token-file", "[DENIED]"]);
}

#[test]
fn shutdown_lets_a_request_run_and_force_cancels_it() {
    on_both_links(&[], |served, entry| {
        let (client, bystander) = (served.client(entry, "target"), served.client(entry, "other"));
        let call = client.request("sleep").timeout(PATIENCE).submit(FOR_EVER).unwrap();
        let id = served.await_state(Some(&client), "p1").id.to_string();

        assert_has(&served.home.run(&["shutdown", entry, &id, AS_ADMIN]).text(), &["gracefully"]);
        assert!(!served.await_state(Some(&client), "c1").requests[0].cancelled);
        assert_eq!(client.call("echo", "").unwrap_err().code(), Code::SessionClosed);

        let forced = served.home.run(&["shutdown", entry, &id, "--force", AS_ADMIN]);
        assert_has(&forced.text(), &["by force"]);
        assert_eq!(call.wait().unwrap_err().code(), Code::Cancelled);
        assert_eq!(bystander.call("echo", "fine").unwrap(), "fine");
    });
}

#[test]
fn shutdown_of_an_unknown_session_fails_even_if_the_id_is_its_own() {
    on_both_links(&[], |served, entry| {
        let next = served.client(entry, "last").session_id() + 1;
        for id in [next, 999] {
            let ended = served.home.run(&["shutdown", entry, &id.to_string(), AS_ADMIN]);
            ended.fails(1, &[&format!("no session {id}"), "ringport sessions"]);
        }
    });
}
