//! How a process and its parent keep in step.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// One end of a private connection between a process and its parent.
#[derive(Debug)]
pub struct Line {
    input: Mutex<BufReader<UnixStream>>,
    output: UnixStream,
}

impl Line {
    pub(crate) fn new(output: UnixStream) -> Self {
        Self { input: Mutex::new(BufReader::new(output.try_clone().unwrap())), output }
    }

    /// Sends a value, without waiting for the other side to take it.
    #[track_caller]
    pub fn send(&self, value: impl Serialize) {
        let text = serde_json::to_string(&value).unwrap() + "\n";
        (&self.output).write_all(text.as_bytes()).expect("the other process has ended");
    }

    /// Waits for the other side's next value.
    #[track_caller]
    pub fn receive<T: DeserializeOwned>(&self) -> T {
        self.try_receive().expect("the other process has ended")
    }

    /// Like [`Line::receive`], or `None` if the other side ends first.
    pub fn try_receive<T: DeserializeOwned>(&self) -> Option<T> {
        let mut text = String::new();
        self.input.lock().unwrap().read_line(&mut text).ok().filter(|&len| len > 0)?;
        Some(serde_json::from_str(&text).expect("the two sides are out of step"))
    }

    /// Waits until the other side has come to the step of the same name.
    #[track_caller]
    pub fn meet(&self, step: &str) {
        self.send(step);
        assert_eq!(self.receive::<String>(), step, "the two sides are out of step");
    }

    /// Does nothing more until this process is killed.
    pub fn stay(&self) -> ! {
        let value = self.try_receive::<serde_json::Value>();
        panic!("expected to be killed, and got {value:?}");
    }
}
