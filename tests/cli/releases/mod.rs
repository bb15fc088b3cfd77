//! What each release stored and sent, which every later one must still understand.
//!
//! `tests/releases` has a folder for each release. Nothing in one is ever changed.

mod conversations;
mod stored;
mod wire;

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

const ALL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases");

fn releases() -> Vec<PathBuf> {
    let found: Vec<_> = fs::read_dir(ALL).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!found.is_empty());
    found
}

fn version(release: &Path) -> [u32; 3] {
    let mut numbers = release.file_name().unwrap().to_str().unwrap().split('.');
    [(); 3].map(|()| numbers.next().unwrap().parse().unwrap())
}

/// A home with a copy of the project of `release`.
fn project(release: &Path) -> Home {
    let home = Home::new();
    copy(&release.join("project"), home.path());
    home
}

fn serve(release: &Path) -> Served {
    Served::in_home(project(release), &["--config", "ringport.toml"])
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { copy(&from, &to) } else { _ = fs::copy(from, to).unwrap() }
    }
}

#[test]
#[ignore = "run once for each release, as CONTRIBUTING.md says"]
fn record() {
    let release = Path::new(ALL).join(env!("CARGO_PKG_VERSION"));
    assert!(!release.join("wire").exists(), "this release is on record already");
    stored::record(&release);
    wire::record(&release);
}
