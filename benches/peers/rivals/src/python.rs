//! Contestants in Python. Each is a file in `python/contestants`: the file's name is its key, and
//! the first line of its docstring is its label.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::job::{Contestant, Job};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../python");
/// Made by [`install`].
const INTERPRETER: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../../target/bench-env/bin/python");

/// Every file's key and label, in the order of the keys.
static NAMES: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
    let files = fs::read_dir(Path::new(FOLDER).join("contestants")).into_iter().flatten().flatten();
    let mut names: Vec<_> = files.filter_map(|file| read_names(&file.path())).collect();
    names.sort();
    names
});

fn read_names(file: &Path) -> Option<(String, String)> {
    let key =
        file.file_name()?.to_str()?.strip_suffix(".py").filter(|key| !key.starts_with('_'))?;
    let source = fs::read_to_string(file).ok()?;
    Some((key.into(), source.lines().next()?.trim_matches('"').into()))
}

/// One of the files in `python/contestants`, by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Script(usize);

impl Script {
    pub(crate) fn names(self) -> (&'static str, &'static str) {
        let (key, label) = &NAMES[self.0];
        (key, label)
    }

    /// Replaces this process, which keeps its cores, its alarm and its tie to the parent.
    pub fn run(self, job: &Job) -> Result<()> {
        let cause = Command::new(INTERPRETER)
            .arg(Path::new(FOLDER).join("main.py"))
            .args([self.names().0, &serde_json::to_string(job)?])
            .arg(env::current_exe()?)
            .exec();
        Err(cause).with_context(|| format!("cannot run {INTERPRETER}"))
    }
}

/// Every contestant in Python.
pub fn all() -> impl Iterator<Item = Contestant> {
    (0..NAMES.len()).map(|index| Contestant::Python(Script(index)))
}

/// The contestant in the file `KEY.py`, which must exist.
pub fn contestant(key: &str) -> Contestant {
    let found = all().find(|contestant| contestant.key() == key);
    found.unwrap_or_else(|| panic!("{FOLDER}/contestants has no {key}.py"))
}

/// Installs the rivals and a release build of ringport's wheel.
pub fn install() -> Result<()> {
    run_script("install", &[])
}

/// Installs a Redis server, if the system has none.
pub fn install_redis() -> Result<()> {
    run_script("../../../scripts/install-tools", &["redis-server"])
}

fn run_script(name: &str, arguments: &[&str]) -> Result<()> {
    let script = Path::new(FOLDER).join(name);
    let status = Command::new(&script)
        .args(arguments)
        .status()
        .with_context(|| format!("cannot run {}", script.display()))?;
    ensure!(status.success(), "{} failed ({status})", script.display());
    Ok(())
}
