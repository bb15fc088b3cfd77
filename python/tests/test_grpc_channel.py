"""What a channel does beside single calls: connecting, falling back, options and interceptors."""

import asyncio
import gc
import os
import pickle
import queue
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
import ringport.grpc
from grpc import ChannelConnectivity, StatusCode
from grpc_cases import BlockingCases
from grpc_support import (
    ECHO_HEADER,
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
    target,
    worker,
)
from ringport.grpc import aio, insecure_channel
from support import PATIENCE, TESTS, eventually, lasting_address, python, unique


@pytest.fixture(scope="module")
def address(home):
    with worker("blocking") as process:
        yield process.address


@pytest.fixture(params=[*LINKS, "grpcio"])
def way(request):
    """A test with this runs on real grpcio too, which shows that it expects what grpcio does."""
    return request.param


def code_of(action):
    with pytest.raises(grpc.RpcError) as caught:
        action()
    return caught.value.code()


def test_a_channel_fails_fast_or_waits_and_outlives_its_server(link):
    with insecure_channel(address := lasting_address(link)) as channel:
        stub, states = Stub(channel), queue.SimpleQueue()
        channel.subscribe(states.put)
        for _ in range(2):
            waiting = stub.EmptyCall.future(Empty(), wait_for_ready=True)
            assert code_of(lambda: stub.EmptyCall(Empty())) == StatusCode.UNAVAILABLE
            hasty = stub.EmptyCall.future(Empty(), wait_for_ready=True, timeout=0.01)
            assert hasty.code() == StatusCode.DEADLINE_EXCEEDED and not waiting.done()
            assert ChannelConnectivity.TRANSIENT_FAILURE in iter(states.get, None)
            with serving(address):
                assert stub.EmptyCall(Empty()) == waiting.result(PATIENCE) == Empty()
                grpc.channel_ready_future(channel).result(PATIENCE)
                assert ChannelConnectivity.READY in iter(states.get, None)


async def test_an_asyncio_channel_does_the_same(link):
    async with aio.insecure_channel(address := lasting_address(link)) as channel:
        stub = Stub(channel)
        for _ in range(2):
            waiting = stub.EmptyCall(Empty(), wait_for_ready=True)
            assert await stub.EmptyCall(Empty()).code() == StatusCode.UNAVAILABLE
            assert channel.get_state() == ChannelConnectivity.TRANSIENT_FAILURE
            with serving(address):
                await channel.channel_ready()
                assert await waiting == Empty()


def test_a_call_whose_server_is_killed_is_unavailable(way):
    with (
        worker("blocking") as server,
        library(way).insecure_channel(target(server.address, way)) as it,
    ):
        requests = queue.SimpleQueue()
        responses = Stub(it).FullDuplexCall(iter(requests.get, None))
        requests.put(Request(response_sizes=[1]))
        next(responses)
        server.child.kill()
        assert code_of(lambda: next(responses)) == StatusCode.UNAVAILABLE
        requests.put(None)


def test_an_address_falls_back_to_real_grpc_and_returns(address, link):
    near, far = lasting_address(link), target(address, "grpcio")
    with insecure_channel(f"{near},grpc://{far}") as channel:
        assert channel.link is None
        for case in ["large_unary", "ping_pong", "client_streaming", "server_streaming"]:
            getattr(BlockingCases(channel), case)()
        with serving(near, services.TestServiceServicer()):
            eventually(lambda: channel.link == link)
            assert code_of(lambda: Stub(channel).EmptyCall(Empty())) == StatusCode.UNIMPLEMENTED
        assert Stub(channel).EmptyCall(Empty()) == Empty()


async def test_an_asyncio_channel_falls_back_to_a_channel_of_the_users(address):
    real = grpc.aio.insecure_channel(target(address, "grpcio"))
    async with aio.insecure_channel(unique(), fallback=real) as channel:
        assert (channel.link, await Stub(channel).EmptyCall(Empty())) == (None, Empty())


@pytest.mark.parametrize("listened", ["localhost:0", "[::]:0", "unix:grpc.sock"])
def test_an_address_of_grpcs_own_gets_shared_memory_if_both_sides_have_changed(listened):
    for module, link in [(ringport.grpc, "shm"), (grpc, None)]:
        with ThreadPoolExecutor(2) as pool:
            server = module.server(pool)
            services.add_TestServiceServicer_to_server(Blocking(), server)
            port = server.add_insecure_port(listened)
            server.start()
            dialled = listened if listened.startswith("unix:") else f"localhost:{port}"
            with insecure_channel(dialled) as own, grpc.insecure_channel(dialled) as real:
                assert own.link == link
                assert Stub(own).EmptyCall(Empty()) == Stub(real).EmptyCall(Empty())
            server.stop(None).wait()


