//! File names as the names of members, which are text, and back.
//!
//! A byte of a file name that is not UTF-8 becomes the private-use character U+10FF00 plus that
//! byte. So do the bytes of such a character itself, which gives each file name a name of its own.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use ringport_wire::Result;

use crate::data::invalid;

const ESCAPES: u32 = 0x10_ff00;

pub(crate) fn from_file(name: &OsStr) -> String {
    let escape = |byte: &u8| char::from_u32(ESCAPES + u32::from(*byte));
    let mut text = String::with_capacity(name.len());
    for chunk in name.as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            match escaped_byte(letter) {
                Some(_) => text.extend(letter.to_string().as_bytes().iter().filter_map(escape)),
                None => text.push(letter),
            }
        }
        text.extend(chunk.invalid().iter().filter_map(escape));
    }
    text
}

pub(crate) fn to_bytes(name: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(name.len());
    for letter in name.chars() {
        match escaped_byte(letter) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

/// The path of a member within its folder. A name that would lead out of that is refused.
pub(crate) fn to_path(name: &str) -> Result<PathBuf> {
    if name.split('/').any(|part| matches!(part, "" | "." | "..") || part.contains('\0')) {
        return Err(invalid(format!("the member `{name}` cannot be a file within a folder")));
    }
    Ok(OsString::from_vec(to_bytes(name)).into())
}

fn escaped_byte(letter: char) -> Option<u8> {
    u8::try_from(u32::from(letter).checked_sub(ESCAPES)?).ok().filter(|byte| !byte.is_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_file_name_comes_back_and_no_escape_leads_out_of_the_folder() {
        for name in [&b"caf\xe9"[..], "é \u{10ffe9}".as_bytes(), "\u{10ff2f}".as_bytes()] {
            assert_eq!(to_bytes(&from_file(OsStr::from_bytes(name))), name);
        }
        assert_eq!(from_file("é.txt".as_ref()), "é.txt");
        assert!(!to_bytes("..\u{10ff2f}x").contains(&b'/'));
    }
}
