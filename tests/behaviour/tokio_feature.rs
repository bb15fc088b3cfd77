//! What the feature `tokio` adds: async services, records as a `Stream`, and the runtime's reactor.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::thread;
use std::time::Duration;

use futures_core::Stream;
use ringport::{Client, Code, Error, LinkKind, Request, Responder, ServerBuilder, typed_async};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::support::*;

on_both_links!(
    an_async_service_becomes_a_task_only_if_it_waits,
    an_async_service_needs_a_runtime,
    a_panic_in_an_async_service_fails_only_its_request,
    a_typed_async_service_is_dropped_by_a_cancel,
    records_are_a_stream_both_ways,
    a_stream_ends_in_its_deadline,
    dropping_a_server_leaves_its_runtime_free,
    tasks_and_threads_share_a_client_that_a_runtime_watches,
    a_client_outlives_the_runtime_that_connected_it,
    a_task_learns_that_the_server_is_gone,
    connecting_fails_as_the_blocking_form_does,
);
on_shared_memory!(the_runtime_wakes_its_tasks_without_a_thread_of_the_clients);

fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// The usual services, and a runtime on a thread called `runtime`.
fn with_runtime() -> ServerBuilder {
    let runtime = one_thread();
    let handle = runtime.handle().clone();
    thread::Builder::new()
        .name("runtime".into())
        .spawn(move || runtime.block_on(pending::<()>()))
        .unwrap();
    services().runtime(handle)
}

async fn next<S: Stream + Unpin>(stream: &mut S) -> Option<S::Item> {
    poll_fn(|context| Pin::new(&mut *stream).poll_next(context)).await
}

async fn connect_async(address: &str) -> Client {
    builder().connect_async(address).await.unwrap()
}

