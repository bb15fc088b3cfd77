"""What a server does beside answering: stopping, limits, its context and interceptors."""

import asyncio
import contextlib
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import ringport.grpc
from grpc import StatusCode
from grpc_support import (
    LINKS,
    Asyncio,
    Blocking,
    Empty,
    Request,
    Response,
    Stub,
    fresh_address,
    library,
    services,
    serving,
    serving_async,
)
from ringport.grpc import aio, insecure_channel
from support import PATIENCE, eventually, unique


@pytest.fixture(params=[*LINKS, "grpcio"])
def way(request):
    """A test with this runs on real grpcio too, which shows that it expects what grpcio does."""
    return request.param


def bind(server, servicer, way):
    services.add_TestServiceServicer_to_server(servicer, server)
    if way == "grpcio":
        return f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.add_insecure_port(fresh_address(way))
    return server.address


@contextlib.contextmanager
def running(way, servicer, workers=4, **options):
    with ThreadPoolExecutor(workers) as pool:
        server = library(way).server(pool, **options)
        with library(way).insecure_channel(bind(server, servicer, way)) as channel:
            server.start()
            try:
                yield server, Stub(channel)
            finally:
                server.stop(None).wait()


@contextlib.asynccontextmanager
async def running_async(way, servicer, **options):
    server = library(way).aio.server(**options)
    async with library(way).aio.insecure_channel(bind(server, servicer, way)) as channel:
        await server.start()
        try:
            yield server, Stub(channel)
        finally:
            await server.stop(None)


class Held(Blocking):
    """Each `EmptyCall` gives the test its context, and waits to be released."""

    def __init__(self):
        self.contexts, self.release = queue.SimpleQueue(), threading.Semaphore(0)

    def EmptyCall(self, request, context):
        self.contexts.put(context)
        assert self.release.acquire(timeout=PATIENCE)
        return Empty()

    def next(self):
        return self.contexts.get(timeout=PATIENCE)


class HeldAsync(Asyncio):
    def __init__(self):
        self.events, self.release = asyncio.Queue(), asyncio.Event()

    async def EmptyCall(self, request, context):
        self.events.put_nowait(context)
        try:
            await self.release.wait()
        except asyncio.CancelledError:
            self.events.put_nowait("cancelled")
            raise
        return Empty()


def test_a_graceful_stop_lets_a_call_finish(way):
    with running(way, held := Held()) as (server, stub):
        call = stub.EmptyCall.future(Empty())
        held.next()
        stopped = server.stop(PATIENCE)
        eventually(lambda: stub.UnaryCall.future(Request()).code() == StatusCode.UNAVAILABLE)
        assert server.wait_for_termination(0.01) and not stopped.is_set()
        held.release.release()
        assert call.result() == Empty() and stopped.wait(PATIENCE)
        assert not server.wait_for_termination()


@pytest.mark.parametrize("grace", [None, 0.01])
def test_a_stop_ends_the_calls_that_outlast_its_grace(way, grace):
    with running(way, held := Held()) as (server, stub):
        call, context = stub.EmptyCall.future(Empty()), held.next()
        context.add_callback(held.release.release)
        assert server.stop(grace).wait(PATIENCE)
        assert call.code() == StatusCode.UNAVAILABLE and not context.is_active()


@pytest.mark.parametrize(("grace", "code"), [(PATIENCE, "OK"), (0.01, "UNAVAILABLE")])
async def test_an_asyncio_server_stops_likewise(way, grace, code):
    async with running_async(way, held := HeldAsync()) as (server, stub):
        call = stub.EmptyCall(Empty())
        await held.events.get()
        stopping = asyncio.create_task(server.stop(grace))
        if code == "OK":
            assert await server.wait_for_termination(0.01)
            held.release.set()
        else:
            assert await held.events.get() == "cancelled"
        await stopping
        assert (await call.code()).name == code


def test_a_method_sees_its_deadline_and_a_cancel(way):
    with running(way, held := Held()) as (_, stub):
        call, context = stub.EmptyCall.future(Empty(), timeout=3600), held.next()
        assert 3600 - PATIENCE < context.time_remaining() < 3700 and context.is_active()
        assert context.peer().startswith("unix:" if way == "shm" else "ipv4:127.0.0.1:")
        assert context.add_callback(held.release.release) and call.cancel()
        eventually(lambda: not context.is_active())

    with running(way, held := Held()) as (_, stub):
        call, context = stub.EmptyCall.future(Empty()), held.next()
        assert context.time_remaining() > 1e9
        context.cancel()
        assert call.code() == StatusCode.CANCELLED
        held.release.release()


