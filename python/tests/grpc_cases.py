"""The 14 local cases of gRPC's interop test descriptions, for a blocking and for an asyncio channel."""

import asyncio
import queue

import grpc
import pytest
from grpc import StatusCode
from grpc_support import ECHO_HEADER, ECHO_TRAILER, Empty, Request, Stub, services

REQUEST_SIZES, RESPONSE_SIZES = [27182, 8, 1828, 45904], [31415, 9, 2653, 58979]
LARGE = Request(payload=bytes(271828), response_sizes=[314159])
PINGS = [
    Request(payload=bytes(size), response_sizes=[answer])
    for size, answer in zip(REQUEST_SIZES, RESPONSE_SIZES, strict=True)
]
METADATA = ((ECHO_HEADER, "test_initial_metadata_value"), (ECHO_TRAILER, b"\xab\xab\xab"))
SPECIAL = "\t\ntest with whitespace\r\nand Unicode BMP ☺ and non-BMP 😈\t\n"


def timeout_codes(channel):
    """What a call may end with when its deadline passes while it is writing."""
    if hasattr(channel, "link"):
        return [StatusCode.DEADLINE_EXCEEDED]
    # Real gRPC has two races: grpc.aio may report the write that failed, and tonic's server cancels
    # a call whose deadline it sees first.
    return [StatusCode.DEADLINE_EXCEEDED, StatusCode.INTERNAL, StatusCode.CANCELLED]


class BlockingCases:
    def __init__(self, channel):
        self._channel, self._stub = channel, Stub(channel)
        self._requests = queue.SimpleQueue()

    def _open_stream(self):
        return iter(self._requests.get, None)

    def _fails(self, action, code):
        with pytest.raises(grpc.RpcError) as caught:
            action()
        self._requests.put(None)
        assert caught.value.code() == code
        return caught.value.details()

    def empty_unary(self):
        assert self._stub.EmptyCall(Empty()) == Empty()

    def large_unary(self):
        assert self._stub.UnaryCall(LARGE).payload == bytes(314159)

    def client_streaming(self):
        requests = (Request(payload=bytes(size)) for size in REQUEST_SIZES)
        assert self._stub.StreamingInputCall(requests).total == 74922

    def server_streaming(self):
        responses = self._stub.StreamingOutputCall(Request(response_sizes=RESPONSE_SIZES))
        assert [len(response.payload) for response in responses] == RESPONSE_SIZES

    def ping_pong(self):
        responses = self._stub.FullDuplexCall(self._open_stream())
        for ping in PINGS:
            self._requests.put(ping)
            assert [len(next(responses).payload)] == ping.response_sizes
        self._requests.put(None)
        assert list(responses) == []

    def empty_stream(self):
        assert list(self._stub.FullDuplexCall(iter([]))) == []

    def custom_metadata(self):
        _, unary = self._stub.UnaryCall.with_call(LARGE, metadata=METADATA)
        duplex = self._stub.FullDuplexCall(iter([LARGE]), metadata=METADATA)
        assert [len(response.payload) for response in duplex] == [314159]
        for call in [unary, duplex]:
            assert METADATA[0] in call.initial_metadata()
            assert METADATA[1] in call.trailing_metadata()

    def status_code_and_message(self, details="test status message"):
        request, code = Request(code=2, details=details), StatusCode.UNKNOWN
        assert self._fails(lambda: self._stub.UnaryCall(request), code) == details
        assert (
            self._fails(lambda: list(self._stub.FullDuplexCall(iter([request]))), code) == details
        )

    def special_status_message(self):
        self.status_code_and_message(SPECIAL)

    def unimplemented_method(self):
        self._fails(lambda: self._stub.UnimplementedCall(Empty()), StatusCode.UNIMPLEMENTED)

    def unimplemented_service(self):
        stub = services.UnimplementedServiceStub(self._channel)
        self._fails(lambda: stub.UnimplementedCall(Empty()), StatusCode.UNIMPLEMENTED)

    def cancel_after_begin(self):
        call = self._stub.StreamingInputCall.future(self._open_stream())
        assert call.cancel()
        self._requests.put(None)
        assert (call.cancelled(), call.code()) == (True, StatusCode.CANCELLED)

    def cancel_after_first_response(self):
        responses = self._stub.FullDuplexCall(self._open_stream())
        self._requests.put(PINGS[0])
        assert len(next(responses).payload) == 31415
        assert responses.cancel()
        self._fails(lambda: next(responses), StatusCode.CANCELLED)

    def timeout_on_sleeping_server(self):
        responses = self._stub.FullDuplexCall(self._open_stream(), timeout=0.001)
        self._requests.put(Request(payload=bytes(27182)))
        with pytest.raises(grpc.RpcError) as caught:
            next(responses)
        self._requests.put(None)
        assert caught.value.code() in timeout_codes(self._channel)


