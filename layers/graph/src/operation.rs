//! Pure computations, and the keys under which their results are cached.
//!
//! A key is the hash of an operation and of its inputs' checksums. Stored results outlive a
//! release, so whatever changes the meaning of an operation must change its digest.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ringport_wire::Result;
use smallvec::SmallVec;

use super::data::{Checksum, Digest, FullContent, Path, Type, Value};
use super::pins::Pins;

/// The pin that tells a script which member of a folder it runs for.
pub(super) const MEMBER: &str = "MEMBER";

/// A pure computation, and the digest that identifies it.
pub(super) struct Operation {
    pub(super) digest: Checksum,
    pub(super) action: Action,
}

pub(super) enum Action {
    Read(Read),
    Work(Work),
}

/// An expression: what is at a path, as some type.
#[derive(Clone, Default)]
pub(super) struct Read {
    pub(super) path: Path,
    pub(super) to: Option<Type>,
    /// Whether to take comments and layout away, which gives the semantic checksum.
    pub(super) is_canonical: bool,
    /// How the inputs make up a structured cell. If this is `None`, the one input is the value to
    /// read.
    pub(super) join: Option<Join>,
}

/// The inputs of a structured cell that bear on a path, in the order of these fields.
#[derive(Clone)]
pub(super) struct Join {
    pub(super) has_authored: bool,
    pub(super) inchannels: Vec<Path>,
    pub(super) has_schema: bool,
    pub(super) is_deep: bool,
    /// Whether a deep inchannel becomes a folder within the cell.
    pub(super) nests: bool,
}

/// What a transformer does.
pub(super) struct Work {
    pub(super) code: Program,
    /// The names of the pins, sorted. The job's inputs start with one for each pin.
    pub(super) pins: Box<[String]>,
    pub(super) result: Option<Type>,
}

/// A user's closure, which is given the pins.
pub(super) type Body<T> = Arc<dyn Fn(&Pins<'_>) -> Result<T> + Send + Sync>;
pub(super) type Environment = BTreeMap<String, String>;

/// The code of a transformer.
#[derive(Clone)]
pub(super) enum Program {
    Function(Identity, Body<Value>),
    /// The script is the input after the pins.
    Shell(Environment),
    /// A function in another process, which has registered under this name and version.
    Worker(String, String),
}

/// What tells one closure from another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Identity {
    /// A number that is unique in this process, and means nothing outside it.
    Serial(u64),
    /// The digest of a name and a version, under which the author promises that the code never
    /// changes.
    Named(Checksum),
}

impl Identity {
    pub(super) fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self::Serial(NEXT.fetch_add(1, Relaxed))
    }

    pub(super) fn named(name: &str, version: &str) -> Self {
        Self::Named(Digest::new("name").add(name).add(version).finish())
    }
}

impl Operation {
    pub(super) fn read(read: Read) -> Arc<Self> {
        let mut digest = Digest::new("read 2");
        digest.add(read.path.to_string()).add(type_name(read.to));
        digest.add(if read.is_canonical { "canonical" } else { "" });
        if let Some(join) = &read.join {
            digest
                .add([join.has_authored, join.has_schema, join.is_deep, join.nests].map(u8::from));
            join.inchannels.iter().for_each(|path| _ = digest.add(path.to_string()));
        }
        Arc::new(Self { digest: digest.finish(), action: Action::Read(read) })
    }

    pub(super) fn work(work: Work) -> Arc<Self> {
        let mut digest = Digest::new("work 1");
        digest.add(type_name(work.result)).add_count(work.pins.len());
        work.pins.iter().for_each(|pin| _ = digest.add(pin));
        match &work.code {
            Program::Function(Identity::Serial(serial), _) => {
                digest.add("closure").add(serial.to_le_bytes())
            }
            Program::Function(Identity::Named(name), _) => {
                digest.add("function").add(name.as_bytes())
            }
            Program::Worker(name, version) => digest.add("worker").add(name).add(version),
            Program::Shell(environment) => environment
                .iter()
                .fold(digest.add("shell"), |digest, (name, value)| digest.add(name).add(value)),
        };
        Arc::new(Self { digest: digest.finish(), action: Action::Work(work) })
    }

    /// The key under which the result for these inputs is cached.
    pub(super) fn key(&self, inputs: impl Iterator<Item = FullContent>) -> Checksum {
        // A script's own text is not run as a file, so its executable bit does not count.
        let script = match &self.action {
            Action::Work(work) => work.pins.len(),
            Action::Read(_) => usize::MAX,
        };
        key(
            &self.digest,
            inputs
                .enumerate()
                .map(|(index, it)| it.executable(it.is_executable && index != script)),
        )
    }

    /// The result for `input`, if it can be known without reading any bytes.
    pub(super) fn shortcut(&self, input: FullContent) -> Option<FullContent> {
        let Action::Read(Read { path, to, is_canonical, join: None }) = &self.action else {
            return None;
        };
        let kind = to.unwrap_or(input.kind);
        let keeps_bytes = kind == input.kind || kind == Type::Bytes;
        (path.is_empty() && keeps_bytes && !(*is_canonical && kind.has_layout()))
            .then_some(input.retyped(kind))
    }

    /// Whether a change to the first input at `path` can change the result.
    pub(super) fn looks_at(&self, path: &Path) -> bool {
        match &self.action {
            Action::Read(read) => read.path.overlaps(path),
            Action::Work(_) => true,
        }
    }

    pub(super) fn is_shell(&self) -> bool {
        matches!(self.action, Action::Work(Work { code: Program::Shell(_), .. }))
    }

    /// Whether the operation's keys mean the same in another process.
    pub(super) fn is_portable(&self) -> bool {
        !matches!(
            self.action,
            Action::Work(Work { code: Program::Function(Identity::Serial(_), _), .. })
        )
    }
}

impl PartialEq for Operation {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

/// The cache key of the operation `digest` on `inputs`. The digest is BLAKE3's key, so that hashing
/// one input takes one compression.
pub(super) fn key(digest: &Checksum, inputs: impl Iterator<Item = FullContent>) -> Checksum {
    let mut bytes = SmallVec::<[u8; 256]>::new();
    for input in inputs {
        bytes.push(input.kind as u8 | u8::from(input.is_executable) << 7);
        bytes.extend_from_slice(input.checksum.as_bytes());
    }
    digest.keyed(&bytes)
}

fn type_name(kind: Option<Type>) -> &'static str {
    kind.map_or("", Type::name)
}