fn an_async_service_becomes_a_task_only_if_it_waits(link: LinkKind) {
    async fn name(request: Request, responder: Responder) {
        if request.body() == b"wait" {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        responder.body(thread::current().name().unwrap());
    }
    let server = serve(link, with_runtime().async_service("name", name));
    let client = server.client(|client, _| {
        assert_eq!(client.call("name", "").unwrap(), "ringport-worker");
        assert_eq!(client.call("name", "wait").unwrap(), "runtime");
    });
    client.join();
}

fn an_async_service_needs_a_runtime(link: LinkKind) {
    let listen = || services().async_service("a", |_, _| pending()).listen(&fresh_address(link));
    assert_fails(listen(), Code::Invalid, "needs a Tokio runtime");
    one_thread().block_on(async { listen().unwrap().close_async().await });
}

fn a_panic_in_an_async_service_fails_only_its_request(link: LinkKind) {
    async fn faulty(request: Request, _responder: Responder) {
        if request.body() == b"later" {
            tokio::task::yield_now().await;
        }
        panic!("on purpose");
    }
    let server = serve(link, with_runtime().async_service("faulty", faulty));
    let client = server.client(|client, _| {
        for when in ["now", "later"] {
            assert_fails(client.call("faulty", when), Code::Unknown, "panicked");
        }
        assert_eq!(client.call("echo", "alive").unwrap(), "alive");
    });
    client.join();
}

fn a_typed_async_service_is_dropped_by_a_cancel(link: LinkKind) {
    let divide = typed_async(|(a, b): (u32, u32)| async move {
        if a == 0 {
            pending::<()>().await;
        }
        tokio::task::yield_now().await;
        a.checked_div(b).ok_or_else(|| Error::failed("division by zero"))
    });
    let server = serve(link, with_runtime().async_service("divide", divide));
    let client = server.client(|client, _| {
        assert_eq!(client.call_typed("divide", &(6u32, 3u32)), Ok(2u32));
        assert_fails(client.call_typed::<u32>("divide", &(6u32, 0u32)), Code::Failed, "by zero");
        assert_eq!(code(client.call("divide", "x")), Code::Invalid);
        let endless = client.submit("divide", ringport::encode(&(0u32, 1u32)).unwrap()).unwrap();
        endless.cancel();
        assert_eq!(code(endless.wait()), Code::Cancelled);
    });
    client.join();
}

fn records_are_a_stream_both_ways(link: LinkKind) {
    async fn double(mut request: Request, responder: Responder) {
        let (mut upload, records) = (request.take_upload().unwrap(), responder.open());
        while let Some(record) = next(&mut upload).await {
            match record {
                Ok(record) => records.write_many_async([&record, &record]).await.unwrap(),
                Err(_) => {
                    assert!(next(&mut upload).await.is_none());
                    return records.answer(Err::<&str, _>(Error::failed("abandoned")));
                }
            }
        }
        records.answer(Ok("whole"));
    }
    async fn converse(address: String) {
        let client = connect_async(&address).await;
        for is_whole in [true, false] {
            let (mut upload, mut call) = client.request("double").duplex_async("").await.unwrap();
            tokio::spawn(async move {
                upload.write_many_async((0..20_000u32).map(u32::to_le_bytes)).await.unwrap();
                if is_whole {
                    upload.finish();
                }
            });
            for number in 0..40_000u32 {
                assert_eq!(next(&mut call).await.unwrap().unwrap(), (number / 2).to_le_bytes());
            }
            if !is_whole {
                assert_fails(next(&mut call).await.unwrap(), Code::Failed, "abandoned");
            }
            assert!(next(&mut call).await.is_none());
            assert_eq!(call.wait_async().await.is_ok(), is_whole);
        }
    }
    let narrow = limits(|limits| limits.stream_window = 16 << 10);
    let server = serve(link, with_runtime().limits(narrow).async_service("double", double));
    server.visitor(|address, _| one_thread().block_on(converse(address))).join();
}

fn a_stream_ends_in_its_deadline(link: LinkKind) {
    let server = serve(link, services());
    let client = server.visitor(|address, _| {
        one_thread().block_on(async {
            let client = connect_async(&address).await;
            let mut call = client.request("until_cancelled").timeout(BRIEFLY).submit("").unwrap();
            assert_eq!(code(next(&mut call).await.unwrap()), Code::TimedOut);
            assert!(next(&mut call).await.is_none());
        });
    });
    client.join();
}

/// A drop that waited would give the handler up, and its client would lose the link instead.
fn dropping_a_server_leaves_its_runtime_free(link: LinkKind) {
    one_thread().block_on(async {
        let (sender, mut started) = tokio::sync::mpsc::unbounded_channel();
        let handler = move |_, responder: Responder| {
            let sender = sender.clone();
            async move {
                sender.send(()).unwrap();
                responder.signals().cancelled().await;
                tokio::task::yield_now().await;
                responder.error(Error::cancelled());
            }
        };
        let server =
            services().async_service("wait", handler).listen(&fresh_address(link)).unwrap();
        let address = server.address().to_owned();
        let call = connect_async(&address).await.submit("wait", "").unwrap();
        started.recv().await;
        drop(server);
        let _successor = services().listen(&address).unwrap();
        assert_eq!(code(call.wait_async().await), Code::Cancelled);
    });
}

fn the_runtime_wakes_its_tasks_without_a_thread_of_the_clients(link: LinkKind) {
    let server = serve(link, services());
    let client = server.visitor(|address, parent| {
        let (sender, parked) = std::sync::mpsc::channel();
        let mut runtime = Builder::new_current_thread();
        let runtime = runtime.enable_io().on_thread_park(move || _ = sender.send(())).build();
        let (runtime, (done, is_done)) = (runtime.unwrap(), oneshot::channel());
        let client = runtime.block_on(connect_async(&address));
        runtime.spawn(async move {
            for _ in 0..10 {
                assert_eq!(client.call_async("manual", "").await.unwrap(), "late");
            }
            done.send(resources::threads("ringport-client")).unwrap();
        });
        parked.try_iter().for_each(drop);
        let thread = thread::spawn(move || runtime.block_on(is_done).unwrap());
        for _ in 0..10 {
            parked.recv().unwrap();
            parent.meet("the runtime sleeps");
        }
        assert_eq!(thread.join().unwrap(), 0);
    });
    for _ in 0..10 {
        let responder = server.next_responder();
        client.meet("the runtime sleeps");
        responder.body("late");
    }
    client.join();
}

fn tasks_and_threads_share_a_client_that_a_runtime_watches(link: LinkKind) {
    // Pauses around the time for which a future stays awake.
    let dawdle = |request: Request, responder: Responder| {
        thread::sleep(Duration::from_micros(request.body().len() as u64 % 150));
        responder.body(request.body());
    };
    let server = serve(link, services().service("dawdle", dawdle));
    let client = server.visitor(|address, _| {
        let calls = |seed| {
            let services = ["dawdle", "echo", "default_echo"].into_iter().cycle();
            services
                .zip((0..400).map(move |round| pattern(seed, [round, 200_000][round % 50 / 49])))
        };
        let runtime = Builder::new_multi_thread().worker_threads(2).enable_io().build().unwrap();
        let client = runtime.block_on(connect_async(&address));
        let task = |seed| {
            let client = client.clone();
            async move {
                for (service, body) in calls(seed) {
                    assert_eq!(client.call_async(service, &body).await.unwrap(), body);
                }
            }
        };
        runtime.block_on(task(0));
        thread::scope(|scope| {
            scope.spawn(|| one_thread().block_on(task(1)));
            scope.spawn(|| {
                calls(2).for_each(|(to, body)| assert_eq!(client.call(to, &body).unwrap(), body))
            });
            runtime.block_on(async { JoinSet::from_iter((3..7).map(task)).join_all().await });
        });
    });
    client.join();
}

fn a_client_outlives_the_runtime_that_connected_it(link: LinkKind) {
    let server = serve(link, services());
    let client = server.visitor(|address, parent| {
        let first = one_thread();
        let client = first.block_on(connect_async(&address));
        // The first runtime stands still during one call, and is gone for the next.
        let call = || one_thread().block_on(client.call_async("manual", "")).unwrap();
        assert_eq!(call(), "late");
        drop(first);
        assert_eq!(call(), "late");
        parent.meet("done");
    });
    for _ in 0..2 {
        let responder = server.next_responder();
        assert_eq!(responder.signals().wait_cancelled(BRIEFLY), Ok(false));
        responder.body("late");
    }
    client.meet("done");
    client.join();
}

fn a_task_learns_that_the_server_is_gone(link: LinkKind) {
    let (server, address) = crate::restarts::start(&fresh_address(link));
    one_thread().block_on(async {
        let client = connect_async(&address).await;
        let kill = async {
            tokio::time::sleep(BRIEFLY).await;
            server.kill();
        };
        let (outcome, ()) = tokio::join!(client.call_async("until_cancelled", ""), kill);
        assert_eq!(code(outcome), Code::ConnectionLost);
    });
}

fn connecting_fails_as_the_blocking_form_does(link: LinkKind) {
    let address = serve(link, services()).address().to_owned();
    let error = one_thread().block_on(Client::connect_async(&address)).unwrap_err();
    assert_eq!((error.code(), error), (Code::Unreachable, Client::connect(&address).unwrap_err()));
}