async def test_an_async_method_is_cancelled_with_its_call(way):
    async with running_async(way, held := HeldAsync()) as (_, stub):
        call, context = stub.EmptyCall(Empty()), await held.events.get()
        assert context.time_remaining() is None
        context.add_done_callback(held.events.put_nowait)
        call.cancel()
        assert [await held.events.get() for _ in range(2)] == ["cancelled", context]


@pytest.mark.parametrize("workers", [1, 2])
def test_no_more_methods_run_than_the_pool_has_workers_and_late_ones_never(way, workers):
    with running(way, held := Held(), workers) as (_, stub):
        calls = [stub.EmptyCall.future(Empty()) for _ in range(workers)]
        [held.next() for _ in calls]
        late = stub.EmptyCall.future(Empty(), timeout=0.05)
        queued = stub.EmptyCall.future(Empty(), metadata=[("name", "queued")])
        assert late.code() == StatusCode.DEADLINE_EXCEEDED and held.contexts.empty()
        held.release.release(workers + 2)
        assert [call.result() for call in [*calls, queued]] == [Empty()] * (workers + 1)
        if way == "shm":  # Otherwise the server's deadline may come a little after the client's.
            assert ("name", "queued") in held.next().invocation_metadata() and held.contexts.empty()


def test_calls_past_the_maximum_are_refused(way):
    with running(way, held := Held(), maximum_concurrent_rpcs=1) as (_, stub):
        call, _ = stub.EmptyCall.future(Empty()), held.next()
        assert stub.UnaryCall.future(Request()).code() == StatusCode.RESOURCE_EXHAUSTED
        held.release.release()
        assert call.result() == Empty()


def test_a_pools_initializer_prepares_the_thread_of_each_method(link):
    local = threading.local()

    class Prepared(Blocking):
        def EmptyCall(self, request, context):
            return local.response

    pool = ThreadPoolExecutor(4, initializer=lambda: setattr(local, "response", Empty()))
    with (
        serving(fresh_address(link), Prepared(), pool) as it,
        insecure_channel(it.address) as channel,
    ):
        assert Stub(channel).EmptyCall(Empty()) == Empty()


def test_a_server_takes_messages_as_large_as_its_option(way):
    options = [("grpc.max_receive_message_length", 80 << 20)]
    with running(way, Blocking(), options=options) as (_, stub):
        assert stub.StreamingInputCall(iter([Request(payload=bytes(70 << 20))])).total == 70 << 20


def test_interceptors_nest_and_can_refuse(way):
    order = []

    class Checking(grpc.ServerInterceptor):
        def __init__(self, name):
            self.name = name

        def intercept_service(self, continuation, details):
            order.append((self.name, details.method))
            if (self.name, "ok") in details.invocation_metadata:
                return continuation(details)
            return grpc.unary_unary_rpc_method_handler(
                lambda _, context: context.abort(StatusCode.UNAUTHENTICATED, self.name)
            )

    with running(way, Blocking(), interceptors=[Checking("a"), Checking("b")]) as (_, stub):
        assert stub.EmptyCall.future(Empty(), metadata=[("a", "ok")]).details() == "b"
        assert order == [(name, "/interop.TestService/EmptyCall") for name in "ab"]
        assert stub.EmptyCall(Empty(), metadata=[("a", "ok"), ("b", "ok")]) == Empty()


async def test_an_asyncio_server_runs_interceptors_and_blocking_servicers(way):
    class Hiding(grpc.aio.ServerInterceptor):
        async def intercept_service(self, continuation, details):
            return None if details.method.endswith("EmptyCall") else await continuation(details)

    async with running_async(way, Blocking(), interceptors=[Hiding()]) as (_, stub):
        assert await stub.EmptyCall(Empty()).code() == StatusCode.UNIMPLEMENTED
        call = stub.FullDuplexCall(iter([Request(response_sizes=[1, 2])]))
        assert [len(response.payload) async for response in call] == [1, 2]


