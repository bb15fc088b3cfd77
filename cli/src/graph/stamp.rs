//! Knowing that a run has nothing to do, without reading the graph file or any input.
//!
//! A run that has nothing to do leaves a stamp: its arguments and environment, and the inode, size and
//! change time of every file that it read or wrote. While none of that changes, another run would
//! give the same results. A stamp is only a cache, so on any error or doubt a method here returns
//! `None`, and the run goes without one.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{env, fmt};

use ringport_common::change_time;
use ringport_graph::{Checksum, Content, GraphFile};
use ringport_wire::codec::{decode, encode};
use serde::{Deserialize, Serialize};

/// Part of the key, so that a stamp of another format or release never matches.
const FORMAT: &str = concat!("stamp 1 of ", env!("CARGO_PKG_VERSION"));
const STAMPS: &str = "stamps";
/// The folder of another cache, on which no result depends.
const HASHES: &str = "hashes";

/// What a run reported, which a later run with nothing to do reports again.
#[derive(Serialize, Deserialize)]
pub(super) struct RunSummary {
    pub(super) jobs: u64,
    pub(super) printed: Vec<Content>,
}

/// Where the stamp of one graph file is, and what this run would put in it.
pub(super) struct Stamp {
    state: PathBuf,
    path: PathBuf,
    key: Checksum,
    start: SystemTime,
    snapshots: Vec<FileSnapshot>,
}

/// The metadata of a file or folder at one moment. No program can set a change time back, and
/// adding or removing an entry updates the change time of its folder.
#[derive(PartialEq, Serialize, Deserialize)]
struct FileSnapshot {
    path: Vec<u8>,
    device: u64,
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

impl Stamp {
    /// `arguments` are those that bear on the results.
    pub(super) fn new(state: PathBuf, file: &Path, arguments: impl fmt::Debug) -> Option<Self> {
        let absolute = std::path::absolute(file).ok()?;
        let file = absolute.parent()?.canonicalize().ok()?.join(file.file_name()?);
        let mut variables: Vec<_> = env::vars_os().collect();
        variables.sort();
        let key = format!("{:?}", (FORMAT, &file, arguments, variables));
        let path = state.join(STAMPS).join(Checksum::of(file.as_os_str().as_bytes()).to_string());
        let (key, start) = (Checksum::of(key.as_bytes()), SystemTime::now());
        Some(Self { state, path, key, start, snapshots: Vec::new() })
    }

    /// The summary of the last run, if nothing has changed since.
    pub(super) fn load_if_unchanged(&self) -> Option<RunSummary> {
        let bytes = fs::read(&self.path).ok()?;
        let (checksum, body) = bytes.split_first_chunk()?;
        (checksum == Checksum::of(body).as_bytes()).then_some(())?;
        let body = body.strip_prefix(self.key.as_bytes())?;
        let (summary, snapshots): (RunSummary, Vec<FileSnapshot>) = decode(body).ok()?;
        snapshots.iter().all(FileSnapshot::is_unchanged).then_some(summary)
    }

    /// Removes the last run's stamp, and returns whether there was one.
    pub(super) fn remove(&self) -> bool {
        fs::remove_file(&self.path).is_ok()
    }

    /// Takes snapshots of the inputs and outputs of `file`. It fails if one may have changed since
    /// this run began.
    pub(super) fn with_files(mut self, file: &GraphFile) -> Option<Self> {
        let graph_file = file.input_paths().next()?;
        let graph_device = fs::metadata(graph_file).ok()?.dev();
        // The files of /proc and /sys change while their metadata does not, so they allow no stamp.
        // They are recognised by taking no blocks, on another device than the graph file's.
        let is_virtual_file =
            |it: &Metadata| it.is_file() && it.blocks() == 0 && it.dev() != graph_device;
        file.input_paths()
            .try_for_each(|path| self.add_snapshots(path, usize::MAX, &is_virtual_file))?;
        self.check_ancestors(graph_file)?;
        file.output_paths()
            .try_for_each(|path| self.add_snapshots(path, usize::MAX, &|_| false))?;
        self.snapshots.iter().all(|it| it.is_settled(self.start)).then_some(self)
    }

    /// Adds snapshots of the state folder, and writes the stamp.
    pub(super) fn save(mut self, summary: &RunSummary) -> Option<()> {
        let stamps = self.state.join(STAMPS);
        fs::create_dir_all(&stamps).ok()?;
        // Deleting a result changes its folder, so the results themselves need no snapshots.
        for entry in fs::read_dir(&self.state).ok()? {
            let path = entry.ok()?.path();
            if path != stamps && !path.ends_with(HASHES) {
                self.add_snapshots(&path, 1, &|_| false)?;
            }
        }
        let now = SystemTime::now();
        self.snapshots.iter().all(|it| it.is_settled(now)).then_some(())?;

        let body = [self.key.as_bytes(), &*encode(&(summary, &self.snapshots)).ok()?].concat();
        let mut new = tempfile::NamedTempFile::new_in(stamps).ok()?;
        new.write_all(&[Checksum::of(&body).as_bytes(), &*body].concat()).ok()?;
        new.persist(&self.path).ok().map(drop)
    }

    /// Fails if a symlink or a folder in an input's path may have changed since this run began.
    fn check_ancestors(&self, graph_file: &Path) -> Option<()> {
        let mut paths: Vec<_> = self.snapshots.iter().map(|it| it.path().to_owned()).collect();
        // Skip the folders above the graph file. None is a symlink, and they change often.
        let mut seen: HashSet<_> = graph_file.ancestors().skip(1).map(Path::to_owned).collect();
        while let Some(path) = paths.pop() {
            for step in path.ancestors().take_while(|step| seen.insert(step.to_path_buf())) {
                let metadata = fs::symlink_metadata(step).ok()?;
                FileSnapshot::of(step, &metadata).is_settled(self.start).then_some(())?;
                if metadata.is_symlink() {
                    paths.push(step.parent()?.join(fs::read_link(step).ok()?));
                }
            }
        }
        Some(())
    }

    /// Takes snapshots of `root` and what is below it, to `depth`. Fails at a path that
    /// `is_refused`, and at a symlink to a folder that it would have to enter below `root`.
    fn add_snapshots(
        &mut self,
        root: &Path,
        depth: usize,
        is_refused: &dyn Fn(&Metadata) -> bool,
    ) -> Option<()> {
        let mut paths = vec![(root.to_owned(), 0)];
        while let Some((path, level)) = paths.pop() {
            let metadata = fs::metadata(&path).ok().filter(|it| !is_refused(it))?;
            self.snapshots.push(FileSnapshot::of(&path, &metadata));
            if metadata.is_dir() && level < depth {
                (level == 0 || !path.is_symlink()).then_some(())?;
                for entry in fs::read_dir(&path).ok()? {
                    paths.push((entry.ok()?.path(), level + 1));
                }
            }
        }
        Some(())
    }
}

impl FileSnapshot {
    fn of(path: &Path, metadata: &Metadata) -> Self {
        Self {
            path: path.as_os_str().as_bytes().into(),
            device: metadata.dev(),
            inode: metadata.ino(),
            size: metadata.size(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    fn path(&self) -> &Path {
        OsStr::from_bytes(&self.path).as_ref()
    }

    fn is_unchanged(&self) -> bool {
        fs::metadata(self.path()).is_ok_and(|now| Self::of(self.path(), &now) == *self)
    }

    fn is_settled(&self, time: SystemTime) -> bool {
        change_time::is_settled(self.changed, time)
    }
}
