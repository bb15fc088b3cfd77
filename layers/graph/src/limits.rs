//! The limits of the cell graph, each with its unit and its reason.

use std::time::Duration;

/// Bytes in the name of a cell or a pin, so that a pin's name is also a valid file name.
pub(super) const MAX_NAME: usize = 200;
/// Steps in a path. JSON nests to 128, and a value has to fit below the path.
pub(super) const MAX_PATH: usize = 64;
/// Levels in a JSON or YAML value, which are parsed and dropped by recursion.
pub(super) const MAX_NESTING: usize = 127;
/// Bytes that the aliases of one YAML stream may stand for, which stops one that multiplies.
pub(super) const MAX_ALIASED: usize = 256 << 20;
/// Bytes that each key and value counts as there, beyond its text.
pub(super) const YAML_NODE_WEIGHT: usize = 32;
/// Bytes in a value that is parsed, sent or held in memory. A file that is only copied has no limit.
pub(super) const MAX_VALUE: usize = 1 << 30;
/// Members of a deep value.
pub(super) const MAX_MEMBERS: usize = 1_000_000;
/// Cells in a graph, which stops a macro that multiplies before it has taken all memory.
pub(super) const MAX_CELLS: usize = 4_000_000;
/// Macros within macros.
pub(super) const MAX_MACRO_DEPTH: usize = 32;
/// Updates in which one reactor changes its edit pins, with no edit from outside in between.
pub(super) const MAX_FEEDBACK: u32 = 1000;
/// The most jobs that a graph can be set to run at once. Each is a thread.
pub(super) const MAX_JOBS: usize = 1024;
/// Causes that are listed for a void cell.
pub(super) const MAX_CAUSES: usize = 16;

/// Bytes past which a file is hashed and copied a piece at a time, and is mapped instead of read.
pub(super) const STREAMED: u64 = 16 << 20;
/// Bytes in one such piece. It is a multiple of every page size, and fits a core's cache.
pub(super) const CHUNK: usize = 256 << 10;
/// Bytes of a graph file's inputs, and of one result's files, that are read into memory.
pub(super) const HELD_BYTES: u64 = 32 << 20;

/// MiB in a graph file, which is about a million items. Parsing takes many times that in memory.
pub(super) const MAX_GRAPH_FILE: u64 = 128;

/// Bytes in an input that an export writes out. It names a longer one by its path.
pub(super) const MAX_EXPORTED_FILE: u64 = 16 << 20;

/// How long a mount waits after a file is closed or renamed, since one save is often several steps.
pub(super) const MOUNT_DELAY: Duration = Duration::from_millis(20);
/// How long a mount waits after a write to a file that is still open.
pub(super) const MOUNT_WRITE_DELAY: Duration = Duration::from_millis(500);
/// How long a mount waits in all, so that a file that never stops changing is still read.
pub(super) const MOUNT_MAX_DELAY: Duration = Duration::from_secs(2);

/// Bytes in a script. It is one argument of `bash`, and Linux allows 128 KiB for that.
pub(super) const MAX_SCRIPT: usize = 120 << 10;
/// Bytes in a value that a script also gets as a variable.
pub(super) const MAX_VARIABLE: usize = 16 << 10;
/// Bytes in all of a script's variables together. Linux usually allows 2 MiB for arguments and
/// environment.
pub(super) const MAX_VARIABLES: usize = 1 << 20;
/// How long a cancelled script has between `SIGTERM` and `SIGKILL`.
pub(super) const CLEAN_UP_TIME: Duration = Duration::from_secs(2);
/// Bytes that are kept from the start of a job's log.
pub(super) const LOG_HEAD: usize = 16 << 10;
/// Bytes that are kept from the end of a job's log, where the error usually is.
pub(super) const LOG_TAIL: usize = 48 << 10;
/// Bytes in the message of a failure.
pub(super) const MAX_MESSAGE: usize = 4 << 10;

/// Bytes below which an expression is quicker to evaluate than to look up outside memory.
pub(super) const CHEAP_EXPRESSION: usize = 64 << 10;
/// Parsed values that are kept, so that many paths into one value parse it once.
pub(super) const PARSED_VALUES: usize = 8;
/// Bytes of source that the parsed values may have together. The newest is kept whatever its size.
pub(super) const PARSED_BYTES: usize = 16 << 20;
/// Bytes that a buffer or a result counts as in memory, beyond its contents.
pub(super) const ENTRY_WEIGHT: usize = 160;

/// Bytes of memory for what could be dropped, unless the builder says otherwise.
pub(super) const DEFAULT_MEMORY: usize = 256 << 20;
/// Bytes in the folder, unless the builder says otherwise.
pub(super) const DEFAULT_DISK: u64 = 10 << 30;
/// How long a job runs on when nobody needs it, unless the builder says otherwise.
pub(super) const DEFAULT_GRACE: Duration = Duration::from_secs(20);

/// Bytes of values that travel in the body of a message. More go as a blob.
pub(super) const MAX_INLINE: usize = 256 << 10;
/// Bytes in an accessor from a client, which is kept for as long as the client waits.
pub(super) const MAX_ACCESSOR: usize = 16 << 10;
/// Changes in one edit from a client.
pub(super) const MAX_CHANGES: usize = 100_000;
/// Conditions in one edit from a client. All are looked at again whenever one is decided.
pub(super) const MAX_CONDITIONS: usize = 1000;
/// Bytes of values in one edit from a client that is no admin, each as often as it is named.
pub(super) const MAX_ORDINARY_EDIT: usize = 256 << 20;
/// Workers that are registered with one graph.
pub(super) const MAX_WORKERS: usize = 4096;
/// Workers that a job is given to, one after another, if they die. It is few because the job may be
/// what kills them.
pub(super) const WORKER_TRIES: usize = 2;
/// Bytes of input files that go to a peer with one job. They are all in memory meanwhile.
pub(super) const MAX_SENT: u64 = 4 << 30;
/// Graphs that a job passes through, its origin included.
pub(super) const MAX_ROUTE: usize = 8;
/// How long Redis may take over a command, or a peer to say whether it has room.
pub(super) const REMOTE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a peer may take to send some bytes.
pub(super) const FETCH_TIMEOUT: Duration = Duration::from_secs(120);
/// How long Redis or a peer is left alone after it has failed.
pub(super) const REMOTE_BACKOFF: Duration = Duration::from_secs(5);
/// How long Redis or a peer is left alone after a timeout. It is longer, since finding that out
/// holds up a job.
pub(super) const TIMEOUT_BACKOFF: Duration = Duration::from_secs(60);
/// Bytes of a value under one key in Redis, which serves nobody else while it copies them.
#[cfg(feature = "redis")]
pub(super) const SHARED_PIECE: usize = 1 << 20;
/// Bytes in the longest value that goes into Redis, which holds everything in memory.
pub(super) const MAX_SHARED: usize = 64 << 20;
/// How long Redis keeps a key, so that one with no eviction policy does not grow for ever.
#[cfg(feature = "redis")]
pub(super) const SHARED_TTL: Duration = Duration::from_secs(30 * 24 * 3600);
