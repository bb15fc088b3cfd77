//! The diagnostic services, which every server of the command has.

use std::io::Write;
use std::time::Duration;

use ringport_common::text::truncate;
use ringport_endpoint::{Request, Responder, ServerBuilder};
use ringport_wire::{Code, Error};

/// The start of the line that a server prints when it is ready. Its address follows.
pub(crate) const READY: &str = "listening on ";

pub(crate) const ECHO: &str = "echo";
/// Only the server that `demo` and `bench` start has this one.
pub(crate) const ASYNC_ECHO: &str = "async_echo";
pub(crate) const SLEEP: &str = "sleep";
pub(crate) const COUNT: &str = "count";

/// Bytes that `count` may pad a line to. Each request holds one line in memory.
const MAX_LINE: u64 = 64 << 10;
/// Bytes of a bad body that its error quotes.
const MAX_QUOTE: usize = 40;

pub(crate) fn add(builder: ServerBuilder) -> ServerBuilder {
    builder.service(ECHO, echo).pooled_service(SLEEP, sleep).service(COUNT, count)
}

pub(crate) fn echo(request: Request, responder: Responder) {
    request.blobs().iter().cloned().fold(responder, Responder::attach).body(request.body());
}

fn sleep(request: Request, responder: Responder) {
    let Some(&[milliseconds]) = numbers(request.body()).as_deref() else {
        return responder.error(invalid(&request, "a whole number of milliseconds, such as 250"));
    };
    match responder.signals().wait_cancelled(Duration::from_millis(milliseconds)) {
        Ok(false) => responder.body([]),
        Ok(true) => responder.error(Error::cancelled()),
        Err(error) => responder.error(error),
    }
}

/// Takes `N`, or `N SIZE` for lines that are padded in front to `SIZE` bytes.
fn count(request: Request, responder: Responder) {
    let (last, size) = match numbers(request.body()).as_deref() {
        Some(&[last]) => (last, 0),
        Some(&[last, size @ ..=MAX_LINE]) => (last, size as usize),
        Some(&[_, _]) => {
            let wanted = format!("a line size of at most {MAX_LINE} after the number of lines");
            return responder.error(invalid(&request, &wanted));
        }
        _ => return responder.error(invalid(&request, "a whole number of lines, such as 10")),
    };
    let (records, mut line, mut digits) = (responder.open(), vec![b' '; size], Vec::new());
    let outcome = (1..=last).try_for_each(|number| {
        digits.clear();
        writeln!(digits, "{number}").map_err(Error::failed)?;
        // Numbers only get longer, so each covers the one before.
        line.truncate(size.saturating_sub(digits.len()));
        line.extend_from_slice(&digits);
        records.write(&line)
    });
    records.answer(outcome.map(|()| []));
}

/// The numbers in a body. It stops at three, which is more than any service takes.
fn numbers(body: &[u8]) -> Option<Vec<u64>> {
    let words = str::from_utf8(body).ok()?.split_ascii_whitespace();
    words.take(3).map(|word| word.parse().ok()).collect()
}

fn invalid(request: &Request, wanted: &str) -> Error {
    let body = request.body();
    let start = String::from_utf8_lossy(&body[..body.len().min(2 * MAX_QUOTE)]);
    let found = match truncate(&start, MAX_QUOTE) {
        "" => "an empty body".into(),
        whole if whole == start => format!("`{whole}`"),
        part => format!("`{part}`..."),
    };
    Error::new(Code::Invalid, format!("`{}` got {found}; send {wanted}", request.service()))
}