def test_sizes_are_limited_as_in_grpcio(address, way):
    def outcome(request, **options):
        options = [(f"grpc.max_{name}_message_length", size) for name, size in options.items()]
        with library(way).insecure_channel(target(address, way), options) as channel:
            stub = Stub(channel)
            calls = [stub.UnaryCall.future(request), stub.FullDuplexCall(iter([request]))]
            try:
                list(calls[1])
                stub.UnaryCall(request)
            except grpc.RpcError as error:
                assert "larger than max" in error.details()
            return {call.code() for call in calls}

    refused, large = {StatusCode.RESOURCE_EXHAUSTED}, 4 << 20
    assert outcome(Request(response_sizes=[large])) == refused
    assert outcome(Request(response_sizes=[large]), receive=-1) == {StatusCode.OK}
    assert outcome(Request(response_sizes=[100]), receive=100) == refused
    assert outcome(Request(payload=bytes(100)), send=100) == refused
    assert outcome(Request(payload=bytes(large))) == refused


def test_what_cannot_apply_is_refused_by_name(address):
    for module in [ringport.grpc, aio]:
        for name in ["grpc.ssl_target_name_override", "grpc.service_config", "grpc.mistyped"]:
            with pytest.raises(ValueError, match=name):
                module.insecure_channel(address, [(name, "x")])
        with pytest.raises(TypeError, match="`reconnect_timeout` does not apply"):
            module.insecure_channel(address, reconnect_timeout=1)
        with pytest.raises(ValueError, match="secure_channel"):
            module.secure_channel(address, grpc.ssl_channel_credentials())
    with pytest.raises(ringport.InvalidError, match="TLS"):
        insecure_channel("https://localhost:1")
    with insecure_channel(address, [("grpc.keepalive_time_ms", 1000)]) as channel:
        secret = grpc.access_token_call_credentials("secret")
        with pytest.raises(grpc.RpcError, match="call credentials"):
            Stub(channel).EmptyCall(Empty(), credentials=secret)


def test_a_wrong_token_is_unauthenticated(address):
    with insecure_channel(target(address, "tcp"), token="wrong") as channel:
        assert code_of(lambda: Stub(channel).EmptyCall(Empty())) == StatusCode.UNAUTHENTICATED


def test_mistakes_of_the_caller_end_as_in_grpcio(address, way):
    def failing():
        yield Request()
        raise ValueError("the caller's own")

    with library(way).insecure_channel(target(address, way)) as channel:
        stub = Stub(channel)
        assert code_of(lambda: stub.EmptyCall("no message")) == StatusCode.INTERNAL
        assert code_of(lambda: stub.StreamingInputCall(failing())) == StatusCode.UNKNOWN
        assert code_of(lambda: stub.EmptyCall(Empty(), timeout=-1)) == StatusCode.DEADLINE_EXCEEDED
        unreadable = channel.unary_unary("/interop.TestService/EmptyCall", None, lambda _: 1 / 0)
        assert code_of(lambda: unreadable(b"")) == StatusCode.INTERNAL
        wrong = [("two words", "")]
        assert code_of(lambda: stub.EmptyCall(Empty(), metadata=wrong)) == StatusCode.INTERNAL
        requests = queue.SimpleQueue()
        running = stub.StreamingInputCall.future(iter(requests.get, None))
        with pytest.raises(grpc.FutureTimeoutError):
            running.result(0.01)
    assert running.code() == StatusCode.CANCELLED
    requests.put(None)
    with pytest.raises(ValueError, match="closed channel"):
        stub.EmptyCall(Empty())


def test_letting_a_stream_go_cancels_it(link):
    ended = threading.Event()

    class Endless(Blocking):
        def StreamingOutputCall(self, request, context):
            context.add_callback(ended.set)
            while True:
                yield Response()

    with serving(fresh_address(link), Endless()) as server, insecure_channel(server.address) as it:
        next(Stub(it).StreamingOutputCall(Request()))
        gc.collect()
        assert ended.wait(PATIENCE)


def test_an_error_can_be_pickled(address):
    with insecure_channel(address) as channel, pytest.raises(grpc.RpcError) as caught:
        Stub(channel).UnaryCall(Request(code=5, details="gone"))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.code(), copy.details()) == (StatusCode.NOT_FOUND, "gone")


def test_many_futures_and_threads_share_a_channel(address, link):
    with insecure_channel(target(address, link)) as channel, ThreadPoolExecutor(8) as pool:
        stub, sizes = Stub(channel), list(range(5000))
        futures = [stub.UnaryCall.future(Request(response_sizes=[size])) for size in sizes]
        direct = pool.map(lambda size: stub.UnaryCall(Request(response_sizes=[size])), sizes)
        assert [len(future.result().payload) for future in futures] == sizes
        assert [len(response.payload) for response in direct] == sizes


