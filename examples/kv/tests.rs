use ringport::{Client, Code, Server};

use crate::service;
use crate::store::Store;

const FRUIT: &str = "pear green\n\napple\tred and round\ncafé crème\tbrown\napple green\nfig\n";

fn connect(file: &[u8]) -> (Server, Client) {
    let server = service::server(Store::parse(file).unwrap());
    let server = server.no_auth(true).listen("tcp://127.0.0.1:0").unwrap();
    let client = Client::connect(server.address()).unwrap();
    (server, client)
}

fn scan(client: &Client, from: &str, to: Option<&str>, limit: usize) -> String {
    let mut output = Vec::new();
    service::scan(client, &(from.into(), to.map(Into::into)), limit, &mut output).unwrap();
    String::from_utf8(output).unwrap()
}

#[test]
fn gets_and_scans_find_every_line_in_order() {
    let (_server, client) = connect(FRUIT.as_bytes());
    assert_eq!(service::get(&client, "apple").unwrap(), ["red and round", "green"]);
    assert_eq!(service::get(&client, "kiwi").unwrap_err().code(), Code::NotFound);
    assert_eq!(scan(&client, "b", Some("pear"), 9), "café crème\tbrown\nfig\t\n");
    assert_eq!(scan(&client, "z", Some("a"), 9), "");
}

#[test]
fn a_limit_cancels_a_long_scan() {
    let file: String = (0..100_000).map(|number| format!("{number:06} x\n")).collect();
    let (server, client) = connect(file.as_bytes());
    assert_eq!(scan(&client, "", None, 2), "000000\tx\n000001\tx\n");
    assert_eq!(server.sessions()[0].traffic.errors, 1, "the scan ran to its end");
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let windows = format!("\u{feff}{}", FRUIT.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let everything = |file: &[u8]| scan(&connect(file).1, "", None, 9);
    assert_eq!(everything(windows.as_bytes()), everything(FRUIT.as_bytes()));
    assert_eq!(everything(&utf16), everything(FRUIT.as_bytes()));
}

#[test]
fn a_legacy_code_page_is_refused_with_its_line() {
    assert!(Store::parse(b"a 1\ncaf\xe9 2\n").is_err_and(|cause| cause.starts_with("line 2 ")));
}
