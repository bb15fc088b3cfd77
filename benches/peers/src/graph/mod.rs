//! The cell graph: in this process, as a command, and served.

pub mod cells;
pub mod jobs;
pub mod large;
pub mod watch;

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Makes a release build of the command, and returns its path.
fn command() -> Result<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let target = env::var_os("CARGO_TARGET_DIR").map_or_else(|| root.join("target"), PathBuf::from);
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args(["build", "--quiet", "--release", "--locked", "--manifest-path"]);
    let status = cargo.arg(root.join("Cargo.toml")).status().context("cannot run cargo")?;
    ensure!(status.success(), "cannot build the command");
    Ok(target.join("release/ringport").canonicalize()?)
}
