//! A stage made of two functions that run on other threads.

use std::sync::Arc;
use std::{fmt, thread};

use ringport_ipc::threads::Threads;
use ringport_wire::Result;

use super::{Done, Stage};

/// The most threads of one stage, so that a session cannot take a large machine for itself.
const MAX_THREADS: usize = 16;
pub(super) const THREAD_NAME: &str = "ringport-stage";

type Function<M> = Arc<dyn Fn(M) -> Result<M> + Send + Sync>;

/// A stage without state, which works on several messages at once.
///
/// It has up to a thread for each core, and at most 16. They start when needed and end when idle.
/// Going to another thread and back takes microseconds, so this is for work that takes longer.
///
/// ```
/// use ringport_pipeline::{Direction, Parallel, Pipeline};
///
/// let square = Parallel::new(|n: u64| Ok(n * n), |n: u64| Ok(n.isqrt()));
/// let pipeline = Pipeline::<u64>::builder().stage("square", square).build();
/// for n in 1..=3 {
///     pipeline.send(Direction::Outgoing, n)?;
/// }
/// // They come out in order, whichever thread finishes first.
/// for square in [1, 4, 9] {
///     assert_eq!(pipeline.receive(Direction::Outgoing)?, Some(square));
/// }
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct Parallel<M = Vec<u8>> {
    outgoing: Function<M>,
    incoming: Function<M>,
    threads: Arc<Threads>,
}

impl<M: Send + 'static> Parallel<M> {
    /// A stage that applies one function in each direction.
    pub fn new(
        outgoing: impl Fn(M) -> Result<M> + Send + Sync + 'static,
        incoming: impl Fn(M) -> Result<M> + Send + Sync + 'static,
    ) -> Self {
        let threads = Threads::new(THREAD_NAME, thread_limit());
        Self { outgoing: Arc::new(outgoing), incoming: Arc::new(incoming), threads }
    }

    fn apply(&self, function: &Function<M>, message: M, done: Done<M>) {
        let function = Arc::clone(function);
        self.threads.run(move || done.finish(function(message)));
    }
}

impl<M: Send + 'static> Stage<M> for Parallel<M> {
    fn outgoing(&mut self, message: M, done: Done<M>) {
        self.apply(&self.outgoing, message, done);
    }

    fn incoming(&mut self, message: M, done: Done<M>) {
        self.apply(&self.incoming, message, done);
    }
}

impl<M> fmt::Debug for Parallel<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Parallel").field(&self.threads).finish()
    }
}

/// How many threads one stage may have. Stages share no threads, so one session's work never queues
/// behind another's, and a session opened after a fork shares nothing with the parent.
pub(super) fn thread_limit() -> usize {
    thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS)
}
