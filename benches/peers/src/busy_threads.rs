//! A process whose threads do nothing but use CPU time, as other programs on a busy machine do.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use rivals::child;
use rivals::work::Work;
use serde::{Deserialize, Serialize};

/// The instructions of the process with the busy threads. It stays in its parent's Unix session, so
/// that the scheduler weighs its threads one for one against the contestants'.
#[derive(Debug, Serialize, Deserialize)]
pub struct BusyProcess {
    pub threads: usize,
    pub cpus: [usize; 2],
    pub parent: u32,
}

impl BusyProcess {
    /// Tells the parent when the threads have started, and runs until it is killed.
    pub fn run(&self) -> Result<()> {
        child::die_with_parent_and_pin(self.parent, &self.cpus)?;
        let work = Work::lasting(Duration::from_millis(1));
        for _ in 0..self.threads {
            thread::spawn(move || {
                loop {
                    work.run();
                }
            });
        }
        child::tell_parent(&())?;
        loop {
            thread::park();
        }
    }
}
