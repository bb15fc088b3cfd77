//! Sends ringport's warnings and errors to Python's `logging`.

use std::io::{self, Write};
use std::sync::Once;

use pyo3::prelude::*;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use crate::interpreter;

/// Not done on import, because the `ringport` command has a log of its own.
pub(crate) fn forward_to_python() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let plain = tracing_subscriber::fmt().without_time().with_level(false).with_target(false);
        // Another crate of the same build may have turned colours on.
        let plain = plain.with_ansi(false);
        let _ = plain.with_max_level(Level::WARN).with_writer(Logger("warning")).try_init();
    });
}

/// Passes each line to the logger's method of this name.
struct Logger(&'static str);

impl MakeWriter<'_> for Logger {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self(self.0)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        Self(if *event.level() == Level::ERROR { "error" } else { self.0 })
    }
}

impl Write for Logger {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        interpreter::with_gil(|py| {
            let get_logger = py.import("logging").and_then(|it| it.getattr("getLogger")).ok()?;
            let log = interpreter::call(&get_logger, ("ringport",)).ok()?.getattr(self.0).ok()?;
            interpreter::call(&log, (String::from_utf8_lossy(line).trim(),)).ok().map(drop)
        });
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
