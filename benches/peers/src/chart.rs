//! The bar chart of the 32-byte round trips.

use rivals::job::Contestant;

use crate::cases::ROUND_TRIPS;
use crate::report::{self, Report};

const WIDTH: f64 = 790.0;
/// Where the axis starts and ends. The names lie left of it, and the figures may pass its end.
const LEFT: f64 = 226.0;
const RIGHT: f64 = 720.0;
const TOP: f64 = 40.0;
const ROW: f64 = 30.0;
/// Mid tones, which have contrast on white and on black, so the chart needs no background.
const INK: &str = "#737c87";
const ACCENT: &str = "#2f7de1";

/// Draws the medians in the report of the `rtt` case, fastest first.
pub fn svg(report: &Report) -> String {
    let median = |who: Contestant| Some((*report.figures.get(who.key())?.max(&1), who));
    let mut bars: Vec<_> = ROUND_TRIPS.into_iter().filter_map(median).collect();
    bars.sort_by_key(|&(nanoseconds, _)| nanoseconds);
    let first = bars.first().map_or(1, |bar| (bar.0 / 2).max(1).ilog10());
    let last = bars.last().map_or(first, |bar| bar.0.ilog10()) + 1;
    let x = |nanoseconds: f64| {
        LEFT + (RIGHT - LEFT) * (nanoseconds.log10() - f64::from(first)) / f64::from(last - first)
    };
    let bottom = TOP + ROW * bars.len() as f64;
    let height = bottom + 28.0;
    let title = "32-byte round trip between two processes (median, log scale; shorter is better)";
    let mut lines = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="14" fill="{INK}">"#
        ),
        format!("<title>{title}</title>"),
        format!(r#"<text x="{}" y="22" text-anchor="middle">{title}</text>"#, WIDTH / 2.0),
    ];
    for power in first..=last {
        let at = x(10f64.powi(power as i32));
        let label =
            format!("{} {}", 10u32.pow(power % 3), ["ns", "µs", "ms", "s"][power as usize / 3]);
        lines.push(format!(
            r#"<path d="M{at:.1} {TOP}V{bottom}" stroke="{INK}" stroke-opacity="0.25"/>"#
        ));
        lines.push(format!(
            r#"<text x="{at:.1}" y="{}" text-anchor="middle" font-size="12">{label}</text>"#,
            bottom + 18.0
        ));
    }
    for (index, &(nanoseconds, contestant)) in bars.iter().enumerate() {
        let (top, end) = (TOP + ROW * index as f64 + 5.0, x(nanoseconds as f64));
        let (baseline, name, time) =
            (top + 15.0, contestant.label(), report::time(nanoseconds as f64));
        let group = match contestant {
            Contestant::Ringport => format!(r#"<g fill="{ACCENT}" font-weight="bold">"#),
            Contestant::RingportInline | Contestant::TokioToAsync => {
                format!(r#"<g fill="{ACCENT}" fill-opacity="0.7">"#)
            }
            _ => "<g>".into(),
        };
        lines.extend([
            group,
            format!(r#"<text x="{}" y="{baseline}" text-anchor="end">{name}</text>"#, LEFT - 10.0),
            format!(r#"<rect x="{LEFT}" y="{top}" width="{:.1}" height="20" rx="2"/>"#, end - LEFT),
            format!(r#"<text x="{:.1}" y="{baseline}">{time}</text>"#, end + 8.0),
            "</g>".into(),
        ]);
    }
    lines.join("\n") + "\n</svg>\n"
}
