//! Logging in.

use std::fs;
use std::net::TcpListener;

use super::node::{PASSWORD, authority};
use super::*;
use crate::groups::backend::ringport;

on_rabbitmq!(
    amqps_works_with_a_ca_file_and_a_password_file,
    a_failed_start_gives_one_line_without_the_password,
    a_message_past_rabbitmqs_limit_fails_at_the_sender,
);

fn file(name: &str, text: &str) -> String {
    let path = folder().join(name);
    fs::write(&path, text).unwrap();
    path.display().to_string()
}

fn amqps_works_with_a_ca_file_and_a_password_file() {
    let (node, password) = (Node::shared(), file("password", &format!("{PASSWORD}\r\n")));
    let flags = ["--groups-tls-ca", &node.authority(), "--groups-password-file", &password];
    let (secure, plain) = (machine(&node.tls_url(), &flags), machine(&node.url(), &[]));
    secure.client().send("jobs", "sealed").unwrap();
    assert_eq!(next(&plain.client(), "jobs"), "sealed");
}

fn a_failed_start_gives_one_line_without_the_password() {
    let node = Node::shared();
    let (url, tls_url, stranger) = (node.url(), node.tls_url(), file("ca", &authority().pem()));
    let vacant = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let _first = machine(&url, &[]);
    let cases: [(&[&str], &str, &str); 10] = [
        (&[&format!("amqp://tester:{PASSWORD}@{vacant}")], "", "Connection refused"),
        (&[&url.replace(PASSWORD, "s3cret-but-wrong")], "", "Login was refused"),
        (&[&url], "s3cret-of-the-variable", "Login was refused"),
        (&[&format!("{url}/nowhere")], "", "vhost nowhere not found"),
        (&[&url.replace(PASSWORD, "s3cret/with-a-slash")], "", "percent-encoded"),
        (&[&url.replace("amqp", "http")], "", "must be like amqp://"),
        (&[&url, "--groups-prefix", "a b"], "", "the prefix must"),
        (&[&url, "--groups-prefix", &prefix(), "--groups-linger=5s"], "", "same --groups-linger"),
        (&[&tls_url], PASSWORD, "needs the certificate of a CA"),
        (&[&tls_url, "--groups-tls-ca", &stranger], PASSWORD, "invalid peer certificate"),
    ];
    for (flags, password, words) in cases {
        let mut command = ringport(&["serve", "--no-board", "-vv", "--groups"]);
        // The system's authorities have the node's among them, and must not count.
        command.args(flags).env("SSL_CERT_FILE", node.authority());
        let output = command.env("RINGPORT_GROUPS_PASSWORD", password).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && output.stdout.is_empty(), "{said}");
        assert!(said.lines().count() == 1 && said.contains(words), "{said}");
        assert!(!said.contains("s3cret"), "{said}");
        assert_eq!(said.contains("the password"), words == "Login was refused", "{said}");
    }
}

fn a_message_past_rabbitmqs_limit_fails_at_the_sender() {
    let machine = machine(&Node::shared().url(), &[]);
    let client = machine.client();
    assert_fails(client.send("jobs", vec![0; 17 << 20]), Code::TooLarge, "RabbitMQ says");
    client.with_expiry(Duration::MAX).send("jobs", "small").unwrap();
    assert_eq!(next(&client, "jobs"), "small");
}
