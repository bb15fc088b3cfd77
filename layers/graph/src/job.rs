//! What the machine asks to have done, and what comes back.

use std::sync::Arc;

use smallvec::SmallVec;

use super::data::{Checksum, Content, Value};
use super::operation::Operation;
use super::pins::Operand;
use super::plan::{Expansion, Name, React, Reaction};
use super::status::Fault;

/// Never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct JobId(pub(super) u64);

pub(super) struct Job {
    pub(super) id: JobId,
    /// The first cell that wanted it.
    pub(super) cell: Name,
    pub(super) inputs: SmallVec<[Operand; 2]>,
    pub(super) task: Task,
}

pub(super) enum Task {
    Compute {
        operation: Arc<Operation>,
        key: Checksum,
        redo: Option<Box<Redo>>,
    },
    /// Bring the one input into memory.
    Load,
    Expand(Arc<Expansion>),
    React(Box<Turn>),
    Stop(Box<dyn React>),
}

/// Why a computation is to run even if a cache has its outcome.
#[derive(Clone, Copy, Debug)]
pub(super) enum Redo {
    /// Its failure was cleared.
    Retry,
    /// The bytes of `wanted` are gone. They are those of `result`, or of a member of it.
    Recover { result: Content, wanted: Checksum },
}

/// One update of a reactor.
pub(super) struct Turn {
    pub(super) reaction: Arc<Reaction>,
    /// Without one, it is started first.
    pub(super) instance: Option<Box<dyn React>>,
    pub(super) changed: Vec<String>,
    pub(super) outputs: Option<Value>,
}

pub(super) enum Outcome {
    Made(Product),
    Failed(Arc<Fault>),
    /// No store has `wanted`, which is the input `holder` or a member of it.
    Missing {
        holder: Content,
        wanted: Checksum,
    },
    Planned(Box<super::plan::Plan>),
    Reacted(Box<Reacted>),
    /// It was a stop, or it was cancelled.
    Nothing,
}

pub(super) struct Product {
    pub(super) content: Content,
    /// `None` if the job never had the bytes in hand.
    pub(super) value: Option<Value>,
    pub(super) log: Option<Arc<str>>,
    /// Whether the folder has the bytes, so that memory need not keep them.
    pub(super) is_saved: bool,
}

pub(super) struct Reacted {
    /// `None` if it failed, and has been stopped.
    pub(super) instance: Option<Box<dyn React>>,
    /// Each with the index of its pin.
    pub(super) edits: Vec<(usize, Value)>,
    /// The product is all its outputs so far.
    pub(super) outcome: Outcome,
}

impl Outcome {
    pub(super) fn content(&self) -> Option<Content> {
        if let Self::Made(product) = self { Some(product.content) } else { None }
    }
}

impl From<Value> for Product {
    fn from(value: Value) -> Self {
        Self { content: value.content(), value: Some(value), log: None, is_saved: false }
    }
}

impl From<Content> for Product {
    fn from(content: Content) -> Self {
        Self { content, value: None, log: None, is_saved: false }
    }
}
