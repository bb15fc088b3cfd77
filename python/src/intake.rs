//! Requests on their way to an event loop.
//!
//! A session's thread queues them without the GIL, and the loop takes all that there are at one go.
//! A loop that has just been busy stays awake for the next, as a session's thread does.

use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};

use pyo3::prelude::*;
use ringport::{Code, Error};
use ringport_common::sync::lock;
use ringport_ipc::fork::Generation;
use ringport_ipc::wait::{Patience, Spinner};

use crate::bell::{Bell, Polled};
use crate::exchange::{self, Exchange};
use crate::interpreter;

/// A request, and the place of its service among those of the server.
type Arrival = (usize, Exchange);

#[derive(Default)]
struct Queue {
    /// Whether `state` has a request, for the loop to spin on. It orders nothing.
    has_request: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The sessions' limits on requests and memory bound these.
    requests: Vec<Arrival>,
    /// The loop, if it sleeps.
    sleeper: Option<Waker>,
    has_started: bool,
    /// The server has gone.
    is_closed: bool,
}

/// The server's end. When it is dropped, the loop is told that no more will come.
pub(crate) struct Feed {
    queue: Arc<Queue>,
    /// Is called with the [`Intake`] when a request comes and there is none.
    start: Py<PyAny>,
}

/// The loop's end. To drop it refuses the requests that wait, and the next one asks for a new one.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Intake {
    queue: Arc<Queue>,
    spinner: Mutex<(Spinner, Patience)>,
    generation: Generation,
}

impl Feed {
    pub(crate) fn new(start: Py<PyAny>) -> Self {
        Self { queue: Arc::default(), start }
    }

    pub(crate) fn push(&self, service: usize, exchange: Exchange) {
        let mut state = lock(&self.queue.state);
        state.requests.push((service, exchange));
        let (sleeper, has_started) =
            (state.sleeper.take(), mem::replace(&mut state.has_started, true));
        drop(state);
        // Set after the unlock, so that the loop does not run into the lock.
        self.queue.has_request.store(true, Relaxed);
        if let Some(sleeper) = sleeper {
            sleeper.wake();
        }
        if !has_started {
            self.start();
        }
    }

    #[cold]
    fn start(&self) {
        let (queue, generation) = (Arc::clone(&self.queue), Generation::current());
        let intake = Intake { queue, spinner: Mutex::default(), generation };
        interpreter::enter(|py| {
            let outcome = interpreter::call(self.start.bind(py), (intake,));
            exchange::come_back(self.start.bind(py), generation, outcome.map(drop))
        });
    }
}

#[pymethods]
impl Intake {
    /// The requests that have come: perhaps none, and then the loop should ask again on its next
    /// turn. After `None`, `bell` rings when one comes or the server has gone.
    fn take(&self, py: Python<'_>, bell: &Bell, is_idle: bool) -> Option<Vec<Arrival>> {
        if !self.generation.is_current() {
            return None;
        }
        if self.queue.has_request.load(Relaxed) {
            return Some(self.take_all(lock(&self.queue.state)));
        }
        let waker = bell.waker(0);
        match py.detach(|| bell.poll(0, is_idle, || self.poll(&waker))) {
            Polled::Ready(requests) => Some(requests),
            Polled::Again => Some(Vec::new()),
            Polled::Pending => None,
        }
    }

    fn is_closed(&self) -> bool {
        self.generation.is_current() && lock(&self.queue.state).is_closed
    }
}

impl Intake {
    fn poll(&self, waker: &Waker) -> Poll<Vec<Arrival>> {
        let has_request = || self.queue.has_request.load(Relaxed);
        let polls_again = {
            let (spinner, patience) = &mut *lock(&self.spinner);
            spinner.poll(patience, has_request);
            patience.take_poll_again()
        };
        if polls_again && !has_request() {
            waker.wake_by_ref();
            return Poll::Pending;
        }
        let mut state = lock(&self.queue.state);
        if !has_request() && state.requests.is_empty() && !state.is_closed {
            state.sleeper = Some(waker.clone());
            return Poll::Pending;
        }
        Poll::Ready(self.take_all(state))
    }

    fn take_all(&self, mut state: MutexGuard<'_, State>) -> Vec<Arrival> {
        self.queue.has_request.store(false, Relaxed);
        let requests = mem::take(&mut state.requests);
        drop(state);
        let (spinner, patience) = &mut *lock(&self.spinner);
        spinner.end_polling(mem::take(patience));
        requests
    }
}

impl Queue {
    fn refuse_all(&self, is_closed: bool) {
        let mut state = lock(&self.state);
        state.has_started = false;
        state.is_closed |= is_closed;
        let (requests, sleeper) = (mem::take(&mut state.requests), state.sleeper.take());
        drop(state);
        requests.into_iter().for_each(|(_, exchange)| exchange.refuse(loop_closed()));
        if let Some(sleeper) = sleeper {
            sleeper.wake();
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.queue.refuse_all(true);
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        if self.generation.is_current() {
            self.queue.refuse_all(false);
        }
    }
}

fn loop_closed() -> Error {
    Error::new(Code::SessionClosed, "the server's event loop has closed")
}
