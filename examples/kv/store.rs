//! The data: an ordered map, loaded from a text file.

use std::collections::BTreeMap;
use std::ops::Bound;

/// Keys in order. A key that the file has several times keeps all its values.
pub(crate) struct Store(BTreeMap<String, Vec<String>>);

impl Store {
    /// Reads one entry a line. The key ends at the first tab or, if the line has none, at the first
    /// space. The file is UTF-8, or UTF-16 with a byte-order mark.
    pub(crate) fn parse(file: &[u8]) -> Result<Self, String> {
        let (text, encoding, is_damaged) = encoding_rs::UTF_8.decode(file);
        let mut entries = BTreeMap::<_, Vec<_>>::new();
        for (number, line) in (1..).zip(text.replace("\r\n", "\n").split(['\n', '\r'])) {
            if line.contains('\0') || (is_damaged && line.contains(char::REPLACEMENT_CHARACTER)) {
                return Err(format!(
                    "line {number} is not {}; save the file as UTF-8",
                    encoding.name()
                ));
            }
            let split = line.split_once('\t').or_else(|| line.trim().split_once(' '));
            let (key, value) = split.unwrap_or((line, ""));
            if !line.trim().is_empty() {
                entries.entry(key.trim().to_owned()).or_default().push(value.trim().to_owned());
            }
        }
        Ok(Self(entries))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn get(&self, key: &str) -> Option<&[String]> {
        self.0.get(key).map(Vec::as_slice)
    }

    /// The entries from the key `from` up to, and not including, `to`.
    pub(crate) fn scan<'a>(
        &'a self,
        from: &str,
        to: Option<&'a str>,
    ) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0
            .range::<str, _>((Bound::Included(from), Bound::Unbounded))
            .take_while(move |(key, _)| to.is_none_or(|to| key.as_str() < to))
            .flat_map(|(key, values)| values.iter().map(move |value| (&**key, &**value)))
    }
}
