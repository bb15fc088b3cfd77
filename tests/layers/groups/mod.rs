//! Queues and groups. The broker is a `ringport serve` of each test's own.
//!
//! `behaviour` is what every backend must do. The other modules are about the embedded one.

mod backend;
mod behaviour;
mod bursts;
mod command;
mod crowds;
mod faults;
mod limits;
mod outages;
mod rabbitmq;
mod receivers;

use std::time::Duration;

use ringport::Code;
use ringport::groups::{Client, ClientBuilder, Message};

use self::backend::Backend;
use crate::support::*;

/// An expiry that a test waits for.
const SOON: Duration = Duration::from_millis(100);

/// Makes a test of each `fn name(backend: &mut Backend)` for each backend.
macro_rules! on_every_backend {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::groups::backend_test!($name, shm);
            $crate::groups::backend_test!($name, tcp);
            $crate::groups::rabbitmq::rabbitmq_test!(super::$name(&mut $crate::groups::Backend::rabbitmq()));
        })+
    };
}

/// `Backend::$backend` starts the backend, or gives `None` if the test is to be skipped.
macro_rules! backend_test {
    ($name:ident, $backend:ident) => {
        #[test]
        fn $backend() {
            let path = concat!(module_path!(), "::", stringify!($backend));
            $crate::support::supervise(path, |(), _| {
                Option::from($crate::groups::Backend::$backend()).iter_mut().for_each(super::$name)
            });
        }
    };
}

use {backend_test, on_every_backend};

/// A client's options, with the token.
fn options() -> ClientBuilder {
    Client::builder().session(builder()).reconnect_timeout(PATIENCE)
}

#[track_caller]
fn join(address: &str) -> Client {
    options().connect(address).unwrap()
}

fn text(message: &Message) -> &str {
    str::from_utf8(message.body()).unwrap()
}

/// The text of the next message, which must come.
#[track_caller]
fn next(client: &Client, queue: &str) -> String {
    text(&client.receive_timeout(&[queue], PATIENCE).unwrap()).into()
}

#[track_caller]
fn assert_empty(client: &Client, queue: &str) {
    assert_eq!(code(client.try_receive(&[queue])), Code::WouldBlock);
}

/// A new queue of each kind, for `client` to receive from.
fn each_kind(client: &Client) -> [String; 3] {
    ["jobs".into(), client.new_queue("reply?").unwrap(), client.new_queue("socket!").unwrap()]
}

fn depth(client: &Client, queue: &str) -> u64 {
    client.list().unwrap().queues.iter().find(|it| it.name == queue).map_or(0, |it| it.depth)
}

fn members(client: &Client, group: &str) -> u64 {
    client.list().unwrap().groups.iter().find(|it| it.name == group).map_or(0, |it| it.members)
}
