//! A server's totals, in Prometheus's text format.

use ringport_wire::admin::{Stats, Traffic};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) fn render(stats: &Stats) -> String {
    let Traffic { requests, errors, bytes_in, bytes_out, .. } = stats.traffic;
    let metrics = [
        ("sessions", stats.sessions, "Sessions that are open."),
        ("requests_running", stats.requests_running, "Requests that have not been answered."),
        ("sessions_opened_total", stats.sessions_opened, "Sessions that have been opened."),
        ("sessions_refused_total", stats.sessions_refused, "Connections refused in the handshake."),
        ("sessions_dropped_total", stats.sessions_dropped, "Sessions that broke the protocol."),
        ("requests_total", requests, "Requests received."),
        ("request_errors_total", errors, "Requests answered with an error."),
        ("received_bytes_total", bytes_in, "Bytes of request bodies and records received."),
        ("sent_bytes_total", bytes_out, "Bytes of reply bodies and records sent."),
    ];
    let family = |(name, value, help): (&str, u64, &str)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format!("ringport_{name}");
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
    };
    metrics.map(family).concat()
}
