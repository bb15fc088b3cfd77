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
use ringport_ipc::wait::{PollProgress, Spinner};

use crate::exchange::{self, Exchange};
use crate::interpreter;
use crate::wake_list::{Polled, WakeList};

/// A request, and the index of its service among those of the server.
type Arrival = (usize, Exchange);

#[derive(Default)]
struct Shared {
    /// Whether `state` has a request, for the loop to spin on. It orders nothing.
    has_request: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The sessions' limits on requests and memory bound these.
    requests: Vec<Arrival>,
    /// The loop's waker, if the loop sleeps.
    loop_waker: Option<Waker>,
    /// An [`Intake`] has been made, and has not been dropped.
    has_intake: bool,
    /// The server has gone.
    is_closed: bool,
}

/// The server's end. When it is dropped, the loop is told that no more will come.
pub(crate) struct IntakeSender {
    shared: Arc<Shared>,
    /// Is called with the [`Intake`] when a request comes and there is none.
    start: Py<PyAny>,
}

/// The loop's end. Dropping it refuses the requests that wait, and the next request to arrive makes
/// a new `Intake`.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Intake {
    shared: Arc<Shared>,
    spinner: Mutex<(Spinner, PollProgress)>,
    generation: Generation,
}

impl IntakeSender {
    pub(crate) fn new(start: Py<PyAny>) -> Self {
        Self { shared: Arc::default(), start }
    }

    pub(crate) fn push(&self, service: usize, exchange: Exchange) {
        let mut state = lock(&self.shared.state);
        state.requests.push((service, exchange));
        let (loop_waker, has_intake) =
            (state.loop_waker.take(), mem::replace(&mut state.has_intake, true));
        drop(state);
        // Set after the unlock, so that the loop does not run into the lock.
        self.shared.has_request.store(true, Relaxed);
        if let Some(loop_waker) = loop_waker {
            loop_waker.wake();
        }
        if !has_intake {
            self.start();
        }
    }

    #[cold]
    fn start(&self) {
        let (shared, generation) = (Arc::clone(&self.shared), Generation::current());
        let intake = Intake { shared, spinner: Mutex::default(), generation };
        interpreter::with_gil_keeping_state(|py| {
            let outcome = interpreter::call(self.start.bind(py), (intake,));
            exchange::handle_return(self.start.bind(py), generation, outcome.map(drop))
        });
    }
}

#[pymethods]
impl Intake {
    /// The requests that have come: perhaps none, and then the loop should ask again on its next
    /// turn. After `None`, `wake_list` is woken when one comes or the server has gone.
    fn take(&self, py: Python<'_>, wake_list: &WakeList, is_idle: bool) -> Option<Vec<Arrival>> {
        if !self.generation.is_current() {
            return None;
        }
        if self.shared.has_request.load(Relaxed) {
            return Some(self.take_all(lock(&self.shared.state)));
        }
        let waker = wake_list.waker(0);
        match py.detach(|| wake_list.poll(0, is_idle, || self.poll(&waker))) {
            Polled::Ready(requests) => Some(requests),
            Polled::Again => Some(Vec::new()),
            Polled::Pending => None,
        }
    }

    fn is_closed(&self) -> bool {
        self.generation.is_current() && lock(&self.shared.state).is_closed
    }
}

impl Intake {
    fn poll(&self, waker: &Waker) -> Poll<Vec<Arrival>> {
        let has_request = || self.shared.has_request.load(Relaxed);
        let polls_again = {
            let (spinner, progress) = &mut *lock(&self.spinner);
            spinner.poll(progress, has_request);
            progress.take_poll_again()
        };
        if polls_again && !has_request() {
            waker.wake_by_ref();
            return Poll::Pending;
        }
        let mut state = lock(&self.shared.state);
        if !has_request() && state.requests.is_empty() && !state.is_closed {
            state.loop_waker = Some(waker.clone());
            return Poll::Pending;
        }
        Poll::Ready(self.take_all(state))
    }

    fn take_all(&self, mut state: MutexGuard<'_, State>) -> Vec<Arrival> {
        self.shared.has_request.store(false, Relaxed);
        let requests = mem::take(&mut state.requests);
        drop(state);
        let (spinner, progress) = &mut *lock(&self.spinner);
        spinner.end_polling(mem::take(progress));
        requests
    }
}

impl Shared {
    fn refuse_all(&self, is_closed: bool) {
        let mut state = lock(&self.state);
        state.has_intake = false;
        state.is_closed |= is_closed;
        let (requests, loop_waker) = (mem::take(&mut state.requests), state.loop_waker.take());
        drop(state);
        requests.into_iter().for_each(|(_, exchange)| exchange.refuse(loop_closed()));
        if let Some(loop_waker) = loop_waker {
            loop_waker.wake();
        }
    }
}

impl Drop for IntakeSender {
    fn drop(&mut self) {
        self.shared.refuse_all(true);
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        if self.generation.is_current() {
            self.shared.refuse_all(false);
        }
    }
}

fn loop_closed() -> Error {
    Error::new(Code::SessionClosed, "the server's event loop has closed")
}
