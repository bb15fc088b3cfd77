//! What a job's code sees of the graph: its inputs, its log, and whether it is cancelled.

mod cancel;
mod fetch;
mod log;

use std::fmt;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use ringport_common::sync::lock;
use ringport_wire::{Code, Error, Result};
use serde::de::DeserializeOwned;

pub(crate) use self::cancel::Cancel;
pub(crate) use self::fetch::{Fetcher, Operand, Storage};
pub(crate) use self::log::JobLog;
use crate::data::{FullContent, Manifest, Value};

/// The inputs of a transformer, a reactor or a macro, for one run of its code.
///
/// JSON and YAML come without their layout and comments, since those must not affect the result.
///
/// ```
/// use ringport_graph::{Graph, Transformer, Value};
///
/// let count = Transformer::function(|pins| {
///     let words: Vec<String> = pins.get("words")?;
///     pins.log(format_args!("counting {}", words.join(" ")));
///     Ok((words.len() as i64).into())
/// });
/// let graph = Graph::new();
/// graph.add("count", count.input("words", Value::json(&["a", "b"])?))?;
/// assert_eq!(graph.get("count")?, 2.into());
/// assert_eq!(graph.log("count")?, "counting a b\n");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct Pins<'a> {
    names: &'a [String],
    pub(crate) fetcher: &'a Fetcher<'a>,
    pub(crate) cancel: &'a Cancel,
    log: Mutex<JobLog>,
    /// Is shown all that goes into the log, as it comes.
    on_output: &'a (dyn Fn(&[u8]) + Sync),
    /// The parsed member list of each deep pin, so that reading every member of a deep value parses
    /// it once.
    manifests: OnceLock<Box<[OnceLock<Result<Manifest>>]>>,
}

impl<'a> Pins<'a> {
    pub(crate) fn new(names: &'a [String], fetcher: &'a Fetcher<'a>, cancel: &'a Cancel) -> Self {
        Self {
            names,
            fetcher,
            cancel,
            log: Mutex::default(),
            on_output: &|_| (),
            manifests: OnceLock::new(),
        }
    }

    pub(crate) fn showing(self, on_output: &'a (dyn Fn(&[u8]) + Sync)) -> Self {
        Self { on_output, ..self }
    }

    /// The names of the pins, in order.
    pub fn names(&self) -> &[String] {
        self.names
    }

    /// The value of `pin`. A deep one comes without its members.
    pub fn value(&self, pin: &str) -> Result<Value> {
        self.fetcher.input(self.index(pin)?)
    }

    /// The value of `pin` as a Rust type, as by [`Value::decode`]. A deep one loads every member.
    pub fn get<T: DeserializeOwned>(&self, pin: &str) -> Result<T> {
        let decoded = self.value(pin)?.decode_with(&|member| self.fetcher.load(member));
        decoded.map_err(|error| error.context(format!("the pin `{pin}`")))
    }

    /// Loads one member of the deep value of `pin`.
    pub fn member(&self, pin: &str, name: &str) -> Result<Value> {
        let member = self.manifest(self.index(pin)?)?.get(name).ok_or_else(|| {
            Error::new(Code::NotFound, format!("the pin `{pin}` has no member `{name}`"))
        })?;
        self.load(member)
    }

    /// Adds a line to the job's log.
    pub fn log(&self, line: impl fmt::Display) {
        self.write_log(format!("{line}\n").as_bytes());
    }

    /// Whether nobody needs this job any more. Long code should look now and then, and return:
    /// whatever it returns then is dropped.
    pub fn is_cancelled(&self) -> bool {
        self.cancel.is_set()
    }

    pub(crate) fn index(&self, pin: &str) -> Result<usize> {
        let index = self.names.binary_search_by(|name| name.as_str().cmp(pin));
        index.map_err(|_| Error::new(Code::NotFound, format!("no pin is named `{pin}`")))
    }

    pub(crate) fn write_log(&self, bytes: &[u8]) {
        if !bytes.is_empty() {
            lock(&self.log).write(bytes);
            (self.on_output)(bytes);
        }
    }

    /// The content of every input. A script's text is one more input after the pins.
    pub(crate) fn contents(&self) -> impl Iterator<Item = FullContent> {
        self.fetcher.inputs.iter().map(|input| input.content)
    }

    /// The value of every input, in the same order as [`Self::contents`].
    pub(crate) fn values(&self) -> Result<Vec<Value>> {
        (0..self.fetcher.inputs.len()).map(|index| self.fetcher.input(index)).collect()
    }

    pub(crate) fn load(&self, content: FullContent) -> Result<Value> {
        self.fetcher.load(content)
    }

    pub(crate) fn into_log(self) -> Option<Arc<str>> {
        self.log.into_inner().unwrap_or_else(PoisonError::into_inner).finish()
    }

    fn manifest(&self, index: usize) -> Result<&Manifest> {
        let all =
            self.manifests.get_or_init(|| self.names.iter().map(|_| OnceLock::new()).collect());
        let parse = || Manifest::of(&self.fetcher.input(index)?);
        all[index].get_or_init(parse).as_ref().map_err(Error::clone)
    }
}

impl fmt::Debug for Pins<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pins").field(&self.names).finish()
    }
}
