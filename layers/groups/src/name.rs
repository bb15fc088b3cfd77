//! The names of queues, groups and namespaces.

use std::fmt;
use std::sync::Arc;

use ringport_common::text;
use ringport_wire::{Code, Error, Result};

use super::limits::MAX_NAME;

/// Checks a name. `what` is the kind of name, such as `queue` or `group`.
pub fn check_name(what: &str, name: &str) -> Result<()> {
    let fault = match name.bytes().filter(|byte| matches!(byte, b'!' | b'?')).count() {
        _ if name.is_empty() || name.len() > MAX_NAME => format!("must have 1 to {MAX_NAME} bytes"),
        _ if has_control(name) => "must not have control characters".into(),
        2.. if what == "queue" => "must not have more than one `!` or `?`".into(),
        _ => return Ok(()),
    };
    let name = text::truncate(name, MAX_NAME);
    Err(Error::new(Code::Invalid, format!("the {what} name `{name}` {fault}")))
}

fn has_control(name: &str) -> bool {
    // Most names are ASCII, and this part of the check then needs no decoding and no branch.
    name.bytes().fold(false, |found, byte| found | !(b' '..=b'~').contains(&byte))
        && name.contains(char::is_control)
}

/// The *stem* of a process-specific queue: its name up to and including the `!`.
pub fn stem_of(queue: &str) -> Option<&str> {
    queue.find('!').map(|mark| &queue[..=mark])
}

/// The process of a process-specific queue: what lies between its `!` and the dot before that.
pub fn process_of(queue: &str) -> Option<&str> {
    queue.split_once('!')?.0.rsplit('.').next()
}

/// A name within a namespace. The keys of one namespace sort together.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(Arc<str>);

impl Key {
    pub(crate) fn new(namespace: &str, name: &str) -> Self {
        Self([namespace, "\0", name].concat().into())
    }

    /// Every key of `namespace`.
    pub(crate) fn all(namespace: &str) -> std::ops::Range<Self> {
        Self::new(namespace, "")..Self([namespace, "\x01"].concat().into())
    }

    pub(crate) fn name(&self) -> &str {
        self.parts().1
    }

    /// The key of this queue's process, if it is process-specific.
    pub(crate) fn process(&self) -> Option<Self> {
        let (namespace, name) = self.parts();
        process_of(name).map(|process| Self::new(namespace, process))
    }

    pub(crate) fn len(&self) -> usize {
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
