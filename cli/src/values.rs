//! Reading the values of flags: times, sizes and counts.

use std::time::Duration;

/// Reads a number of seconds, or a time with units.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let parsed = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    parsed.ok_or("write seconds, such as 2.5, or a time with a unit, such as 500ms or 2m")
}

/// Like [`duration`], where zero makes no sense.
pub(crate) fn positive_duration(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or("it must be more than 0")
}

/// Reads a number of bytes, or a size with a unit.
pub(crate) fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = parse_size::parse_size(text).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or("write bytes, such as 4096, or a size with a unit, such as 64KiB or 1GiB")
}

/// Reads a count.
pub(crate) fn count(text: &str) -> Result<usize, &'static str> {
    text.parse().map_err(|_| "write a whole number, such as 100")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_seconds_or_has_a_unit() {
        assert_eq!(duration("2.5"), Ok(Duration::from_millis(2500)));
        assert_eq!(duration("1m 500ms"), Ok(Duration::from_millis(60_500)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        for wrong in ["", "-1", "nan", "inf", "1e99", "soon"] {
            assert!(duration(wrong).is_err(), "{wrong}");
        }
        assert!(positive_duration("0s").is_err());
    }

    #[test]
    fn a_size_is_bytes_or_has_a_unit() {
        let sizes = ["4096", "64MiB", "1.5 kib", "2MB"].map(size);
        assert_eq!(sizes, [4096, 64 << 20, 1536, 2_000_000].map(Ok));
        for wrong in ["", "-1", "MiB", "1,5MiB", "64 apples", "99EiB"] {
            assert!(size(wrong).is_err(), "{wrong}");
        }
    }
}
