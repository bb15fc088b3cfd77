//! What the machine asks to have done, and what comes back.

use std::sync::Arc;

use smallvec::SmallVec;

use super::data::{Checksum, FullContent, Value};
use super::operation::Operation;
use super::pins::Operand;
use super::plan::{Expansion, Name, React, Reaction};
use super::status::Fault;

/// Identifies a job. No number is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct JobId(pub(super) u64);

/// Work that the machine hands out, to be done outside its lock.
pub(super) struct Job {
    pub(super) id: JobId,
    /// The first cell that wanted the job.
    pub(super) cell: Name,
    pub(super) inputs: SmallVec<[Operand; 2]>,
    pub(super) task: Task,
}

/// What a job is to do.
pub(super) enum Task {
    /// Evaluate an expression or run a transformer. The outcome is cached under `key`.
    Compute { operation: Arc<Operation>, key: Checksum, redo: Option<Box<Redo>> },
    /// Bring the one input into memory.
    Load,
    /// Build a macro's subgraph.
    Expand(Arc<Expansion>),
    /// Update a reactor.
    React(Box<UpdateTask>),
    /// Stop a reactor's instance.
    Stop(Box<dyn React>),
}

/// Why a computation is to run even if a cache has its outcome.
#[derive(Clone, Copy, Debug)]
pub(super) enum Redo {
    /// The computation's failure was cleared.
    Retry,
    /// A user has asked for it.
    Force,
    /// The bytes of `wanted` are gone. They are those of `result`, or of a member of it.
    Recover { result: FullContent, wanted: Checksum },
}

/// One update of a reactor.
pub(super) struct UpdateTask {
    pub(super) reaction: Arc<Reaction>,
    /// The running instance. If there is none, the job starts one first.
    pub(super) instance: Option<Box<dyn React>>,
    /// The pins that have changed since the last update.
    pub(super) changed: Vec<String>,
    /// The outputs that the reactor has emitted so far, as a deep value.
    pub(super) outputs: Option<Value>,
}

/// How a job ended.
pub(super) enum Outcome {
    Made(Product),
    Failed(Arc<Fault>),
    /// No store has `wanted`, which is the input `holder` or a member of it.
    Missing {
        holder: FullContent,
        wanted: Checksum,
    },
    Planned(Box<super::plan::Plan>),
    Reacted(Box<Reacted>),
    /// The job stopped a reactor, or was cancelled.
    Nothing,
}

/// The value that a job made or loaded.
pub(super) struct Product {
    pub(super) content: FullContent,
    /// `None` if the job never had the bytes in hand.
    pub(super) value: Option<Value>,
    pub(super) log: Option<Arc<str>>,
    /// Whether the folder has the bytes, so that memory need not keep them.
    pub(super) is_saved: bool,
    /// Keeps a trim from removing the files of the value before the machine knows of it.
    pub(super) _claim: Option<Arc<()>>,
}

/// How one update of a reactor ended.
pub(super) struct Reacted {
    /// The instance, or `None` if it failed and has been stopped.
    pub(super) instance: Option<Box<dyn React>>,
    /// The values that the reactor wrote to its edit pins, each with the index of its pin.
    pub(super) edits: Vec<(usize, Value)>,
    /// On success, the product is a deep value of all the reactor's outputs so far.
    pub(super) outcome: Outcome,
}

impl Outcome {
    pub(super) fn content(&self) -> Option<FullContent> {
        if let Self::Made(product) = self { Some(product.content) } else { None }
    }
}

impl From<Value> for Product {
    fn from(value: Value) -> Self {
        let content = value.full_content();
        Self { value: Some(value), ..content.into() }
    }
}

impl From<FullContent> for Product {
    fn from(content: FullContent) -> Self {
        Self { content, value: None, log: None, is_saved: false, _claim: None }
    }
}
