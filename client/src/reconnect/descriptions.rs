//! The routes and services of a client's sessions, kept so that they can be borrowed for as long as
//! the client lives.

use std::iter::successors;
use std::sync::OnceLock;

use crate::dial::Route;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Description {
    pub(crate) route: Route,
    pub(crate) services: Vec<String>,
}

/// A list that only grows. A restart that changes nothing adds nothing to it.
#[derive(Debug, Default)]
pub(super) struct Descriptions(OnceLock<Box<(Description, Self)>>);

impl Descriptions {
    /// The index of `description`, which is added if it is new. One thread at a time may call this.
    pub(super) fn intern(&self, description: Description) -> usize {
        let (mut rest, mut index) = (self, 0);
        while let Some((known, next)) = rest.0.get().map(|node| &**node) {
            if *known == description {
                return index;
            }
            (rest, index) = (next, index + 1);
        }
        rest.0.get_or_init(|| Box::new((description, Self::default())));
        index
    }

    pub(super) fn get(&self, index: usize) -> Option<&Description> {
        successors(self.0.get(), |node| node.1.0.get()).nth(index).map(|node| &node.0)
    }
}

impl Drop for Descriptions {
    fn drop(&mut self) {
        // Without recursion, however long the list is.
        let mut next = self.0.take();
        while let Some(mut node) = next {
            next = node.1.0.take();
        }
    }
}
