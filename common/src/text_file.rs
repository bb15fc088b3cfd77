//! Text files, read the same whichever editor or shell saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The text at `path`, with no byte order mark and with `\n` line ends. `what` names it in the
/// error, which is a message for the user.
pub fn read(path: &Path, what: &str, max_mebibytes: u64) -> Result<String, String> {
    let invalid = |why: &str| format!("cannot read the {what} `{}`: {why}", path.display());
    let (mut bytes, limit) = (Vec::new(), max_mebibytes << 20);
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|cause| invalid(&format!("{cause}; check the path and its permissions")))?;
    if bytes.len() as u64 > limit {
        return Err(invalid(&format!("it is over {max_mebibytes} MiB; check the path")));
    }
    let text = decode(&bytes).ok_or_else(|| invalid(&decode_error(&bytes)))?;
    Ok(text.replace("\r\n", "\n"))
}

/// What is wrong with `bytes` that do not decode. A stray byte in UTF-8 is named with its line.
pub fn decode_error(bytes: &[u8]) -> String {
    let place = match bytes.utf8_chunks().next() {
        Some(start) if !bytes.contains(&0) => {
            format!(" (see its line {})", 1 + start.valid().matches('\n').count())
        }
        _ => String::new(),
    };
    format!("it is not text{place}; save it as UTF-8 or UTF-16")
}

/// The text in `bytes`, with no byte order mark and with its line ends as they are.
pub fn decode(bytes: &[u8]) -> Option<String> {
    // Without a mark, UTF-16 shows by the zero half of its first character.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).ok()?.to_owned(),
    };
    (!text.contains('\0')).then(|| text.trim_start_matches('\u{feff}').to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_end_reads_the_same() {
        let (plain, file) = ("a = é\nb = 🔑\n", tempfile::NamedTempFile::new().unwrap());
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n"] {
                let text = format!("{mark}{}", plain.replace('\n', line_end));
                let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [little, big, text.into_bytes()] {
                    std::fs::write(&file, &bytes).unwrap();
                    assert_eq!(read(file.path(), "file", 1).unwrap(), plain, "{bytes:?}");
                }
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused() {
        let utf32 = b"\xff\xfe\0\0a\0\0\0";
        for bytes in [&b"caf\xe9"[..], b"\xff\xfea", b"\xff\xfe\x00\xd8", b"ab\0", utf32] {
            assert_eq!(decode(bytes), None, "{bytes:?}");
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = read(Path::new("/dev/zero"), "token file", 1).unwrap_err();
        assert!(error.contains("over 1 MiB"), "{error}");
    }
}
