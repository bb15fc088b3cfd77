//! The async forms, under tokio on both sides.

use std::thread;

use ringport::Shutdown::Graceful;
use ringport::{Client, Code, Error, LinkKind, Request, Responder, ServerBuilder};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::support::*;

on_both_links!(
    tasks_and_threads_share_a_client,
    a_waiting_future_leaves_its_thread_free,
    a_future_meets_its_deadline_without_the_runtimes_timer,
    dropping_a_future_cancels_its_request,
    a_dropped_read_loses_no_record,
    one_thread_on_each_side_runs_many_duplex_streams,
    an_async_service_is_woken_by_cancel_and_by_shutdown,
    a_future_learns_that_the_server_is_gone,
);

fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

/// Adds a service whose requests all run as tasks on one thread.
fn with_async_service<F: Future<Output = ()> + Send + 'static>(
    name: &str,
    handler: fn(Request, Responder) -> F,
) -> ServerBuilder {
    let runtime = one_thread();
    let handle = runtime.handle().clone();
    thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    services().inline_service(name, move |request, responder| {
        handle.spawn(handler(request, responder));
    })
}

fn tasks_and_threads_share_a_client(link: LinkKind) {
    fn calls(seed: usize) -> impl Iterator<Item = (&'static str, Vec<u8>)> {
        let services = ["echo", "default_echo", "pooled_echo", "async_echo"].into_iter().cycle();
        services.zip((0..300).map(move |round| pattern(seed, 1 << (round % 18))))
    }
    async fn echo(request: Request, responder: Responder) {
        responder.body(request.body());
    }
    async fn task(client: Client, seed: usize) {
        for (service, body) in calls(seed) {
            assert_eq!(client.call_async(service, &body).await.unwrap(), body);
        }
        assert_eq!(client.request("echo").call_typed_async(&seed).await, Ok(seed));
    }
    let server = serve(link, with_async_service("async_echo", echo));
    let client = server.client(|client, _| {
        let runtime = Builder::new_multi_thread().worker_threads(2).build().unwrap();
        let tasks: Vec<_> = (0..16).map(|seed| runtime.spawn(task(client.clone(), seed))).collect();
        thread::scope(|scope| {
            for seed in 16..19 {
                let client = &client;
                scope.spawn(move || {
                    for (service, body) in calls(seed) {
                        assert_eq!(client.call(service, &body).unwrap(), body);
                    }
                });
            }
        });
        tasks.into_iter().for_each(|task| runtime.block_on(task).unwrap());
        runtime.block_on(client.shutdown_async(Graceful)).unwrap();
    });
    client.join();
}

fn a_waiting_future_leaves_its_thread_free(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let other = async {
            assert_eq!(client.call_async("echo", "quick").await.unwrap(), "quick");
            parent.meet("the other future ran");
        };
        let both = async { tokio::join!(biased; client.call_async("manual", ""), other) };
        assert_eq!(one_thread().block_on(both).0.unwrap(), "slow");
    });
    let responder = server.next_responder();
    client.meet("the other future ran");
    responder.body("slow");
    client.join();
}

fn a_future_meets_its_deadline_without_the_runtimes_timer(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let call = |service, limit| client.request(service).timeout(limit).call_async("");
        Builder::new_current_thread().build().unwrap().block_on(async {
            let hasty = async {
                assert_eq!(code(call("until_cancelled", BRIEFLY).await), Code::TimedOut);
                parent.meet("timed out");
            };
            let (patient, ()) = tokio::join!(biased; call("manual", PATIENCE * 100), hasty);
            assert_eq!(patient.unwrap(), "in time");
        });
    });
    let patient = server.next_responder();
    client.meet("timed out");
    await_eq(|| server.request_states().len(), 1);
    patient.body("in time");
    client.join();
}

fn dropping_a_future_cancels_its_request(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        one_thread().block_on(async {
            timeout(BRIEFLY, client.call_async("manual", "")).await.unwrap_err();
            parent.meet("cancelled");
            assert_eq!(client.call_async("echo", "next").await.unwrap(), "next");
        });
    });
    let responder = server.next_responder();
    assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    responder.body("late");
    client.meet("cancelled");
    client.join();
}

