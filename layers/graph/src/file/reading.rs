//! Reading an input file or folder as a value.
//!
//! Bytes are kept in memory only if they had to be read anyway, and there is room. Otherwise the
//! value is a checksum, and its file is read when a job needs it.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use ringport_common::text_file;
use ringport_wire::{Code, Error, Result};

use super::hashes::{Hashes, Known};
use super::listing::{self, Listing};
use crate::data::{Checksum, FullContent, Manifest, Type, Utf8Check, Value, invalid};
use crate::disk::{Filter, Found, SourceFile, failed, stream, walk};
use crate::limits::{CHEAP_EXPRESSION, HELD_BYTES, MAX_VALUE, STREAMED};
use crate::plan::Initial;

const TEXT_EXTENSIONS: &str = "c cfg conf cpp css csv h html ini js jsonl log md ndjson py r rs rst \
    sh sql svg tex toml ts tsv txt xml";
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A file or a folder, and how a graph file asks for it to be read.
#[derive(Clone, PartialEq)]
pub(super) struct Request {
    pub(super) path: PathBuf,
    pub(super) kind: Option<Type>,
    pub(super) filter: Filter,
}

/// What was found there.
#[derive(Clone)]
pub(super) struct Contents {
    /// A folder always has its list of members.
    pub(super) first: Initial,
    /// The files that have the bytes which `first` lacks.
    pub(super) sources: Vec<Arc<SourceFile>>,
    /// The bytes as they are on disk.
    pub(super) listing: Listing,
    /// How many those are.
    pub(super) len: u64,
    /// The first bytes of a text file, which show its encoding.
    pub(super) start: [u8; 3],
}

impl Contents {
    /// The value, which is read now if it has not been.
    pub(super) fn value(&self) -> Result<Value> {
        self.first.value.clone().map_or_else(|| load(&self.sources, self.first.content), Ok)
    }
}

/// The bytes of `content`, from the one of these files that has them.
pub(super) fn load(sources: &[Arc<SourceFile>], content: FullContent) -> Result<Value> {
    let buffer =
        sources.iter().filter(|it| it.checksum == content.checksum).find_map(|it| it.load());
    let lost = || invalid("its bytes are in a store, or in a file that has just changed");
    buffer.map(|buffer| Value::known(content, buffer)).ok_or_else(lost)
}

#[derive(Clone)]
pub(super) struct InputReader {
    hashes: Hashes,
    /// Bytes that may still be kept in memory.
    room: u64,
}

/// What was learnt of one file.
struct Read {
    known: Known,
    len: u64,
    /// The bytes, if they have been read whole.
    raw: Option<Value>,
}

impl InputReader {
    pub(super) fn new(hashes: &Hashes) -> Self {
        Self { hashes: hashes.clone(), room: HELD_BYTES }
    }

    pub(super) fn read(&mut self, Request { path, kind, filter }: &Request) -> Result<Contents> {
        let metadata = fs::metadata(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => {
                let cure = "a path is relative to the graph file";
                Error::new(Code::NotFound, format!("there is no file `{}`; {cure}", path.display()))
            }
            _ => failed("read", path, cause),
        })?;
        let refusal = |why: &str| Err(invalid(format!("`{}`: {why}", path.display())));
        match (metadata.is_dir(), *kind) {
            (true, None | Some(Type::Deep)) => self.folder(path, filter),
            (true, Some(kind)) => refusal(&format!("a folder is of type deep, not {kind}")),
            (false, Some(Type::Deep)) => refusal("only a folder is of type deep"),
            _ if !filter.is_empty() => refusal("`include` and `exclude` are for a folder"),
            _ if !metadata.is_file() => refusal("it is not a plain file"),
            _ => self.file(path, &metadata, kind.unwrap_or_else(|| kind_of(path))),
        }
    }

    fn folder(&mut self, root: &Path, filter: &Filter) -> Result<Contents> {
        let (mut manifest, mut carried, mut sources, mut len) =
            (Manifest::default(), Vec::new(), Vec::new(), 0);
        walk(root, filter, |found| match found {
            Found::File { name, path, metadata } => {
                let file = self.file(&path, &metadata, Type::Bytes)?;
                len += file.len;
                carried.extend(file.first.value);
                sources.extend(file.sources);
                manifest.insert(name, file.first.content)
            }
            Found::EmptyFolder(name) => manifest.insert_folder(name),
            // Emacs locks a file with such a link.
            Found::DeadLink(name)
                if !name.rsplit('/').next().is_some_and(|it| it.starts_with(".#")) =>
            {
                tracing::warn!(link = ?root.join(name), "a link in an input leads to nothing, and is left out");
                Ok(())
            }
            _ => Ok(()),
        })?;
        let first = manifest.to_value().carrying(carried).into();
        Ok(Contents { first, sources, listing: listing::of_folder(&manifest), len, start: [0; 3] })
    }

    fn file(&mut self, path: &Path, metadata: &Metadata, kind: Type) -> Result<Contents> {
        let (fits, is_executable) = (Known::fits(kind), metadata.mode() & 0o100 != 0);
        let is_parsed = !matches!(kind, Type::Bytes | Type::Text);
        // What is parsed later is better read now, unless it is so long that the result is stored.
        let is_enough =
            |it: &Known| it.has(fits) && (!is_parsed || metadata.len() > CHEAP_EXPRESSION as u64);
        let (mut value, mut start) = (None, [0; 3]);
        let (known, len) = match self.hashes.get(path, metadata).filter(is_enough) {
            Some(known) => (known, metadata.len()),
            None => {
                let time = SystemTime::now();
                let Read { mut known, len, raw } = read(path, metadata, kind)?;
                if let Some(raw) = raw {
                    start = raw.as_bytes().first_chunk().copied().unwrap_or_default();
                    let read = interpret(raw, kind)
                        .map_err(|it| it.context(format!("`{}`", path.display())))?;
                    known.facts |= if read.checksum() == known.checksum { fits } else { 0 };
                    // The size of a file in /proc is not that of its bytes, and it is never the same twice.
                    let must_be_kept = is_parsed || !known.has(fits) || len != metadata.len();
                    if must_be_kept || len <= self.room {
                        self.room = self.room.saturating_sub(len);
                        value = Some(read.executable(is_executable));
                    }
                }
                if len == metadata.len() && len > 0 {
                    self.hashes.note(path, metadata, time, known);
                }
                (known, len)
            }
        };
        let content = |kind| FullContent::new(kind, known.checksum).executable(is_executable);
        let sources = value.is_none().then(|| SourceFile::new(path.into(), known.checksum, len));
        let first = value.map_or(Initial { content: content(kind), value: None }, Initial::from);
        let listing = listing::of_file(content(Type::Bytes));
        Ok(Contents { first, sources: sources.into_iter().collect(), listing, len, start })
    }
}

