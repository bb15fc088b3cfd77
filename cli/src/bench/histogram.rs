//! A histogram of latencies, with six buckets for each factor of ten and round numbers as edges.

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::output::table::{Align, Table};
use crate::output::units;

/// Characters in the longest bar.
const MAX_BAR_WIDTH: u64 = 40;
/// Buckets that are drawn. Slower ones are added up in one more row.
const MAX_ROWS: usize = 9;

/// The calls that took less than `below_ns`, and are in no earlier bucket.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub(super) struct Bucket {
    below_ns: u64,
    calls: u64,
}

/// Every bucket from the fastest call's to the slowest's.
pub(super) fn buckets(latencies: &Histogram<u64>) -> Vec<Bucket> {
    let values = latencies.iter_recorded();
    let mut values = values.map(|v| (v.value_iterated_to(), v.count_at_value())).peekable();
    let edges = (0..14).flat_map(|power| [10, 15, 20, 30, 50, 70].map(|n| n * 10_u64.pow(power)));
    let buckets = edges.map_while(|below_ns| {
        values.peek()?;
        let inside = std::iter::from_fn(|| values.next_if(|&(value, _)| value < below_ns));
        Some(Bucket { below_ns, calls: inside.map(|(_, calls)| calls).sum() })
    });
    buckets.skip_while(|bucket| bucket.calls == 0).collect()
}

pub(super) fn draw(heading: &str, buckets: &[Bucket]) -> Table {
    let total: u64 = buckets.iter().map(|bucket| bucket.calls).sum();
    let row = |sign, edge, calls| (format!("{sign} {:>7}", units::nanoseconds(edge)), calls);
    // The rows always reach past the fullest bucket, even if that takes more than `MAX_ROWS`.
    let peak = (0..buckets.len()).max_by_key(|&index| buckets[index].calls).unwrap_or(0);
    let (drawn, tail) = buckets.split_at(MAX_ROWS.max(peak + 2).min(buckets.len()));
    let mut rows: Vec<_> = drawn.iter().map(|b| row("   below", b.below_ns, b.calls)).collect();
    if let (Some(last), [_, ..]) = (drawn.last(), tail) {
        rows.push(row("at least", last.below_ns, tail.iter().map(|bucket| bucket.calls).sum()));
    }
    let most = rows.iter().map(|&(_, calls)| calls).max().unwrap_or(0).max(1);
    let mut table =
        Table::new([(heading, Align::Right), ("calls", Align::Right), ("", Align::Left)]);
    for (name, calls) in rows {
        let share = format!("{:.2}%", 100.0 * calls as f64 / total as f64);
        table.row([name, share, "#".repeat(((calls * MAX_BAR_WIDTH + most / 2) / most) as usize)]);
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    fn buckets_of(values: &[u64]) -> Vec<Bucket> {
        let mut latencies = Histogram::new(3).unwrap();
        values.iter().for_each(|&value| latencies.record(value).unwrap());
        buckets(&latencies)
    }

    #[test]
    fn each_call_is_in_the_bucket_above_it_and_gaps_are_kept() {
        let expected = [(300, 2), (500, 1), (700, 0), (1000, 1)];
        let expected = expected.map(|(below_ns, calls)| Bucket { below_ns, calls });
        assert_eq!(buckets_of(&[200, 299, 300, 999]), expected);
    }

    #[test]
    fn a_long_tail_is_drawn_as_one_row() {
        let drawn = draw("time", &buckets_of(&[250, 250, 90_000, 5_000_000])).to_string();
        let rows: Vec<_> = drawn.lines().skip(1).collect();
        assert_eq!(rows.len(), MAX_ROWS + 1);
        assert_eq!(rows[0], format!("   below  300 ns  50.00%  {}", "#".repeat(40)));
        assert!(rows[MAX_ROWS].starts_with("at least 7.00 us  50.00%"), "{drawn}");
    }
}