async def test_many_async_calls_wait_at_once(link):
    async with (
        serving_async(fresh_address(link), held := HeldAsync()) as server,
        aio.insecure_channel(server.address) as channel,
    ):
        calls = [Stub(channel).EmptyCall(Empty()) for _ in range(5000)]
        [await held.events.get() for _ in calls]
        held.release.set()
        assert await asyncio.gather(*calls) == [Empty()] * 5000


def test_credentials_are_never_bypassed():
    credentials = grpc.local_server_credentials(grpc.LocalConnectionType.LOCAL_TCP)
    with ThreadPoolExecutor(2) as pool:
        server = ringport.grpc.server(pool)
        services.add_TestServiceServicer_to_server(Blocking(), server)
        with pytest.raises(ValueError, match="add_secure_port"):
            server.add_secure_port(unique(), credentials)
        port = server.add_secure_port("127.0.0.1:0", credentials)
        server.start()
        with insecure_channel(f"127.0.0.1:{port}") as channel:
            assert channel.link is None
        server.stop(None).wait()
        with pytest.raises(ValueError, match="xds"):
            ringport.grpc.server(pool, xds=True)


def test_an_address_that_is_taken_fails_as_in_grpcio():
    with serving(address := unique()), pytest.raises(RuntimeError, match="Failed to bind"):
        ringport.grpc.aio.server().add_insecure_port(address)


def test_a_request_that_is_no_grpc_call_is_refused(link):
    with serving(fresh_address(link)) as server, ringport.connect(server.address) as client:
        with pytest.raises(ringport.Error) as caught:
            client.call("grpc", b"")
        assert caught.value.trailers["grpc-status"] == "12"
        assert (
            client.call("grpc", metadata={"grpc-method": "/interop.TestService/EmptyCall"}) == b""
        )


@pytest.mark.parametrize("details", [KeyError("no text"), None])
def test_a_status_of_the_wrong_types_costs_no_worker(link, details):
    class Careless(Blocking):
        def UnaryCall(self, request, context):
            context.abort(StatusCode.NOT_FOUND if request.code else [], details)

    with running(link, Careless(), workers=2) as (_, stub):
        for _ in range(3):
            call = stub.UnaryCall.future(Request(code=1), timeout=PATIENCE)
            assert (call.code(), call.details()) == (StatusCode.NOT_FOUND, str(details or ""))
            assert stub.UnaryCall.future(Request(), timeout=PATIENCE).code() == StatusCode.UNKNOWN


def test_a_stream_needs_only_a_next_method(way):
    class Three:
        def __init__(self, message):
            self.messages = iter([message] * 3)

        def __next__(self):
            return next(self.messages)

    class Counting(Blocking):
        def FullDuplexCall(self, requests, context):
            return Three(Response(total=len(list(requests))))

    with running(way, Counting()) as (_, stub):
        assert [response.total for response in stub.FullDuplexCall(Three(Request()))] == [3] * 3


def test_the_requests_end_for_a_thread_that_outlasts_its_method(way):
    kept, requests = queue.SimpleQueue(), queue.SimpleQueue()

    class Brief(Blocking):
        def FullDuplexCall(self, requests, context):
            kept.put(requests)
            yield Response()

    with running(way, Brief()) as (_, stub):
        assert len(list(stub.FullDuplexCall(iter(requests.get, None)))) == 1
        assert list(kept.get()) == []
        requests.put(None)


@pytest.mark.parametrize("afterwards", ["raises", "aborts", "returns"])
async def test_the_status_of_an_async_abort_is_final(way, afterwards):
    class Catching(Asyncio):
        async def EmptyCall(self, request, context):
            with contextlib.suppress(grpc.aio.AbortError):
                await context.abort(StatusCode.NOT_FOUND, "gone")
            if afterwards == "raises":
                raise ValueError("later")
            if afterwards == "aborts":
                await context.abort(StatusCode.INTERNAL, "later")
            context.set_code(StatusCode.OK)
            context.set_details("later")
            return Empty()

    async with running_async(way, Catching()) as (_, stub):
        call = stub.EmptyCall(Empty())
        assert (await call.code(), await call.details()) == (StatusCode.NOT_FOUND, "gone")


async def test_a_stop_goes_on_when_its_caller_is_cancelled(way):
    async with running_async(way, held := HeldAsync()) as (server, stub):
        call = stub.EmptyCall(Empty())
        await held.events.get()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(server.stop(PATIENCE), 0.01)
        held.release.set()
        assert await call == Empty() and not await server.wait_for_termination(PATIENCE)


