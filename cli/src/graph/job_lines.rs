//! What running jobs print, as whole lines.

use std::collections::HashMap;

use crate::output;

/// Bytes past which a line is shown although it has not ended.
const MAX_LINE: usize = 16 << 10;

/// The unfinished last line of each cell's job.
#[derive(Default)]
pub(super) struct JobLines(HashMap<String, Vec<u8>>);

impl JobLines {
    /// The lines that `bytes` complete, each after the name of its cell and safe for a terminal. A
    /// carriage return ends a line too, so that a progress bar shows as it moves.
    pub(super) fn add(&mut self, cell: &str, bytes: &[u8]) -> Vec<String> {
        let (unfinished, mut lines) = (self.0.entry(cell.into()).or_default(), Vec::new());
        for piece in bytes.split_inclusive(|byte| b"\r\n".contains(byte)) {
            unfinished.extend_from_slice(piece);
            if piece.ends_with(b"\n") || piece.ends_with(b"\r") || unfinished.len() > MAX_LINE {
                lines.extend(shown(cell, &std::mem::take(unfinished)));
            }
        }
        lines
    }

    /// The last line of a job that has ended, if that had no line break.
    pub(super) fn finish(&mut self, cell: &str) -> Option<String> {
        shown(cell, &self.0.remove(cell)?)
    }
}

fn shown(cell: &str, line: &[u8]) -> Option<String> {
    let line = String::from_utf8_lossy(line.trim_ascii_end());
    (!line.is_empty()).then(|| format!("{cell} | {}", output::safe_lines(&line)))
}
