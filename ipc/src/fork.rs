//! What happens to sessions when a process forks.
//!
//! A forked child shares its parent's rings and sockets. If it wrote to a ring it would corrupt
//! it, and by merely holding a socket it would hide its parent's death from the peer. So a fork
//! handler gives the child a dead socket in place of each [`Private`] descriptor, and moves it to
//! a new [`Generation`], which is how its copy of a session knows to refuse all use.
//!
//! A child may close all that it inherited, as a daemon does, and open files of its own under the
//! same numbers. So nothing uses, replaces or closes an inherited number without [checking](Checked)
//! that it still is the same file.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU32};
use std::sync::{Mutex, MutexGuard, Once};

use nix::libc;
use ringport_common::sync::lock;
use ringport_wire::{Code, Error, Result};

use crate::host::{self, stdio};

/// Changes only in a new child, while that has a single thread, so `Relaxed` is enough.
static GENERATION: AtomicU32 = AtomicU32::new(0);
static DESCRIPTORS: Mutex<Descriptors> = Mutex::new(BTreeMap::new());

/// The [`Private`] descriptors. One that a fork has replaced has no identity.
type Descriptors = BTreeMap<RawFd, Option<Identity>>;
/// A file's device and inode.
type Identity = (libc::dev_t, libc::ino_t);
type Locks = (MutexGuard<'static, Descriptors>, MutexGuard<'static, stdio::Reservations>);

thread_local! {
    /// The forking thread holds the locks across the fork, so the child finds their data whole.
    static HELD: Cell<Option<Locks>> = const { Cell::new(None) };
}

/// Tells a process from its forked children, without a system call.
#[derive(Clone, Copy, Debug)]
pub struct Generation(u32);

impl Generation {
    /// The generation of this process.
    pub fn current() -> Self {
        install_handlers();
        Self(GENERATION.load(Relaxed))
    }

    /// Whether this is still the process that called [`Generation::current`].
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == GENERATION.load(Relaxed)
    }

    /// Refuses the use of a `what` that a forked child has inherited.
    #[inline]
    pub fn check(self, what: &str) -> Result<()> {
        if self.is_current() { Ok(()) } else { Err(inherited(what)) }
    }
}

#[cold]
fn inherited(what: &str) -> Error {
    Error::new(Code::Forked, format!("the {what} belongs to the parent process; connect again"))
}

/// A value that each process makes for itself, with no lock that a fork could leave held.
///
/// A child neither uses nor drops its parent's, which the fork may have caught halfway through a change.
#[derive(Debug)]
pub struct PerProcess<T: Send + Sync>(AtomicPtr<OfProcess<T>>, PhantomData<T>);

struct OfProcess<T> {
    value: T,
    generation: Generation,
    /// The parent's, kept where a leak checker can find it.
    _inherited: *mut Self,
}

impl<T: Send + Sync> PerProcess<T> {
    /// This process's value, if it has made one.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        // Acquire, with the exchange in `get_or_try_init`.
        self.if_own(self.0.load(Acquire))
    }

    /// This process's value. If several threads `make` one at once, all but one are dropped.
    pub fn get_or_try_init<E>(&self, make: impl FnOnce() -> Result<T, E>) -> Result<&T, E> {
        let before = self.0.load(Acquire);
        if let Some(value) = self.if_own(before) {
            return Ok(value);
        }
        let made =
            OfProcess { value: make()?, generation: Generation::current(), _inherited: before };
        let made = Box::into_raw(Box::new(made));
        if self.0.compare_exchange(before, made, AcqRel, Acquire).is_err() {
            // SAFETY: it was boxed just now, and no other thread has seen it.
            drop(unsafe { Box::from_raw(made) });
        }
        Ok(self.get().expect("a thread of this process has stored its value"))
    }

    #[inline]
    fn if_own(&self, stored: *mut OfProcess<T>) -> Option<&T> {
        // SAFETY: what has been stored is null or a box that lives at least as long as `self`.
        let stored = unsafe { stored.as_ref() }?;
        stored.generation.is_current().then_some(&stored.value)
    }
}

