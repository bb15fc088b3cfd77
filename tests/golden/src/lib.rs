//! Reads the files in `spec/golden`, whose format `spec/README.md` gives.

use std::collections::BTreeMap;

/// The examples in `text`, by name.
pub fn examples(text: &str) -> BTreeMap<&str, Vec<u8>> {
    let mut examples = Vec::<(&str, Vec<u8>)>::new();
    let lines = text.lines().filter_map(|line| line.split('#').next());
    for word in lines.flat_map(str::split_whitespace) {
        if word.starts_with('[') {
            examples.push((word.trim_matches(['[', ']']), Vec::new()));
            continue;
        }
        let (name, bytes) = examples.last_mut().expect("bytes before the first name");
        if let Some(offset) = word.strip_prefix('@') {
            let offset = offset.parse().unwrap();
            assert!(bytes.len() <= offset, "{name} is already past {word}");
            bytes.resize(offset, 0);
        } else {
            let (byte, count) = word.split_once('*').unwrap_or((word, "1"));
            let byte = u8::from_str_radix(byte, 16).unwrap();
            bytes.extend(std::iter::repeat_n(byte, count.parse().unwrap()));
        }
    }
    examples.into_iter().collect()
}
