//! The bytes of a journal.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use ringport_wire::Code;
use ringport_wire::codec::{decode_prefix, encode};

use super::JournalFrame;
use crate::data::Checksum;

const FORMAT: &str = "ringport graph journal ";
const VERSION: u32 = 1;
/// A frame's length, the complement of that, and its checksum.
const HEADER: usize = 8 + 8 + 32;

pub(super) fn first_line() -> String {
    format!("{FORMAT}{VERSION}\n")
}

/// Writes `frame`, and returns its length in bytes.
pub(super) fn write_frame(file: &File, frame: &JournalFrame) -> io::Result<u64> {
    let lens: Vec<_> = frame.buffers.values().map(|buffer| buffer.len() as u64).collect();
    let head = encode(&(&frame.cells, &lens))?;
    let parts = || [&head[..]].into_iter().chain(frame.buffers.values().map(|buffer| &**buffer));
    let (mut hasher, len) = (blake3::Hasher::new(), head.len() as u64 + lens.iter().sum::<u64>());
    parts().for_each(|part| _ = hasher.update(part));
    let mut writer = BufWriter::new(file);
    writer.write_all(
        &[&len.to_le_bytes()[..], &(!len).to_le_bytes(), hasher.finalize().as_bytes()].concat(),
    )?;
    parts().try_for_each(|part| writer.write_all(part))?;
    writer.flush().map(|()| HEADER as u64 + len)
}

/// The frames, and where the last whole one ends. An error completes "the journal ...".
pub(super) fn parse(bytes: &[u8]) -> Result<(Vec<JournalFrame>, u64), (Code, String)> {
    let start = bytes.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    let line = String::from_utf8_lossy(&bytes[..start]);
    match line.strip_prefix(FORMAT).and_then(|version| version.trim_end().parse::<u32>().ok()) {
        Some(VERSION) => {}
        Some(version) => {
            return Err((
                Code::Version,
                format!("has format {version}, and this release reads {VERSION}; upgrade ringport"),
            ));
        }
        None => {
            return Err((
                Code::Invalid,
                "is some other kind of file; move it away, or keep the state elsewhere".into(),
            ));
        }
    }
    let (mut frames, mut offset) = (Vec::new(), start);
    while let Some((header, rest)) = bytes[offset..].split_first_chunk::<HEADER>() {
        let [len, complement] = [0, 1].map(|index| u64::from_le_bytes(header.as_chunks().0[index]));
        let (body, after) = match rest.split_at_checked(len as usize) {
            _ if len != !complement => (None, rest),
            Some((body, after)) => {
                (Some(body).filter(|body| Checksum::of(body).as_bytes()[..] == header[16..]), after)
            }
            None => (None, &[][..]),
        };
        match body.and_then(read_frame) {
            Some(frame) => frames.push(frame),
            // A crash can cut short only the last frame, which nobody was told had been written.
            None if after.iter().all(|&byte| byte == 0) => break,
            None => return Err(damaged(offset)),
        }
        offset += HEADER + len as usize;
    }
    // A journal is created with its first frame by a rename, so a crash cannot have lost that one.
    if frames.is_empty() { Err(damaged(offset)) } else { Ok((frames, offset as u64)) }
}

fn damaged(offset: usize) -> (Code, String) {
    let cure = "restore it, or remove it to start from the cells' first values";
    (Code::Invalid, format!("is damaged at byte {offset}; {cure}"))
}

fn read_frame(body: &[u8]) -> Option<JournalFrame> {
    let ((cells, lens), mut rest) = decode_prefix::<(_, Vec<u64>)>(body).ok()?;
    let cut =
        |len: u64| rest.split_off(..len as usize).map(|bytes| (Checksum::of(bytes), bytes.into()));
    Some(JournalFrame { cells, buffers: lens.into_iter().map(cut).collect::<Option<_>>()? })
}