impl<T: Send + Sync> Default for PerProcess<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T: Send + Sync> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if self.get().is_some() {
            // SAFETY: it is a box of this process's, and nothing borrows from `self` any more.
            drop(unsafe { Box::from_raw(*self.0.get_mut()) });
        }
    }
}

/// A descriptor that a forked child uses and closes only while it is still the same file.
#[derive(Debug)]
pub struct Checked<T: AsFd> {
    owner: ManuallyDrop<T>,
    identity: Option<Identity>,
    generation: Generation,
}

impl<T: AsFd> Checked<T> {
    /// For a file, a socket or a memfd.
    pub fn new(owner: T) -> Self {
        let mut checked = Self::until_fork(owner);
        checked.identity = identity(checked.number());
        checked
    }

    /// For an eventfd or the like, which cannot be told from others of its kind. A child leaves it alone.
    pub fn until_fork(owner: T) -> Self {
        Self { owner: ManuallyDrop::new(owner), identity: None, generation: Generation::current() }
    }

    /// The descriptor, unless its number may now be somebody else's.
    pub fn get(&self) -> Option<&T> {
        let is_same = || self.identity.is_some() && self.identity == identity(self.number());
        (self.generation.is_current() || is_same()).then_some(&*self.owner)
    }

    /// Like [`Checked::get`], and gives up ownership of the descriptor.
    pub fn into_inner(self) -> Option<T> {
        self.get()?;
        let mut this = ManuallyDrop::new(self);
        // SAFETY: `this` is neither used again nor dropped.
        Some(unsafe { ManuallyDrop::take(&mut this.owner) })
    }

    /// The descriptor's number, which in a forked child may belong to another file.
    pub fn number(&self) -> RawFd {
        self.owner.as_fd().as_raw_fd()
    }
}

impl<T: AsFd> Drop for Checked<T> {
    fn drop(&mut self) {
        if self.get().is_some() {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.owner) };
        }
    }
}

/// A file or a socket that forked children do not inherit.
#[derive(Debug)]
pub struct Private<T: AsFd>(Checked<T>);

impl<T: AsFd> Private<T> {
    /// Keeps `owner`'s descriptor from children forked from now on.
    pub fn new(owner: T) -> Self {
        let checked = Checked::new(owner);
        lock(&DESCRIPTORS).insert(checked.number(), checked.identity);
        Self(checked)
    }
}

impl<T: AsFd> Deref for Private<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.owner
    }
}

impl<T: AsFd> AsFd for Private<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.owner.as_fd()
    }
}

impl<T: AsFd> Drop for Private<T> {
    fn drop(&mut self) {
        if self.0.generation.is_current() {
            lock(&DESCRIPTORS).remove(&self.0.number());
        }
    }
}

fn identity(number: RawFd) -> Option<Identity> {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    // SAFETY: `status` is there to be filled, and `fstat` takes a number that is not open.
    (unsafe { libc::fstat(number, status.as_mut_ptr()) } == 0).then(|| {
        // SAFETY: the call has filled it.
        let status = unsafe { status.assume_init() };
        (status.st_dev, status.st_ino)
    })
}

pub(crate) fn install_handlers() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        // SAFETY: the handlers do not unwind, and the child's makes only async-signal-safe calls.
        unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
    });
}

extern "C" fn before() {
    let _ = HELD.try_with(|held| held.set(Some((lock(&DESCRIPTORS), lock(&stdio::RESERVATIONS)))));
}

extern "C" fn in_parent() {
    let _ = HELD.try_with(Cell::take);
}

extern "C" fn in_child() {
    GENERATION.fetch_add(1, Relaxed);
    host::forget_own_thread();
    let Ok(Some((mut descriptors, mut reservations))) = HELD.try_with(Cell::take) else { return };
    reservations.clear();
    let dead = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None);
    for (&number, known) in descriptors.iter_mut() {
        if known.take().is_some_and(|known| Some(known) == identity(number)) {
            match &dead {
                // SAFETY: the number is ringport's, and its owner in this process never uses it.
                Ok(dead) => unsafe { libc::dup3(dead.as_raw_fd(), number, libc::O_CLOEXEC) },
                // SAFETY: the same.
                Err(_) => unsafe { libc::close(number) },
            };
        }
    }
}
