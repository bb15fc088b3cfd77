//! The names of queues, groups and namespaces.

use std::fmt;
use std::sync::Arc;

use ringport_common::text;
use ringport_wire::{Code, Error, Result};

use super::limits::MAX_NAME;

/// Checks the name of a `what`, which is a queue, a group or a namespace.
pub fn check(what: &str, name: &str) -> Result<()> {
    let fault = match name.matches(['!', '?']).count() {
        _ if name.is_empty() || name.len() > MAX_NAME => format!("must have 1 to {MAX_NAME} bytes"),
        _ if name.contains(char::is_control) => "must not have control characters".into(),
        2.. if what == "queue" => "must not have more than one `!` or `?`".into(),
        _ => return Ok(()),
    };
    let name = text::truncate(name, MAX_NAME);
    Err(Error::new(Code::Invalid, format!("the {what} name `{name}` {fault}")))
}

/// A process-specific queue's name up to and with its `!`.
pub fn stem(queue: &str) -> Option<&str> {
    queue.find('!').map(|mark| &queue[..=mark])
}

/// The process of a process-specific queue: what lies between its `!` and the dot before that.
pub fn process(queue: &str) -> Option<&str> {
    queue.split_once('!')?.0.rsplit('.').next()
}

/// A name within a namespace. The keys of one namespace sort together.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(Arc<str>);

impl Key {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self([namespace, "\0", name].concat().into())
    }

    /// Every key of `namespace`.
    pub fn all(namespace: &str) -> std::ops::Range<Self> {
        Self::new(namespace, "")..Self([namespace, "\x01"].concat().into())
    }

    pub fn name(&self) -> &str {
        self.parts().1
    }

    /// The key of this queue's process, if it is process-specific.
    pub fn process(&self) -> Option<Self> {
        let (namespace, name) = self.parts();
        process(name).map(|process| Self::new(namespace, process))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    fn parts(&self) -> (&str, &str) {
        self.0.split_once('\0').unwrap_or_default()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parts().fmt(f)
    }
}
