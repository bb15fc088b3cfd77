//! Things that refer to each other by small numbers.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use slab::Slab;

pub(super) struct Arena<T>(Slab<T>);

/// The number of an item in an [`Arena`]. That of a removed item is used again.
pub(crate) struct Id<T>(u32, PhantomData<fn() -> T>);

impl<T> Arena<T> {
    /// The number that the next item will get.
    pub(super) fn next_id(&self) -> Id<T> {
        Id::new(self.0.vacant_key())
    }

    pub(super) fn insert(&mut self, item: T) -> Id<T> {
        Id::new(self.0.insert(item))
    }

    pub(super) fn remove(&mut self, id: Id<T>) -> T {
        self.0.remove(id.index())
    }

    pub(super) fn get(&self, id: Id<T>) -> Option<&T> {
        self.0.get(id.index())
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Id<T>, &T)> {
        self.0.iter().map(|(index, item)| (Id::new(index), item))
    }
}

impl<T> Default for Arena<T> {
    fn default() -> Self {
        Self(Slab::new())
    }
}

impl<T> Index<Id<T>> for Arena<T> {
    type Output = T;

    fn index(&self, id: Id<T>) -> &T {
        &self.0[id.index()]
    }
}

impl<T> IndexMut<Id<T>> for Arena<T> {
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        &mut self.0[id.index()]
    }
}

impl<T> Id<T> {
    fn new(index: usize) -> Self {
        Self(index.try_into().expect("memory runs out first"), PhantomData)
    }

    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

// Deriving these would ask the same of `T`.
impl<T> Copy for Id<T> {}

impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Eq for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Ord for Id<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

impl<T> PartialOrd for Id<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Hash for Id<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}
