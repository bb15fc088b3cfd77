//! The files of a run. They all lie in `/dev/shm` under one random prefix, because iceoryx2 puts
//! its segments there whatever its root is, and they go when the run ends or is interrupted.

use std::path::{Path, PathBuf};
use std::{fs, process, thread};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};

const MEMORY: &str = "/dev/shm";

pub struct Scratch(PathBuf);

impl Scratch {
    /// Call this before any thread is started.
    pub fn new() -> Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        signals.thread_block()?;
        let root = private_folder("peers-", Path::new(MEMORY))?;
        let on_signal = Self(root.clone());
        thread::spawn(move || {
            let signal = signals.wait().unwrap_or(Signal::SIGTERM);
            drop(on_signal);
            process::exit(128 + signal as i32);
        });
        Ok(Self(root))
    }

    /// A new folder for one entry.
    pub fn folder(&self) -> Result<PathBuf> {
        private_folder(&name(&self.0), &self.0)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for file in fs::read_dir(MEMORY).into_iter().flatten().flatten() {
            let path = file.path();
            if name(&path).starts_with(&name(&self.0))
                && let Err(cause) = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))
            {
                eprintln!("cannot remove {}: {cause}", path.display());
            }
        }
    }
}

fn private_folder(prefix: &str, parent: &Path) -> Result<PathBuf> {
    let owner_only = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let folder = tempfile::Builder::new().prefix(prefix).permissions(owner_only).tempdir_in(parent);
    Ok(folder.with_context(|| format!("cannot make a folder in {}", parent.display()))?.keep())
}

fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
