//! Other people's text, made fit for logs and terminals.

use std::fmt::{self, Write};

/// Displays `text` on one line, with control and direction-changing characters escaped.
pub fn printable(text: &str) -> impl fmt::Display + '_ {
    Printable(text)
}

/// The longest prefix of `text` that has at most `limit` bytes and ends between characters.
pub fn truncate(text: &str, limit: usize) -> &str {
    (0..=limit.min(text.len())).rev().find_map(|end| text.get(..end)).unwrap_or_default()
}

struct Printable<'a>(&'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            let moves_text = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || moves_text {
                write!(f, "{}", c.escape_default())
            } else {
                f.write_char(c)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn letters_stay_and_overrides_are_escaped() {
        assert_eq!(printable("é 日本\u{202e}\t").to_string(), r"é 日本\u{202e}\t");
    }

    #[test]
    fn truncation_never_splits_a_character() {
        assert_eq!(truncate("aé", 2), "a");
        assert_eq!(truncate("aé", 9), "aé");
    }
}
