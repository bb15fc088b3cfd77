//! Reading and writing files of any size in little memory.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use ringport_ipc::host::{ReservedStdio, within_file_size_limit};

use crate::data::{Buffer, Checksum};
use crate::limits::{CHUNK, STREAMED};

pub(crate) fn open(path: &Path) -> io::Result<File> {
    ReservedStdio::during(|| File::open(path))
}

/// Hashes what is left of `file`, and shows each piece with its offset to `inspect`. Returns the
/// checksum and the length.
pub(crate) fn hash(
    mut file: &File,
    mut inspect: impl FnMut(&[u8], u64) -> io::Result<()>,
) -> io::Result<(Checksum, u64)> {
    let (mut hasher, mut offset) = (blake3::Hasher::new(), 0);
    // A short file gets a short buffer. One that claims to be empty may be in /proc.
    let mut chunk = vec![0; file.metadata()?.len().clamp(4096, CHUNK as u64) as usize];
    loop {
        match file.read(&mut chunk) {
            Ok(0) => return Ok((Checksum::from_bytes(hasher.finalize().into()), offset)),
            Ok(len) => {
                hasher.update(&chunk[..len]);
                inspect(&chunk[..len], offset)?;
                offset += len as u64;
            }
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
}

/// Copies `from` into the empty file `to`, and returns the checksum and the length of what it copied.
pub(crate) fn copy(from: &File, to: &File) -> io::Result<(Checksum, u64)> {
    within_file_size_limit(|| {
        let mut has_hole = false;
        let copied =
            hash(from, |chunk, offset| write_chunk(to, chunk, offset).map(|it| has_hole = it))?;
        if has_hole { to.set_len(copied.1) } else { Ok(()) }.map(|()| copied)
    })
}

/// Writes `buffer` into the empty file `to`.
pub(crate) fn write(buffer: &Buffer, to: &File) -> io::Result<()> {
    within_file_size_limit(|| {
        let mut chunks = buffer.chunks().zip((0..).step_by(CHUNK));
        let has_hole =
            chunks.try_fold(false, |_, (chunk, offset)| write_chunk(to, chunk, offset))?;
        if has_hole { to.set_len(buffer.len() as u64) } else { Ok(()) }
    })
}

/// Leaves a hole for a whole chunk of zeros, so that a sparse file stays so. Returns whether it did.
fn write_chunk(file: &File, chunk: &[u8], offset: u64) -> io::Result<bool> {
    let is_hole = chunk.len() == CHUNK && chunk[0] == 0 && chunk[1..] == chunk[..CHUNK - 1];
    if is_hole { Ok(true) } else { file.write_all_at(chunk, offset).map(|()| false) }
}

/// Up to `limit` bytes of `file`, which is expected to have `len`.
pub(crate) fn read(file: &File, len: u64, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len.min(limit) as usize + 1);
    file.take(limit).read_to_end(&mut bytes).map(|_| bytes)
}

/// The bytes of a file that may change later, and their checksum. A long one is copied to a file
/// with no name, and is mapped from there.
pub(crate) fn snapshot(file: &File) -> io::Result<(Checksum, Buffer)> {
    let len = file.metadata()?.len();
    if len <= STREAMED {
        let bytes = read(file, len, u64::MAX)?;
        return Ok((Checksum::of(&bytes), bytes.into()));
    }
    let private = ReservedStdio::during(tempfile::tempfile)?;
    Ok((copy(file, &private)?.0, Buffer::map(&private)?))
}
