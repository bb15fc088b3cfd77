//! Everything that this process logs, and its panics.

use std::io::{self, Write};
use std::sync::Mutex;
use std::{mem, panic, process};

use crate::await_eq;

static TEXT: Mutex<Vec<u8>> = Mutex::new(Vec::new());

pub struct Log;

impl Log {
    /// Starts to record, at every level. From now on a panic on any thread fails the test, even
    /// one that the server would catch.
    pub fn capture() -> Self {
        tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(|| Self).init();
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            report(panic);
            process::exit(1);
        }));
        Self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&TEXT.lock().unwrap()).into_owned()
    }

    /// Waits until `words` have been logged, and then forgets all so far.
    #[track_caller]
    pub fn expect(&self, words: &str) {
        let look = || Some(self.text()).filter(|text| !text.contains(words));
        await_eq(|| look().unwrap_or_else(|| words.into()), words);
        mem::take(&mut *TEXT.lock().unwrap());
    }
}

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
