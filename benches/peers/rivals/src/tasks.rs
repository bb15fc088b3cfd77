//! Clients whose callers are spawned tokio tasks.

use anyhow::{Context, Result};
use tokio::runtime::{Builder, Runtime};

use crate::child;
use crate::job::{Contestant, Entry};
use crate::stopwatch::Stopwatch;

/// A [`child::Step`] that awaits.
pub trait AsyncStep: Send + 'static {
    /// Does the work with the given number, and checks its outcome.
    fn take(&mut self, step: u64) -> impl Future<Output = Result<()>> + Send;
}

/// The runtime of a contestant's client or server, as `#[tokio::main]` makes it.
pub fn runtime(contestant: Contestant) -> Result<Runtime> {
    let mut builder = if contestant.is_current_thread() {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    Ok(builder.enable_all().build()?)
}

/// Runs a client. `connect` makes the entry's callers, and each takes a whole round in one task.
pub fn run<S: AsyncStep>(
    entry: Entry,
    connect: impl Future<Output = Result<Vec<S>>>,
) -> Result<()> {
    let runtime = runtime(entry.contestant)?;
    let mut callers = runtime.block_on(connect)?;
    child::run_rounds(entry, |stopwatches| {
        let spawn = |(caller, stopwatch)| runtime.spawn(take_steps(caller, stopwatch));
        let tasks: Vec<_> = callers.drain(..).zip(stopwatches).map(spawn).collect();
        runtime.block_on(async {
            let mut stopwatches = Vec::new();
            for task in tasks {
                let (caller, stopwatch) = task.await.context("a caller panicked")??;
                callers.push(caller);
                stopwatches.push(stopwatch);
            }
            Ok(stopwatches)
        })
    })
}

async fn take_steps<S: AsyncStep>(
    mut caller: S,
    mut stopwatch: Stopwatch,
) -> Result<(S, Stopwatch)> {
    while let Some(steps) = stopwatch.next_batch() {
        for step in steps {
            caller.take(step).await?;
        }
    }
    Ok((caller, stopwatch))
}
