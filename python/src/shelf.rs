//! `&mut` for Python, where any object may be shared.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

use ringport::Result;
use ringport_common::sync::lock;

use crate::error::invalid;

/// Holds something that one operation at a time may use.
pub(crate) struct Shelf<T> {
    place: Arc<Mutex<Place<T>>>,
    /// What it is to the user, such as "call".
    name: &'static str,
}

enum Place<T> {
    Here(T),
    Lent,
    Gone,
}

/// Goes back on its shelf when it is dropped.
pub(crate) struct Loan<T> {
    place: Arc<Mutex<Place<T>>>,
    item: Option<T>,
}

impl<T> Shelf<T> {
    pub(crate) fn new(name: &'static str, item: T) -> Self {
        Self { place: Arc::new(Mutex::new(Place::Here(item))), name }
    }

    pub(crate) fn lend(&self) -> Result<Loan<T>> {
        let (mut place, name) = (lock(&self.place), self.name);
        match std::mem::replace(&mut *place, Place::Lent) {
            Place::Here(item) => Ok(Loan { place: Arc::clone(&self.place), item: Some(item) }),
            Place::Lent => Err(invalid(format!("another thread or task is using the {name}"))),
            Place::Gone => {
                *place = Place::Gone;
                Err(invalid(format!("the {name} is closed")))
            }
        }
    }

    /// Drops the item, now or when its loan ends.
    pub(crate) fn clear(&self) {
        let _item = std::mem::replace(&mut *lock(&self.place), Place::Gone);
    }
}

impl<T> Loan<T> {
    pub(crate) fn keep(mut self) -> T {
        self.item.take().expect("a loan has its item until it ends")
    }
}

impl<T> Deref for Loan<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.item.as_ref().expect("a loan has its item until it ends")
    }
}

impl<T> DerefMut for Loan<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.item.as_mut().expect("a loan has its item until it ends")
    }
}

impl<T> Drop for Loan<T> {
    fn drop(&mut self) {
        let mut place = lock(&self.place);
        if matches!(*place, Place::Lent) {
            *place = self.item.take().map_or(Place::Gone, Place::Here);
        }
    }
}
