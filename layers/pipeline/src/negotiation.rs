//! Stages for sessions: agreeing on them in the handshake, and running them as the transform.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Waker;

use ringport_wire::hook::{Agreement, Direction, Extension, Hook, Proposal, Transform};
use ringport_wire::limits::MAX_TRANSFORMING;
use ringport_wire::{Code, Error, Result};

use super::stage::panicked;
use super::{Pipeline, Stage};

type Constructor = dyn Fn(Setup<'_>) -> Result<Box<dyn Stage>> + Send + Sync;

/// The kinds of stage that a client asks for, or that a server has. Give it to `stages` on either
/// builder.
///
/// A session gets those that both sides name, in the client's order. They transform the body of
/// every request, reply and record. A stage's error ends the session.
///
/// ```
/// use ringport_pipeline::{Kind, Parallel, Stages};
/// # use {ringport_client::Client, ringport_endpoint::Server, ringport_wire::Result};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("db").display().to_string();
/// fn invert(message: Vec<u8>) -> Result<Vec<u8>> {
///     Ok(message.into_iter().map(|byte| !byte).collect())
/// }
/// let kind = |name: &str| Kind::new(name, |_setup| Ok(Parallel::new(invert, invert)));
///
/// let server = Server::builder().stages(Stages::from(kind("invert"))).listen(address)?;
/// let wanted = Stages::new().with(kind("unknown")).with(kind("invert"));
/// let client = Client::builder().stages(wanted).connect(server.address())?;
/// assert_eq!(client.stages(), ["invert"]);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Stages(Vec<Kind>);

/// A stage's name, and how to make one for each session.
#[derive(Clone)]
#[must_use]
pub struct Kind {
    extension: Extension,
    is_required: bool,
    constructor: Arc<Constructor>,
}

/// What a new stage is told about its session.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Setup<'a> {
    /// Whether this side is the server.
    pub is_server: bool,
    /// The other side's [parameters](Kind::parameters). Trust none of it.
    pub peer_parameters: &'a [u8],
    /// The most bytes that the stage may make of a message: `max_message`, and 64 KiB for what all
    /// the stages add. One that inflates must refuse to go further.
    pub max_len: usize,
}

impl Kind {
    /// A kind that both sides know as `name`. An error from `constructor` refuses the session.
    pub fn new<S: Stage>(
        name: impl Into<String>,
        constructor: impl Fn(Setup<'_>) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        Self {
            extension: Extension { name: name.into(), parameters: Vec::new() },
            is_required: false,
            constructor: Arc::new(move |setup| Ok(Box::new(constructor(setup)?))),
        }
    }

    /// Bytes for the other side's constructor. A client's whole hello has at most 16 KiB.
    pub fn parameters(mut self, parameters: impl Into<Vec<u8>>) -> Self {
        self.extension.parameters = parameters.into();
        self
    }

    /// Refuses a session without this stage, with `DENIED`.
    pub fn required(mut self) -> Self {
        self.is_required = true;
        self
    }

    /// The name that it has in the handshake and in errors.
    pub fn name(&self) -> &str {
        &self.extension.name
    }

    fn start(&self, setup: Setup<'_>) -> Result<Box<dyn Stage>> {
        let started = catch_unwind(AssertUnwindSafe(|| (self.constructor)(setup)));
        let started = started.unwrap_or_else(|_| Err(panicked()));
        started.map_err(|cause| cause.context(format!("stage `{}` failed to start", self.name())))
    }
}

impl Stages {
    /// No stages.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a kind at the end, nearest to the link, and takes out any other of that name.
    pub fn with(mut self, kind: Kind) -> Self {
        self.0.retain(|known| known.name() != kind.name());
        self.0.push(kind);
        self
    }

    /// The proposed kinds that are known here, as indices, each with the peer's parameters.
    fn choose<'a>(&self, proposal: Proposal<'a>) -> Result<Vec<(usize, &'a [u8])>> {
        let mut chosen: Vec<(usize, &[u8])> = Vec::new();
        for Extension { name, parameters } in proposal.extensions {
            let Some(index) = self.0.iter().position(|kind| kind.name() == name) else { continue };
            if chosen.iter().any(|&(earlier, _)| earlier == index) {
                return Err(Error::protocol(format!("the stage `{name}` is named twice")));
            }
            chosen.push((index, parameters));
        }
        if !proposal.is_server && !chosen.is_sorted() {
            return Err(Error::protocol("the server changed the order of the stages"));
        }
        let is_chosen = |index| chosen.iter().any(|&(chosen, _)| chosen == index);
        match (0..self.0.len()).find(|&index| self.0[index].is_required && !is_chosen(index)) {
            Some(missing) => Err(missing_stage(self.0[missing].name(), proposal.is_server)),
            None => Ok(chosen),
        }
    }
}

fn missing_stage(name: &str, is_server: bool) -> Error {
    let (us, them) = if is_server { ("server", "client") } else { ("client", "server") };
    let cause = format!("the {us} requires the stage `{name}`, which the {them} does not offer");
    Error::new(Code::Denied, cause)
}

impl Hook for Stages {
    fn offer(&self) -> Vec<Extension> {
        self.0.iter().map(|kind| kind.extension.clone()).collect()
    }

    fn agree(&self, proposal: Proposal<'_>) -> Result<Option<Agreement>> {
        let Proposal { is_server, max_len, .. } = proposal;
        let mut pipeline = Pipeline::builder().capacity(MAX_TRANSFORMING);
        let mut extensions = Vec::new();
        for (index, peer_parameters) in self.choose(proposal)? {
            let kind = &self.0[index];
            let stage = kind.start(Setup { is_server, peer_parameters, max_len })?;
            pipeline.stages.push((kind.name().into(), stage));
            extensions.push(kind.extension.clone());
        }
        let transform = || Arc::new(SessionTransform(pipeline.build()));
        Ok((!extensions.is_empty()).then(|| Agreement::new(extensions, transform())))
    }
}

impl From<Kind> for Stages {
    fn from(kind: Kind) -> Self {
        Self(vec![kind])
    }
}

impl FromIterator<Kind> for Stages {
    fn from_iter<I: IntoIterator<Item = Kind>>(kinds: I) -> Self {
        kinds.into_iter().fold(Self::new(), Self::with)
    }
}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Kind({:?}{})", self.name(), if self.is_required { ", required" } else { "" })
    }
}

/// A session's pipeline. It is never closed before it is dropped, and the session never pushes more
/// than its capacity.
#[derive(Debug)]
struct SessionTransform(Pipeline);

impl Transform for SessionTransform {
    fn push(&self, direction: Direction, message: Vec<u8>) {
        // A message is refused only after a stage's error, which comes out instead of it and ends
        // the session.
        let _ = self.0.try_send(direction, message);
    }

    fn poll_next(&self, direction: Direction, waker: &Waker) -> Option<Result<Vec<u8>>> {
        self.0.poll_receive(direction, Some(waker))?.transpose()
    }
}
