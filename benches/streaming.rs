//! The throughput of a sub-channel from another process, by link and size of record.

mod support;

use std::hint::black_box;
use std::time::Instant;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_main};
use ringport::Client;

/// Reads every byte of `count` records.
fn read(client: &Client, count: u64, len: usize) -> ringport::Result<()> {
    let mut call = client.submit("stream", ringport::encode(&(count, len))?)?;
    while let Some(record) = call.next_record()? {
        black_box(record.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte)));
    }
    call.wait().map(drop)
}

fn streaming() {
    let peer = support::Peer::start();
    let mut criterion = Criterion::default().configure_from_args();
    for client in &peer.clients {
        let mut group = criterion.benchmark_group(format!("streaming/{}", client.link()));
        for len in [64, 4 << 10, 64 << 10] {
            group.throughput(Throughput::Bytes(len as u64));
            group.bench_function(BenchmarkId::from_parameter(len), |bencher| {
                bencher.iter_custom(|count| {
                    let start = Instant::now();
                    read(client, count, len).unwrap();
                    start.elapsed()
                });
            });
        }
    }
}

criterion_main!(streaming);
