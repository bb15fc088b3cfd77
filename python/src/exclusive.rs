//! `&mut` for Python, where any object may be shared.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

use ringport::Result;
use ringport_common::sync::lock;

use crate::error::invalid;

/// Holds something that one operation at a time may use.
pub(crate) struct Exclusive<T> {
    state: Arc<Mutex<State<T>>>,
    /// What errors call the item, such as "call".
    name: &'static str,
}

enum State<T> {
    Free(T),
    InUse,
    Closed,
}

/// The use of an [`Exclusive`]'s item, which goes back when this is dropped.
pub(crate) struct ExclusiveGuard<T> {
    state: Arc<Mutex<State<T>>>,
    item: Option<T>,
}

impl<T> Exclusive<T> {
    pub(crate) fn new(name: &'static str, item: T) -> Self {
        Self { state: Arc::new(Mutex::new(State::Free(item))), name }
    }

    pub(crate) fn acquire(&self) -> Result<ExclusiveGuard<T>> {
        let (mut state, name) = (lock(&self.state), self.name);
        match std::mem::replace(&mut *state, State::InUse) {
            State::Free(item) => {
                Ok(ExclusiveGuard { state: Arc::clone(&self.state), item: Some(item) })
            }
            State::InUse => Err(invalid(format!("another thread or task is using the {name}"))),
            State::Closed => {
                *state = State::Closed;
                Err(invalid(format!("the {name} is closed")))
            }
        }
    }

    /// Drops the item, now or when its guard is dropped.
    pub(crate) fn close(&self) {
        let _item = std::mem::replace(&mut *lock(&self.state), State::Closed);
    }
}

impl<T> ExclusiveGuard<T> {
    /// Takes the item for good, which closes its [`Exclusive`].
    pub(crate) fn into_inner(mut self) -> T {
        self.item.take().expect("a guard has its item until it is dropped")
    }
}

impl<T> Deref for ExclusiveGuard<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.item.as_ref().expect("a guard has its item until it is dropped")
    }
}

impl<T> DerefMut for ExclusiveGuard<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.item.as_mut().expect("a guard has its item until it is dropped")
    }
}

impl<T> Drop for ExclusiveGuard<T> {
    fn drop(&mut self) {
        let mut state = lock(&self.state);
        if matches!(*state, State::InUse) {
            *state = self.item.take().map_or(State::Closed, State::Free);
        }
    }
}