fn a_dropped_read_loses_no_record(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        one_thread().block_on(async {
            let mut call = client.request("manual").submit_async("").await.unwrap();
            for number in 0..20u8 {
                timeout(BRIEFLY / 20, call.next_record_async()).await.unwrap_err();
                parent.meet("a read was dropped");
                assert_eq!(call.next_record_async().await.unwrap().unwrap(), [number]);
            }
            assert_eq!(call.wait_async().await.unwrap(), "end");
        });
    });
    let stream = server.next_responder().open();
    for number in 0..20 {
        client.meet("a read was dropped");
        stream.write([number]).unwrap();
    }
    stream.answer(Ok("end"));
    client.join();
}

fn one_thread_on_each_side_runs_many_duplex_streams(link: LinkKind) {
    async fn mirror(mut request: Request, responder: Responder) {
        let (mut upload, stream) = (request.take_upload().unwrap(), responder.open());
        while let Some(record) = upload.next_record_async().await.unwrap() {
            stream.write_async(record).await.unwrap();
            let reverse = |place: &mut [u8]| {
                place.copy_from_slice(record);
                place.reverse();
            };
            stream.write_with_async(record.len(), reverse).await.unwrap();
        }
        stream.answer(Ok("end"));
    }
    async fn converse(client: Client, seed: usize) {
        let expected = || (0..100).map(|number| pattern(seed, number * 100));
        let (mut upload, mut call) = client.request("mirror").duplex_async("").await.unwrap();
        let write = async {
            for record in expected() {
                upload.write_async(record).await.unwrap();
            }
            upload.finish();
        };
        let read = async {
            for mut record in expected() {
                assert!(call.next_record_async().await.unwrap() == Some(&record));
                record.reverse();
                assert!(call.next_record_async().await.unwrap() == Some(&record));
            }
            assert_eq!(call.wait_async().await.unwrap(), "end");
        };
        tokio::join!(write, read);
    }
    let narrow = limits(|limits| limits.stream_window = 16 << 10);
    let server = serve(link, with_async_service("mirror", mirror).limits(narrow));
    let client = server.client(|client, _| {
        one_thread().block_on(async {
            JoinSet::from_iter((0..50).map(|seed| converse(client.clone(), seed))).join_all().await;
        });
    });
    client.join();
    assert_eq!(resources::threads("ringport-pool"), 0);
}

fn an_async_service_is_woken_by_cancel_and_by_shutdown(link: LinkKind) {
    async fn watch(_: Request, responder: Responder) {
        let stream = responder.open();
        stream.write_async("watching").await.unwrap();
        stream.signals().stopping().await;
        stream.write_async("stopping").await.unwrap();
        stream.signals().cancelled().await;
        stream.answer(Err::<&str, _>(Error::cancelled()));
    }
    let server = serve(link, with_async_service("watch", watch));
    let client = server.client(|client, _| {
        let mut call = client.submit("watch", "").unwrap();
        assert_eq!(call.next_record().unwrap().unwrap(), b"watching");
        assert_eq!(code(call.next_record_timeout(BRIEFLY)), Code::TimedOut);
        client.start_shutdown(Graceful).unwrap();
        assert_eq!(call.next_record().unwrap().unwrap(), b"stopping");
        assert_eq!(code(call.next_record_timeout(BRIEFLY)), Code::TimedOut);
        call.cancel();
        assert_eq!(code(call.wait()), Code::Cancelled);
    });
    client.join();
}

fn a_future_learns_that_the_server_is_gone(link: LinkKind) {
    let (server, address) = crate::restarts::start(&fresh_address(link));
    let client = connect(&address);
    let kill = async {
        client.call_async("echo", "").await.unwrap();
        server.kill();
    };
    let both = async { tokio::join!(biased; client.call_async("until_cancelled", ""), kill) };
    assert_eq!(code(one_thread().block_on(both).0), Code::ConnectionLost);
}
