//! The status board: a server's counters, in a named segment that `ringport top` reads.
//!
//! Sessions count straight into their rows, so publishing costs nothing, and reading needs no
//! help from a server that is full or stuck. A board lives only as long as its server: whoever
//! made it holds a lock on it, and the next server to start removes those whose lock is free.
//!
//! ```text
//! row 0        format, pid, start time, rows in use, and the totals of sessions that have ended
//! rows 1..32   the addresses, separated by NUL
//! rows 32..    a session each: id, state, start time, link, traffic, peer, label
//! ```

#[cfg(feature = "board")]
mod create;
mod read;

use std::fs::File;
use std::path::PathBuf;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;
use std::{fmt, io};

use nix::fcntl::posix_fallocate;
use ringport_common::sync::lock;
use ringport_common::text::truncate;
use ringport_wire::address::Entry;
use ringport_wire::admin::{Stats, Traffic};
use ringport_wire::link::LinkKind;

pub use self::read::{Status, read};
use crate::fork::Private;

const FOLDER: &str = "/dev/shm";
const PREFIX: &str = "ringport-board-";
/// The first word of a board that is ready. Its last byte is the version of the layout.
const FORMAT: u64 = u64::from_le_bytes(*b"RPBOARD\x01");

const ROW_WORDS: usize = 32;
const ROW_BYTES: usize = 8 * ROW_WORDS;
const FIRST_SESSION_ROW: usize = 32;
const LINKS: [LinkKind; 3] = [LinkKind::SharedMemory, LinkKind::Tcp, LinkKind::Tls];

/// The words of a row. The header has its totals where a session has its traffic.
mod word {
    use std::ops::Range;

    pub(super) const ID: usize = 0;
    pub(super) const STATE: usize = 1;
    pub(super) const STARTED: usize = 2;
    pub(super) const LINK: usize = 3;
    pub(super) const TRAFFIC: usize = 4;
    pub(super) const PEER: Range<usize> = 8..16;
    pub(super) const LABEL: Range<usize> = 16..32;

    pub(super) const FORMAT: usize = 0;
    pub(super) const PID: usize = 1;
    pub(super) const ROWS: usize = 3;
    pub(super) const OPENED: usize = 8;
    pub(super) const REFUSED: usize = 9;
    pub(super) const DROPPED: usize = 10;
    pub(super) const IS_SHARED: usize = 11;
}

type Words = [AtomicU64; ROW_WORDS];

/// One of a session's counts.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "they are the fields of `Traffic`")]
pub enum Count {
    Requests,
    Errors,
    BytesIn,
    BytesOut,
}

/// A server's board.
pub struct Board {
    base: NonNull<Words>,
    capacity: usize,
    _mapping: Box<dyn std::any::Any>,
    /// The lock on this says that the server is alive.
    file: Private<File>,
    path: PathBuf,
    /// How many rows have pages, and the indexes of the free ones among them.
    rows: Mutex<(usize, Vec<usize>)>,
}

// SAFETY: the mapping is reached only through atomics, and may be unmapped from any thread.
unsafe impl Send for Board {}
// SAFETY: as above.
unsafe impl Sync for Board {}

impl Board {
    /// Publishes the totals. They leave out the sessions that still have a row.
    pub fn set_totals(&self, totals: &Stats) {
        let Traffic { requests, errors, bytes_in, bytes_out, .. } = totals.traffic;
        let counts = (word::TRAFFIC..).zip([requests, errors, bytes_in, bytes_out]);
        let sessions = [totals.sessions_opened, totals.sessions_refused, totals.sessions_dropped];
        let sessions = [word::OPENED, word::REFUSED, word::DROPPED].into_iter().zip(sessions);
        counts.chain(sessions).for_each(|(index, value)| self.row(0)[index].store(value, Relaxed));
    }

    /// Takes the board's name away, although sessions may still hold its rows.
    pub fn remove(&self) {
        let _ = std::fs::remove_file(&self.path);
    }

    fn row(&self, index: usize) -> &Words {
        assert!(index < self.capacity);
        let row = self.base.as_ptr().wrapping_add(index);
        // SAFETY: the row is inside the mapping, which lives as long as `self`.
        unsafe { &*row }
    }

    /// The segment is only truncated to its size, so touching a page that has not been reserved
    /// raises SIGBUS if `/dev/shm` is full.
    fn reserve(&self, rows: usize) -> io::Result<()> {
        Ok(posix_fallocate(&self.file, 0, (rows * ROW_BYTES) as i64)?)
    }

    fn take_row(&self) -> Option<usize> {
        let (used, free) = &mut *lock(&self.rows);
        free.pop().or_else(|| {
            (*used < self.capacity).then(|| self.reserve(*used + 1).ok())??;
            *used += 1;
            self.row(0)[word::ROWS].store(*used as u64, Relaxed);
            Some(*used - 1)
        })
    }
}

