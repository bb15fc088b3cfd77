//! An admin who sends any orders to a served graph. The graph has no script and takes no jobs, so
//! no input can run a command.

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use ringport::graph::{Cell, Graph, Host, SERVICE, Transformer, Type};
use ringport::{Code, Server};
use ringport_fuzz::{Input, Live, examples};

/// Some orders wait for ever, as a watch does.
const PATIENCE: Duration = Duration::from_millis(5);

static ORDERS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let mut orders = examples(include_str!("../../spec/golden/graph.hex"));
    // The examples have a made-up checksum, and their one buffer is `3`.
    let real = ringport::graph::Checksum::of(b"3");
    for order in &mut orders {
        while let Some(at) = order.windows(32).position(|it| it == [0xaa; 32]) {
            order[at..at + 32].copy_from_slice(real.as_bytes());
        }
    }
    orders
});
static GRAPH: LazyLock<Graph> = LazyLock::new(|| {
    let graph = Graph::new();
    for (name, kind) in [("n", Type::Int), ("m", Type::Json), ("k", Type::Deep), ("o", Type::Yaml)]
    {
        graph.add(name, Cell::new(kind)).unwrap();
    }
    let copy = Transformer::function(|pins| pins.value("n"));
    graph.add("l", copy.input("n", "n")).unwrap();
    graph
});
static LIVE: LazyLock<Live> =
    LazyLock::new(|| Live::start(Server::builder().service(SERVICE, Host::new(&GRAPH).handler())));

fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    while !input.0.is_empty() {
        if let Err(error) = LIVE.client.call_timeout(SERVICE, input.message(&ORDERS), PATIENCE) {
            assert!(!matches!(error.code(), Code::SessionClosed | Code::ConnectionLost), "{error}");
        }
    }
    GRAPH.settle();
});
