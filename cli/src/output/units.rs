//! Quantities for people: three significant digits and a unit.

use std::time::Duration;

pub(crate) fn nanoseconds(count: u64) -> String {
    match count {
        ..1000 => format!("{count} ns"),
        _ => scaled(count as f64 / 1e3, 1e3, &[" us", " ms", " s"]),
    }
}

pub(crate) fn time(time: Duration) -> String {
    nanoseconds(time.as_nanos() as u64)
}

pub(crate) fn size(bytes: u64) -> String {
    match bytes {
        ..1024 => format!("{bytes} B"),
        _ => scaled(bytes as f64 / 1024.0, 1024.0, &[" KiB", " MiB", " GiB", " TiB"]),
    }
}

/// Such as `1.25 million`.
pub(crate) fn amount(count: f64) -> String {
    scaled(count, 1e3, &["", " thousand", " million", " billion"])
}

/// Such as `1.25M`, for a narrow column.
pub(crate) fn short_amount(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => scaled(count as f64 / 1e3, 1e3, &["k", "M", "G", "T"]),
    }
}

/// The two largest units, such as `3m05s`.
pub(crate) fn age(age: Duration) -> String {
    let seconds = age.as_secs();
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{minutes}m{:02}s", seconds % 60),
        3600..86_400 => format!("{hours}h{:02}m", minutes % 60),
        _ => format!("{days}d{:02}h", hours % 24),
    }
}

fn scaled(value: f64, step: f64, units: &[&str]) -> String {
    if value >= step - 0.5 && units.len() > 1 {
        return scaled(value / step, step, &units[1..]);
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}{}", units[0])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_up_moves_to_the_next_unit() {
        let times = [999, 1000, 9_996, 21_449, 999_600, 5_000_000_000_000].map(nanoseconds);
        assert_eq!(times, ["999 ns", "1.00 us", "10.0 us", "21.4 us", "1.00 ms", "5000 s"]);
        assert_eq!([0, 1536, (1 << 20) - 1].map(size), ["0 B", "1.50 KiB", "1.00 MiB"]);
    }

    #[test]
    fn an_age_has_its_two_largest_units() {
        let ages = [59, 185, 3600, 90_000].map(Duration::from_secs).map(age);
        assert_eq!(ages, ["59s", "3m05s", "1h00m", "1d01h"]);
    }
}