impl fmt::Debug for Board {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Board").field(&self.path).finish()
    }
}

/// A session's counters: on the board if there is one and it has room, and else in private.
#[derive(Debug)]
pub struct Row {
    words: NonNull<Words>,
    owner: Result<(Arc<Board>, usize), Arc<Words>>,
}

// SAFETY: `words` points at atomics that `owner` keeps alive.
unsafe impl Send for Row {}
// SAFETY: as above.
unsafe impl Sync for Row {}

impl Row {
    /// A row of zeros, which readers pass over until [`Row::publish`].
    pub fn new(board: Option<&Arc<Board>>) -> Self {
        let place = board.and_then(|board| Some((Arc::clone(board), board.take_row()?)));
        let owner = place.ok_or_else(Arc::default);
        let words =
            owner.as_ref().map_or_else(|own: &Arc<Words>| &**own, |(board, row)| board.row(*row));
        words.iter().for_each(|word| word.store(0, Relaxed));
        Self { words: words.into(), owner }
    }

    /// Shows the row. Long texts are cut short.
    pub fn publish(&self, id: u64, link: LinkKind, peer: &str, label: &str) {
        let words = self.words();
        write_text(&words[word::PEER], peer);
        write_text(&words[word::LABEL], label);
        words[word::LINK].store(LINKS.iter().position(|&l| l == link).unwrap_or(0) as u64, Relaxed);
        words[word::STARTED].store(now_ms(), Relaxed);
        // Last, so that a reader who finds an id finds the rest.
        words[word::ID].store(id, Release);
    }

    /// Hides the row.
    pub fn withdraw(&self) {
        self.words()[word::ID].store(0, Relaxed);
    }

    /// Sets the session's state: the first letter of its name, and its running requests.
    #[inline]
    pub fn set_state(&self, initial: u8, running: u32) {
        self.words()[word::STATE].store(u64::from(initial) << 32 | u64::from(running), Relaxed);
    }

    /// Adds to a count. Each has one writer at a time, so this needs no locked instruction.
    #[inline]
    pub fn add(&self, count: Count, amount: usize) {
        let word = &self.words()[word::TRAFFIC + count as usize];
        word.store(word.load(Relaxed).wrapping_add(amount as u64), Relaxed);
    }

    /// The requests that are running.
    pub fn running(&self) -> u32 {
        self.words()[word::STATE].load(Relaxed) as u32
    }

    /// All the counts.
    pub fn traffic(&self) -> Traffic {
        traffic(&self.words().each_ref().map(|word| word.load(Relaxed)))
    }

    #[inline]
    fn words(&self) -> &Words {
        // SAFETY: `owner` keeps the words alive and in place.
        unsafe { self.words.as_ref() }
    }
}

impl Drop for Row {
    fn drop(&mut self) {
        self.withdraw();
        if let Ok((board, index)) = &self.owner {
            lock(&board.rows).1.push(*index);
        }
    }
}

fn traffic(row: &[u64; ROW_WORDS]) -> Traffic {
    let (mut traffic, count) = (Traffic::default(), |count| row[word::TRAFFIC + count as usize]);
    (traffic.requests, traffic.errors) = (count(Count::Requests), count(Count::Errors));
    (traffic.bytes_in, traffic.bytes_out) = (count(Count::BytesIn), count(Count::BytesOut));
    traffic
}

fn write_text(words: &[AtomicU64], text: &str) {
    for (word, bytes) in words.iter().zip(truncate(text, 8 * words.len()).as_bytes().chunks(8)) {
        let padded = std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0));
        word.store(u64::from_le_bytes(padded), Relaxed);
    }
}

fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// The text under which a board lists `entry`. It is the same however the entry is spelt.
fn key(entry: &Entry) -> Option<String> {
    let path = match entry {
        Entry::Name(name) => crate::socket::path_of(name, false).ok()?,
        Entry::Path(path) => path.clone(),
        Entry::Tcp(place) | Entry::Tls(place) => return Some(format!("port {}", place.port)),
    };
    let path = std::path::absolute(path).ok()?;
    Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?).display().to_string())
}

/// This user's boards, each with whether its server is alive.
fn boards() -> impl Iterator<Item = (PathBuf, File, bool)> {
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

    let entries = std::fs::read_dir(FOLDER).into_iter().flatten().flatten();
    let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX));
    named.filter_map(|entry| {
        // Anyone can put anything in this folder.
        let flags = nix::libc::O_NOFOLLOW | nix::libc::O_NONBLOCK;
        let file = File::options().read(true).custom_flags(flags).open(entry.path()).ok()?;
        let (found, user) = (file.metadata().ok()?, nix::unistd::geteuid());
        let is_alive = file.try_lock_shared().is_err();
        (found.is_file() && (user.is_root() || found.uid() == user.as_raw()))
            .then(|| (entry.path(), file, is_alive))
    })
}
