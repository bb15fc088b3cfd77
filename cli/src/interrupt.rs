//! The signals that end a command, and `SIGXFSZ`.

use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use ringport_common::sync::lock;
use ringport_wire::Error;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::{Handle, Signals};

use crate::failure::{Failure, Outcome, exit_code};

/// Makes `SIGINT` and `SIGTERM` go to the returned queue instead of ending the process.
pub(crate) fn catch() -> Outcome<Signals> {
    Ok(Signals::new([SIGINT, SIGTERM]).map_err(|cause| Error::system("catch signals", cause))?)
}

/// Adds `SIGHUP` and `SIGQUIT` to a queue, for a command that has jobs to end. One that is ignored,
/// as under `nohup`, stays so.
#[cfg(feature = "graph")]
pub(crate) fn catch_hangup_and_quit(queue: &Handle) -> Outcome {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    let mut signals = [SIGHUP, signal_hook::consts::SIGQUIT]
        .into_iter()
        .filter(|signal| ignored >> (signal - 1) & 1 == 0);
    Ok(signals
        .try_for_each(|it| queue.add_signal(it))
        .map_err(|it| Error::system("catch signals", it))?)
}

/// Makes a write that passes `ulimit -f` fail with an error instead of ending the process.
pub(crate) fn survive_file_size_limit() {
    // Catch the signal: if it were ignored, the scripts of a graph would inherit that.
    let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
}

/// Lets a client command wind up after the first signal. The second ends the process at once.
pub(crate) struct Interrupt {
    shared: Arc<Shared>,
    watcher: Handle,
}

#[derive(Default)]
struct Shared {
    signal: OnceLock<i32>,
    reaction: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Interrupt {
    pub(crate) fn watch() -> Outcome<Self> {
        let (mut signals, shared) = (catch()?, Arc::<Shared>::default());
        let interrupt = Self { shared: Arc::clone(&shared), watcher: signals.handle() };
        let watch = move || {
            for signal in &mut signals {
                // A terminal that closes sends its signal twice.
                if shared.signal.set(signal).is_err() && signal != SIGHUP {
                    signal_hook::low_level::exit(exit_code(signal).into());
                }
                shared.react();
            }
        };
        thread::Builder::new()
            .spawn(watch)
            .map_err(|cause| Error::system("start a thread", cause))?;
        Ok(interrupt)
    }

    /// The same, also for `SIGHUP` and `SIGQUIT`.
    #[cfg(feature = "graph")]
    pub(crate) fn watch_with_hangup() -> Outcome<Self> {
        let interrupt = Self::watch()?;
        catch_hangup_and_quit(&interrupt.watcher).map(|()| interrupt)
    }

    /// Runs `reaction` on the first signal, or now if that has come. It must not block.
    pub(crate) fn on_signal(&self, reaction: impl FnOnce() + Send + 'static) {
        *lock(&self.shared.reaction) = Some(Box::new(reaction));
        if self.check().is_err() {
            self.shared.react();
        }
    }

    /// Fails once a signal has come.
    pub(crate) fn check(&self) -> Outcome {
        self.shared.signal.get().map_or(Ok(()), |&signal| Err(Failure::Interrupted(signal)))
    }
}

impl Shared {
    fn react(&self) {
        if let Some(reaction) = lock(&self.reaction).take() {
            reaction();
        }
    }
}

impl Drop for Interrupt {
    fn drop(&mut self) {
        self.watcher.close();
    }
}
