//! The time of one call to another process, by link, kind of service and size.

mod support;

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, criterion_main};

fn round_trip() {
    let peer = support::Peer::start();
    let mut criterion = Criterion::default().configure_from_args();
    for client in &peer.clients {
        let mut group = criterion.benchmark_group(format!("round_trip/{}", client.link()));
        for len in [32, 4 << 10, 64 << 10, 1 << 20] {
            let body = vec![1; len];
            for service in ["inline", "default"] {
                group.bench_function(BenchmarkId::new(service, len), |bencher| {
                    bencher.iter(|| client.call(service, black_box(&body)).unwrap());
                });
            }
        }
    }
}

criterion_main!(round_trip);
