//! Futures that need no runtime: each runs on whichever thread wakes it.

use std::cell::Cell;

use async_task::{Runnable, ScheduleInfo, WithInfo};

thread_local! {
    /// The task that this thread has just polled, if that was woken meanwhile.
    static WOKEN: Cell<Option<Runnable>> = const { Cell::new(None) };
}

/// Runs `future` here until it first waits. It must never block, and its waker must not be fired
/// under a lock that it takes.
pub fn spawn(future: impl Future<Output = ()> + Send + 'static) {
    // To run a task that has woken itself from inside its own poll would grow the stack without end.
    let schedule = |task, info: ScheduleInfo| match info.woken_while_running {
        true => WOKEN.set(Some(task)),
        false => run(task),
    };
    let (task, handle) = async_task::spawn(future, WithInfo(schedule));
    handle.detach();
    run(task);
}

fn run(mut task: Runnable) {
    while task.run()
        && let Some(again) = WOKEN.take()
    {
        task = again;
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::sync::{Arc, mpsc};
    use std::task::Poll;

    use super::*;

    #[test]
    fn a_task_that_keeps_waking_itself_needs_no_more_stack() {
        let ((sender, finished), mut polls) = (mpsc::channel(), 0);
        spawn(poll_fn(move |context| {
            polls += 1;
            if polls == 1_000_000 {
                sender.send(polls).unwrap();
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        }));
        assert_eq!(finished.try_recv(), Ok(1_000_000));
    }

    #[test]
    fn a_task_that_nobody_can_wake_is_dropped() {
        let (held, (sender, wakers)) = (Arc::new(()), mpsc::channel());
        let theirs = Arc::clone(&held);
        spawn(poll_fn(move |context| {
            let _held = &theirs;
            sender.send(context.waker().clone()).unwrap();
            Poll::Pending
        }));
        assert_eq!(Arc::strong_count(&held), 2);
        drop(wakers.recv());
        assert_eq!(Arc::strong_count(&held), 1);
    }
}