def test_a_channel_works_in_a_forked_child(address, link):
    program = """
        sys.path.insert(0, TESTS)
        from grpc_support import Empty, Stub
        stub = Stub(ringport.grpc.insecure_channel(ADDRESS))
        stub.EmptyCall(Empty())
        if (child := os.fork()) == 0:
            done = threading.Event()
            stub.EmptyCall.future(Empty()).add_done_callback(lambda _: done.set())
            print(stub.EmptyCall(Empty()) == Empty(), done.wait())
            os._exit(0)
        print(os.waitpid(child, 0)[1], stub.EmptyCall(Empty()) == Empty())
    """
    with python(program, TESTS=str(TESTS), ADDRESS=target(address, link)) as process:
        assert process.finish() == ["True True", "0 True"]


def test_blocking_interceptors_are_grpcios_own(address, link):
    class Retrying(grpc.UnaryUnaryClientInterceptor, grpc.StreamStreamClientInterceptor):
        def intercept_unary_unary(self, continuation, details, request):
            if continuation(details, request).code() == StatusCode.NOT_FOUND:
                request = Request(response_sizes=[7])
            return continuation(details, request)

        def intercept_stream_stream(self, continuation, details, requests):
            return continuation(details._replace(metadata=[(ECHO_HEADER, "added")]), requests)

    with grpc.intercept_channel(insecure_channel(target(address, link)), Retrying()) as channel:
        stub = Stub(channel)
        assert stub.UnaryCall(Request(code=5)) == stub.UnaryCall.future(Request(code=5)).result()
        assert code_of(lambda: stub.UnaryCall(Request(code=6))) == StatusCode.ALREADY_EXISTS
        assert stub.FullDuplexCall(iter([])).initial_metadata() == ((ECHO_HEADER, "added"),)


async def test_asyncio_interceptors_run_as_in_grpcio(address, way):
    order = []

    class Labelling(grpc.aio.UnaryUnaryClientInterceptor):
        def __init__(self, name):
            self.name = name

        async def intercept_unary_unary(self, continuation, details, request):
            order.append((self.name, details.method))
            if request.details == self.name:
                return Response(total=1)
            details.metadata.add(ECHO_HEADER, self.name)
            return await continuation(details, request)

    class Doubling(grpc.aio.UnaryStreamClientInterceptor):
        async def intercept_unary_stream(self, continuation, details, request):
            call = await continuation(details, request)
            return (response async for response in call for _ in range(2))

    class Growing(grpc.aio.StreamUnaryClientInterceptor, grpc.aio.StreamStreamClientInterceptor):
        async def intercept_stream_unary(self, continuation, details, requests):
            grown = (Request(payload=request.payload + b"+") async for request in requests)
            return await continuation(details, grown)

        async def intercept_stream_stream(self, continuation, details, requests):
            return await continuation(details, requests)

    chain = [Labelling("outer"), Labelling("inner"), Doubling(), Growing()]
    async with library(way).aio.insecure_channel(target(address, way), interceptors=chain) as it:
        stub = Stub(it)
        call = stub.UnaryCall(Request())
        assert (await call.initial_metadata()).get_all(ECHO_HEADER) == ["outer", "inner"]
        assert order == [(name, b"/interop.TestService/UnaryCall") for name in ["outer", "inner"]]
        assert (await stub.UnaryCall(Request(details="inner"))).total == 1
        with pytest.raises(grpc.aio.AioRpcError):
            await (failing := stub.UnaryCall(Request(code=5)))
        assert await failing.code() == StatusCode.NOT_FOUND

        doubled = stub.StreamingOutputCall(Request(response_sizes=[1, 2]))
        assert [len(response.payload) async for response in doubled] == [1, 1, 2, 2]
        upload = stub.StreamingInputCall()
        for _ in range(3):
            await upload.write(Request(payload=b"x"))
        await upload.done_writing()
        assert (await upload).total == 6
        duplex = stub.FullDuplexCall()
        await duplex.write(Request(response_sizes=[3]))
        assert len((await duplex.read()).payload) == 3
        assert duplex.cancel() and await duplex.code() == StatusCode.CANCELLED


async def test_cancelling_a_task_or_closing_the_channel_cancels_a_call(address, way):
    async with library(way).aio.insecure_channel(target(address, way)) as channel:
        awaited, forgotten = (Stub(channel).StreamingInputCall() for _ in range(2))
        await awaited.write(Request())
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(awaited, 0.01)
        assert awaited.cancelled() and not forgotten.done()
    assert await forgotten.code() == StatusCode.CANCELLED