class AsyncioCases:
    def __init__(self, channel):
        self._channel, self._stub = channel, Stub(channel)

    async def _fails(self, work, code):
        with pytest.raises(grpc.aio.AioRpcError) as caught:
            await work
        assert caught.value.code() == code
        return caught.value.details()

    async def empty_unary(self):
        assert await self._stub.EmptyCall(Empty()) == Empty()

    async def large_unary(self):
        assert (await self._stub.UnaryCall(LARGE)).payload == bytes(314159)

    async def client_streaming(self):
        requests = (Request(payload=bytes(size)) for size in REQUEST_SIZES)
        assert (await self._stub.StreamingInputCall(requests)).total == 74922

    async def server_streaming(self):
        responses = self._stub.StreamingOutputCall(Request(response_sizes=RESPONSE_SIZES))
        assert [len(response.payload) async for response in responses] == RESPONSE_SIZES

    async def ping_pong(self):
        call = self._stub.FullDuplexCall()
        for ping in PINGS:
            await call.write(ping)
            assert [len((await call.read()).payload)] == ping.response_sizes
        await call.done_writing()
        assert (await call.read(), await call.code()) == (grpc.aio.EOF, StatusCode.OK)

    async def empty_stream(self):
        call = self._stub.FullDuplexCall()
        await call.done_writing()
        assert (await call.read(), await call.code()) == (grpc.aio.EOF, StatusCode.OK)

    async def custom_metadata(self):
        unary = self._stub.UnaryCall(LARGE, metadata=METADATA)
        duplex = self._stub.FullDuplexCall(iter([LARGE]), metadata=METADATA)
        assert [len(response.payload) async for response in duplex] == [314159]
        for call in [unary, duplex]:
            assert (await call.initial_metadata())[ECHO_HEADER] == METADATA[0][1]
            assert (await call.trailing_metadata())[ECHO_TRAILER] == METADATA[1][1]

    async def status_code_and_message(self, details="test status message"):
        request, code = Request(code=2, details=details), StatusCode.UNKNOWN
        assert await self._fails(self._stub.UnaryCall(request), code) == details
        duplex = self._stub.FullDuplexCall()
        await duplex.write(request)
        assert await self._fails(duplex.read(), code) == details

    async def special_status_message(self):
        await self.status_code_and_message(SPECIAL)

    async def unimplemented_method(self):
        await self._fails(self._stub.UnimplementedCall(Empty()), StatusCode.UNIMPLEMENTED)

    async def unimplemented_service(self):
        stub = services.UnimplementedServiceStub(self._channel)
        await self._fails(stub.UnimplementedCall(Empty()), StatusCode.UNIMPLEMENTED)

    async def cancel_after_begin(self):
        call = self._stub.StreamingInputCall()
        assert call.cancel()
        assert (call.cancelled(), await call.code()) == (True, StatusCode.CANCELLED)

    async def cancel_after_first_response(self):
        call = self._stub.FullDuplexCall()
        await call.write(PINGS[0])
        assert len((await call.read()).payload) == 31415
        assert call.cancel()
        with pytest.raises(asyncio.CancelledError):
            await call.read()
        assert await call.code() == StatusCode.CANCELLED

    async def timeout_on_sleeping_server(self):
        async def requests():
            yield Request(payload=bytes(27182))
            await asyncio.Event().wait()

        call = self._stub.FullDuplexCall(requests(), timeout=0.001)
        assert await call.code() in timeout_codes(self._channel)


NAMES = [name for name in vars(BlockingCases) if not name.startswith("_")]
