//! What the tests share.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringport::graph::{Checksum, Graph, Reason, Status, Transformer, Type, Value};
use ringport::{Error, Result};

/// Only a test that fails waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn double() -> Transformer {
    Transformer::named("double", "1", |pins| Ok((2 * pins.get::<i64>("n")?).into()))
}

/// Hands on `n`, and fails if it is negative.
pub(crate) fn natural() -> Transformer {
    Transformer::named("natural", "1", |pins| match pins.get::<i64>("n")? {
        ..0 => Err(Error::failed("it is negative")),
        n => Ok(n.into()),
    })
}

pub(crate) fn typed(kind: Type, text: &str) -> Value {
    Value::text(text).convert(kind).unwrap()
}

/// Holds code back until the test lets it go on.
pub(crate) struct Gate {
    arrivals: Receiver<()>,
    passes: Sender<()>,
}

impl Gate {
    /// The gate, and what the code calls to wait at it.
    pub(crate) fn new() -> (Self, impl Fn() + Clone + Send + Sync + 'static) {
        let ((arrive, arrivals), (passes, pass)) = (channel(), channel());
        let pass = Arc::new(Mutex::new(pass));
        let wait = move || {
            let _ = arrive.send(());
            let _ = pass.lock().unwrap().recv_timeout(PATIENCE);
        };
        (Self { arrivals, passes }, wait)
    }

    /// With a transformer that waits at it, and then hands on `n`.
    pub(crate) fn transformer() -> (Self, Transformer) {
        let (gate, wait) = Self::new();
        let slow = Transformer::function(move |pins| {
            wait();
            pins.value("n")
        });
        (gate, slow)
    }

    pub(crate) fn await_arrival(&self) {
        self.arrivals.recv_timeout(PATIENCE).unwrap();
    }

    /// Lets one through. Dropping the gate lets all through.
    pub(crate) fn pass(&self) {
        self.passes.send(()).unwrap();
    }
}

/// The cells that make `cell` void once the graph has settled.
pub(crate) fn causes(graph: &Graph, cell: &str) -> Vec<(String, Reason)> {
    graph.settle_timeout(PATIENCE).unwrap();
    match graph.status(cell).unwrap() {
        Status::Void(causes) => causes.into_iter().map(|it| (it.cell, it.reason)).collect(),
        status => panic!("`{cell}` is {status:?}"),
    }
}

#[track_caller]
pub(crate) fn assert_refused<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let error = result.unwrap_err();
    assert!(error.message().contains(words), "{error}");
}

#[track_caller]
pub(crate) fn until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the condition never held");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub(crate) fn buffer_file(folder: &Path, checksum: Checksum) -> PathBuf {
    folder.join(format!("buffers/{checksum:.2}/{checksum}"))
}

/// The files in `buffers` or `results`.
pub(crate) fn stored(folder: &Path, part: &str) -> Vec<PathBuf> {
    let list = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    list(folder.join(part)).flat_map(|shard| list(shard.path())).map(|it| it.path()).collect()
}