async def test_a_method_can_stop_its_asyncio_server(link):
    class Stopping(Asyncio):
        async def EmptyCall(self, request, context):
            await server.stop(None)

    async with running_async(link, Stopping()) as (server, stub):
        assert await stub.EmptyCall(Empty()).code() == StatusCode.UNAVAILABLE
        assert not await server.wait_for_termination(PATIENCE)


async def test_a_stream_that_never_has_to_wait_lets_other_tasks_run(link):
    count, starved = 10, []

    async def working(name, messages):
        """Passes `messages` on, and notes if the loop has had no turn between two of them."""
        turned = asyncio.Event()
        turned.set()
        async for message in messages:
            if not turned.is_set():
                starved.append(name)
            turned.clear()
            asyncio.get_running_loop().call_soon(turned.set)
            time.sleep(0.002)  # noqa: ASYNC251 - stands for work
            yield message

    async def repeated(message):
        for _ in range(count):
            yield message

    class Busy(Asyncio):
        async def StreamingInputCall(self, requests, context):
            return Response(total=len([it async for it in working("server's read", requests)]))

        async def StreamingOutputCall(self, request, context):
            async for response in working("server's write", repeated(Response())):
                yield response

    async with running_async(link, Busy()) as (_, stub):
        assert (await stub.StreamingInputCall([Request()] * count)).total == count
        await stub.StreamingInputCall(working("client's write", repeated(Request())))
        await (responses := stub.StreamingOutputCall(Request())).code()
        assert len([it async for it in working("client's read", responses)]) == count
    assert set(starved) == set()


@pytest.mark.parametrize("is_started", [True, False])
def test_a_server_that_is_let_go_gives_up_its_address(is_started):
    with ThreadPoolExecutor(2) as pool, insecure_channel(address := unique()) as channel:
        server = ringport.grpc.server(pool)
        server.add_insecure_port(address)
        if is_started:
            server.start()
        grpc.channel_ready_future(channel).result(PATIENCE)
        call = Stub(channel).EmptyCall.future(Empty(), timeout=PATIENCE)
        if is_started:
            assert call.code() == StatusCode.UNIMPLEMENTED
        del server
        eventually(lambda: channel.link is None)
        assert is_started or call.code() == StatusCode.UNAVAILABLE


@pytest.mark.parametrize("is_started", [True, False])
async def test_so_does_an_asyncio_server(is_started):
    async with aio.insecure_channel(address := unique()) as channel:
        server = aio.server()
        server.add_insecure_port(address)
        if is_started:
            await server.start()
        await channel.channel_ready()
        call = Stub(channel).EmptyCall(Empty(), timeout=PATIENCE)
        if is_started:
            assert await call.code() == StatusCode.UNIMPLEMENTED
        del server
        await asyncio.to_thread(eventually, lambda: channel.link is None)
        assert is_started or await call.code() == StatusCode.UNAVAILABLE


class Large(Held):
    """Its response is more than a link can hold."""

    def UnaryCall(self, request, context):
        self.contexts.put(context)
        return Response(payload=bytes(3 << 20))


def test_a_future_gets_its_response_while_nobody_waits(way):
    with running(way, large := Large()) as (server, stub):
        calls = [stub.UnaryCall.future(Request()) for _ in range(8)]
        [large.next() for _ in calls]
        assert server.stop(PATIENCE).wait(PATIENCE / 2)
        assert {call.code() for call in calls} == {StatusCode.OK}


async def test_so_does_an_asyncio_call(link):
    with serving(fresh_address(link), large := Large()) as server:
        async with aio.insecure_channel(server.address) as channel:
            calls = [Stub(channel).UnaryCall(Request()) for _ in range(8)]
            [await asyncio.to_thread(large.next) for _ in calls]
            assert await asyncio.to_thread(server.stop(PATIENCE).wait, PATIENCE / 2)
            assert {await call.code() for call in calls} == {StatusCode.OK}


def test_a_call_has_a_session_unless_it_came_by_real_grpc(way):
    seen = []

    class Noting(Blocking):
        def EmptyCall(self, request, context):
            seen.append(ringport.grpc.session(context))
            return Empty()

    with running(way, Noting()) as (_, stub):
        stub.EmptyCall(Empty())
    assert [it and it.link for it in seen] == [None if way == "grpcio" else way]
