//! Knowing that a run has nothing to do, without reading the graph file or any input.
//!
//! A run that ends well leaves a stamp: its arguments and environment, and the inode, size and
//! change time of every file that it read or wrote. While all of that holds, another run could only
//! come to the same end. A stamp is a cache, and whatever is in doubt leaves none.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{env, fmt, thread};

use ringport_graph::{Checksum, Content, GraphFile};
use ringport_wire::codec::{decode, encode};
use serde::{Deserialize, Serialize};

/// Part of the key, so that a stamp of another format or release never holds.
const FORMAT: &str = concat!("stamp 1 of ", env!("CARGO_PKG_VERSION"));
const STAMPS: &str = "stamps";
/// How far the kernel's clock for files may lag. Two changes within it can get the same time.
const TICK: Duration = Duration::from_millis(10);
/// The same on a file system that keeps whole seconds, or even ones.
const COARSE_TICK: Duration = Duration::from_secs(2);

/// How a run ended.
#[derive(Serialize, Deserialize)]
pub(super) struct Ending {
    pub(super) jobs: u64,
    pub(super) printed: Vec<Content>,
}

/// Where the stamp of one graph file is, and what this run would put in it.
pub(super) struct Stamp {
    state: PathBuf,
    path: PathBuf,
    key: Checksum,
    start: SystemTime,
    witnesses: Vec<Witness>,
}

/// A path as it was. Nobody can set a change time back, and a folder's moves with its entries.
#[derive(PartialEq, Serialize, Deserialize)]
struct Witness {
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
        // So that a run straight after a save can leave a stamp.
        Witness::of(&file, &fs::metadata(&file).ok()?).outwait();
        let mut variables: Vec<_> = env::vars_os().collect();
        variables.sort();
        let key = format!("{:?}", (FORMAT, &file, arguments, variables));
        let path = state.join(STAMPS).join(Checksum::of(file.as_os_str().as_bytes()).to_string());
        let (key, start) = (Checksum::of(key.as_bytes()), SystemTime::now());
        Some(Self { state, path, key, start, witnesses: Vec::new() })
    }

    /// The ending of the last run, if nothing has changed since.
    pub(super) fn recall(&self) -> Option<Ending> {
        let bytes = fs::read(&self.path).ok()?;
        let (seal, body) = bytes.split_first_chunk()?;
        (seal == Checksum::of(body).as_bytes()).then_some(())?;
        let body = body.strip_prefix(self.key.as_bytes())?;
        let (ending, witnesses): (Ending, Vec<Witness>) = decode(body).ok()?;
        witnesses.iter().all(Witness::holds).then_some(ending)
    }

    /// Notes the inputs of `file`, which has just been read.
    pub(super) fn with_inputs(mut self, file: &GraphFile) -> Option<Self> {
        let graph_file = file.input_paths().next()?;
        let home = fs::metadata(graph_file).ok()?.dev();
        // The files of /proc and /sys change with no sign of it, and take no blocks.
        let is_made_up = |it: &Metadata| it.is_file() && it.blocks() == 0 && it.dev() != home;
        file.input_paths().try_for_each(|path| self.note(path, usize::MAX, &is_made_up))?;
        self.check_ways(graph_file)?;
        self.witnesses.iter().all(|it| it.is_settled(self.start)).then_some(self)
    }

    /// Notes the outputs of `file`. If one is newer than this run, `are_right` must look at them
    /// again, since it may be somebody else's.
    pub(super) fn with_outputs(
        mut self,
        file: &GraphFile,
        are_right: impl FnOnce() -> bool,
    ) -> Option<Self> {
        file.output_paths().try_for_each(|path| self.note(path, usize::MAX, &|_| false))?;
        self.witnesses.iter().for_each(Witness::outwait);
        (self.witnesses.iter().all(|it| it.is_settled(self.start)) || are_right()).then_some(self)
    }

    pub(super) fn leave(mut self, ending: &Ending) -> Option<()> {
        let stamps = self.state.join(STAMPS);
        fs::create_dir_all(&stamps).ok()?;
        // A result that goes changes its folder, so the results themselves need not be listed.
        for entry in fs::read_dir(&self.state).ok()? {
            let path = entry.ok()?.path();
            if path != stamps {
                self.note(&path, 1, &|_| false)?;
            }
        }
        self.witnesses.iter().for_each(Witness::outwait);
        let now = SystemTime::now();
        self.witnesses.iter().all(|it| it.is_settled(now)).then_some(())?;

        let body = [self.key.as_bytes(), &*encode(&(ending, &self.witnesses)).ok()?].concat();
        let mut new = tempfile::NamedTempFile::new_in(stamps).ok()?;
        new.write_all(&[Checksum::of(&body).as_bytes(), &*body].concat()).ok()?;
        new.persist(&self.path).ok().map(drop)
    }

    /// Gives up if a link or a folder on the way to an input was changed while that was being read.
    fn check_ways(&self, graph_file: &Path) -> Option<()> {
        let mut paths: Vec<_> = self.witnesses.iter().map(|it| it.path().to_owned()).collect();
        // These are real folders, which change all the time.
        let mut seen: HashSet<_> = graph_file.ancestors().skip(1).map(Path::to_owned).collect();
        while let Some(path) = paths.pop() {
            for step in path.ancestors().take_while(|step| seen.insert(step.to_path_buf())) {
                let metadata = fs::symlink_metadata(step).ok()?;
                Witness::of(step, &metadata).is_settled(self.start).then_some(())?;
                if metadata.is_symlink() {
                    paths.push(step.parent()?.join(fs::read_link(step).ok()?));
                }
            }
        }
        Some(())
    }

    /// Notes `root` and what is below it, to `depth`. It gives up at a link to a folder.
    fn note(
        &mut self,
        root: &Path,
        depth: usize,
        is_refused: &dyn Fn(&Metadata) -> bool,
    ) -> Option<()> {
        let mut paths = vec![(root.to_owned(), 0)];
        while let Some((path, level)) = paths.pop() {
            let metadata = fs::metadata(&path).ok().filter(|it| !is_refused(it))?;
            self.witnesses.push(Witness::of(&path, &metadata));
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

impl Witness {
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

    fn holds(&self) -> bool {
        fs::metadata(self.path()).is_ok_and(|now| Self::of(self.path(), &now) == *self)
    }

    /// From when on a further change is sure to get another time.
    fn settles(&self) -> SystemTime {
        let (seconds, nanoseconds) = self.changed;
        let changed = Duration::new(seconds.max(0) as u64, nanoseconds as u32);
        SystemTime::UNIX_EPOCH + changed + if nanoseconds == 0 { COARSE_TICK } else { TICK }
    }

    fn is_settled(&self, time: SystemTime) -> bool {
        self.settles() <= time
    }

    /// Waits for it to settle, if that is a matter of a tick.
    fn outwait(&self) {
        let left = self.settles().duration_since(SystemTime::now()).ok();
        left.filter(|&left| left <= TICK).into_iter().for_each(thread::sleep);
    }
}