/// Hashes a long file a piece at a time, and reads any other whole. So it does a long one that has
/// to be decoded or parsed.
fn read(path: &Path, metadata: &Metadata, kind: Type) -> Result<Read> {
    let unreadable = |cause| failed("read", path, cause);
    let mut facts = Known::fits(Type::Bytes);
    if metadata.len() > STREAMED && matches!(kind, Type::Bytes | Type::Text) {
        let (mut utf8, mut is_plain) = (Utf8Check::default(), kind == Type::Text);
        let hashed = stream::hash(&stream::open(path).map_err(unreadable)?, |chunk, offset| {
            is_plain = is_plain
                && !chunk.contains(&0)
                && !(offset == 0 && chunk.starts_with(BYTE_ORDER_MARK));
            if is_plain {
                utf8.add(chunk);
            }
            Ok(())
        });
        let (checksum, len) = hashed.map_err(unreadable)?;
        facts |= if is_plain && utf8.has_passed() { Known::fits(Type::Text) } else { 0 };
        if facts & Known::fits(kind) != 0 {
            return Ok(Read { known: Known { checksum, facts }, len, raw: None });
        }
    }
    let too_long = || {
        let what = if kind == Type::Text { "is not plain UTF-8" } else { "is parsed" };
        let message = format!(
            r#"`{}` {what}, which takes a file of at most {MAX_VALUE} bytes; write type = "bytes""#,
            path.display()
        );
        Error::new(Code::TooLarge, message)
    };
    Value::check_len(metadata.len()).map_err(|_| too_long())?;
    let bytes = stream::open(path)
        .and_then(|file| stream::read(&file, metadata.len(), MAX_VALUE as u64 + 1));
    let raw = Value::bytes(bytes.map_err(unreadable)?);
    raw.check_size().map_err(|_| too_long())?;
    let (checksum, len): (Checksum, _) = (raw.checksum(), raw.as_bytes().len() as u64);
    Ok(Read { known: Known { checksum, facts }, len, raw: Some(raw) })
}

/// The bytes of a file as a value of this type.
fn interpret(raw: Value, kind: Type) -> Result<Value> {
    if kind == Type::Bytes {
        return Ok(raw);
    }
    let text = text_file::decode(raw.as_bytes()).ok_or_else(|| {
        invalid(format!(r#"{}, or write type = "bytes""#, text_file::decode_error(raw.as_bytes())))
    })?;
    if text.as_bytes() == raw.as_bytes() { raw.retyped(Type::Text) } else { Value::text(text) }
        .convert(kind)
}

/// The bytes for `text` in the encoding of a file that has this start.
pub(super) fn encode_like(start: [u8; 3], text: &Value) -> Result<Value> {
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| -> Result<Vec<u8>> {
        Ok(mark.encode_utf16().chain(text.as_str()?.encode_utf16()).flat_map(unit).collect())
    };
    Ok(Value::bytes(match start {
        _ if text.kind() == Type::Bytes => return Ok(text.clone()),
        [0xff, 0xfe, _] => utf16("\u{feff}", u16::to_le_bytes)?,
        [0xfe, 0xff, _] => utf16("\u{feff}", u16::to_be_bytes)?,
        [1..=0xff, 0, _] => utf16("", u16::to_le_bytes)?,
        [0, 1..=0xff, _] => utf16("", u16::to_be_bytes)?,
        _ if start == BYTE_ORDER_MARK => [BYTE_ORDER_MARK, text.as_bytes()].concat(),
        _ => return Ok(text.clone()),
    }))
}

fn kind_of(path: &Path) -> Type {
    let Some(extension) = path.extension() else { return Type::Bytes };
    match &*extension.to_string_lossy().to_lowercase() {
        "json" => Type::Json,
        "yaml" | "yml" => Type::Yaml,
        other if TEXT_EXTENSIONS.split(' ').any(|known| known == other) => Type::Text,
        _ => Type::Bytes,
    }
}