def test_a_callback_runs_outside_any_event_loop(address, way):
    with library(way).insecure_channel(target(address, way)) as channel:
        requests, outcomes = queue.SimpleQueue(), queue.SimpleQueue()

        def callback(_):
            try:
                outcomes.put(asyncio.run(asyncio.sleep(0, "ran")))
            except RuntimeError as error:
                outcomes.put(error)

        Stub(channel).StreamingInputCall.future(iter(requests.get, None)).add_done_callback(
            callback
        )
        requests.put(None)
        assert outcomes.get(timeout=PATIENCE) == "ran"


def test_a_callback_that_exits_stops_no_other(address, link):
    with insecure_channel(target(address, link)) as channel:
        for callback in [sys.exit, lambda _: None]:
            requests, done = queue.SimpleQueue(), queue.SimpleQueue()
            call = Stub(channel).StreamingInputCall.future(iter(requests.get, None))
            call.add_done_callback(callback)
            call.add_done_callback(done.put)
            requests.put(None)
            assert done.get(timeout=PATIENCE) is call


def test_a_response_that_has_come_outlasts_the_channel():
    answered = threading.Event()

    class Telling(Blocking):
        def EmptyCall(self, request, context):
            context.add_callback(answered.set)
            return Empty()

    # A pool of one runs the method itself, so the answer has been sent before the callback runs.
    with (
        serving(unique(), Telling(), ThreadPoolExecutor(1)) as server,
        insecure_channel(server.address) as channel,
    ):
        grpc.channel_ready_future(channel).result(PATIENCE)
        call = Stub(channel).EmptyCall.future(Empty())
        assert answered.wait(PATIENCE)
        channel.close()
        assert call.result() == Empty()


async def test_an_upload_that_nobody_awaits_runs_to_its_end(link):
    has_read, release, outcomes = asyncio.Event(), asyncio.Event(), asyncio.Queue()

    class Slow(Asyncio):
        async def StreamingInputCall(self, requests, context):
            context.add_done_callback(lambda _: outcomes.put_nowait(context.cancelled()))
            try:
                response = await super().StreamingInputCall(requests, context)
            finally:
                has_read.set()
            await release.wait()
            return response

    async with (
        serving_async(fresh_address(link), Slow()) as server,
        aio.insecure_channel(server.address) as channel,
    ):
        await channel.channel_ready()
        Stub(channel).StreamingInputCall([Request()])
        await asyncio.wait_for(has_read.wait(), PATIENCE)
        gc.collect()
        await Stub(channel).EmptyCall(Empty())
        release.set()
        assert await outcomes.get() is False


async def test_a_cancel_reaches_a_call_that_an_interceptor_waits_for(address, link):
    inner = asyncio.Queue()

    class Waiting(grpc.aio.StreamUnaryClientInterceptor):
        async def intercept_stream_unary(self, continuation, details, requests):
            inner.put_nowait(call := await continuation(details, requests))
            await call.code()
            return call

    async with aio.insecure_channel(target(address, link), interceptors=[Waiting()]) as channel:
        outer = Stub(channel).StreamingInputCall()
        call = await inner.get()
        assert outer.cancel()
        assert await asyncio.wait_for(call.code(), PATIENCE) == StatusCode.CANCELLED


def test_an_idle_channel_that_has_fallen_back_stops_dialling(address):
    def wake_ups():
        texts = (path.read_text() for path in Path("/proc/self/task").glob("*/status"))
        return [text.split("voluntary_ctxt")[1] for text in texts if "ringport" in text[:30]]

    with insecure_channel(f"{unique()},grpc://{target(address, 'grpcio')}") as channel:
        Stub(channel).EmptyCall(Empty())

        def is_still():
            before = wake_ups()
            return not threading.Event().wait(0.2) and wake_ups() == before

        eventually(is_still)


@pytest.mark.parametrize("flavour", ["blocking", "asyncio"])
def test_responses_wait_for_a_client_that_is_more_than_its_sessions_memory_behind(flavour):
    program = """
        sys.path.insert(0, TESTS)
        from grpc_support import Request, Stub
        stub = Stub(ringport.grpc.insecure_channel(ADDRESS))
        calls = [stub.UnaryCall.future(Request(response_sizes=[3 << 20])) for _ in range(200)]
        print("sent")
        os.kill(os.getpid(), signal.SIGSTOP)
        print(*{calls.pop().code().name for _ in range(200)})
    """
    with (
        worker(flavour) as server,
        python(program, TESTS=str(TESTS), ADDRESS=server.address) as client,
    ):
        client.line()
        os.waitpid(client.pid, os.WUNTRACED)

        def has_done_what_it_can():
            used = Path(f"/proc/{server.pid}/stat").read_text().split()[13:15]
            threading.Event().wait(0.1)
            return Path(f"/proc/{server.pid}/stat").read_text().split()[13:15] == used

        eventually(has_done_what_it_can)
        client.signal(signal.SIGCONT)
        assert client.finish() == ["OK"]
