"""The generated interop stubs, their servicers, and the libraries that can run them."""

import contextlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import ringport.grpc
from support import REPOSITORY, TESTS, ServerProcess, entry, unique

PROGRAMS = Path(os.environ.get("CARGO_TARGET_DIR", REPOSITORY / "target"), "debug")

sys.path.append(str(REPOSITORY / "tests/grpc"))
messages, services = grpc.protos_and_services("interop.proto")
Empty, Request, Response = messages.Empty, messages.Request, messages.Response
Stub = services.TestServiceStub

ECHO_HEADER, ECHO_TRAILER = "x-grpc-test-echo-initial", "x-grpc-test-echo-trailing-bin"
CODES = {code.value[0]: code for code in grpc.StatusCode}
LINKS = ["shm", "tcp"]


def library(way):
    """The module that a user imports for a `way`: a link of ringport's, or `grpcio`."""
    return grpc if way == "grpcio" else ringport.grpc


def fresh_address(link):
    return unique() if link == "shm" else "tcp://127.0.0.1:0"


def target(address, way):
    """The entry for `way` in the address of a server that listens on both links and on real gRPC."""
    return address.rpartition("grpc://")[2] if way == "grpcio" else entry(address, way)


def worker(flavour, module="ringport"):
    """A server of the interop service in another process: `blocking`, `asyncio` or `tonic`."""
    if flavour == "tonic":
        return ServerProcess(str(PROGRAMS / "grpc-interop"), "serve")
    return ServerProcess(sys.executable, str(TESTS / "grpc_worker.py"), flavour, module)


@contextlib.contextmanager
def serving(address, servicer=None, pool=None, **options):
    """A blocking ringport server in this process."""
    with pool or ThreadPoolExecutor(4) as workers:
        server = ringport.grpc.server(workers, **options)
        services.add_TestServiceServicer_to_server(servicer or Blocking(), server)
        server.add_insecure_port(address)
        server.start()
        try:
            yield server
        finally:
            server.stop(None).wait()


@contextlib.asynccontextmanager
async def serving_async(address, servicer=None, **options):
    server = ringport.grpc.aio.server(**options)
    services.add_TestServiceServicer_to_server(servicer or Asyncio(), server)
    server.add_insecure_port(address)
    await server.start()
    try:
        yield server
    finally:
        await server.stop(None)


def _echoed(context, name):
    return [pair for pair in context.invocation_metadata() if pair[0] == name]


def _responses(request):
    return (Response(payload=bytes(size)) for size in request.response_sizes)


class Blocking(services.TestServiceServicer):
    def EmptyCall(self, request, context):
        return Empty()

    def UnaryCall(self, request, context):
        return next(self.FullDuplexCall([request], context), Response())

    def StreamingInputCall(self, requests, context):
        return Response(total=sum(len(request.payload) for request in requests))

    def StreamingOutputCall(self, request, context):
        return _responses(request)

    def FullDuplexCall(self, requests, context):
        if headers := _echoed(context, ECHO_HEADER):
            context.send_initial_metadata(headers)
        if trailers := _echoed(context, ECHO_TRAILER):
            context.set_trailing_metadata(trailers)
        for request in requests:
            if request.code:
                context.abort(CODES[request.code], request.details)
            yield from _responses(request)


class Asyncio(services.TestServiceServicer):
    async def EmptyCall(self, request, context):
        return Empty()

    async def UnaryCall(self, request, context):
        await self._echo(context)
        return next(await self._answer(request, context), Response())

    async def StreamingInputCall(self, requests, context):
        return Response(total=sum([len(request.payload) async for request in requests]))

    async def StreamingOutputCall(self, request, context):
        for response in _responses(request):
            yield response

    async def FullDuplexCall(self, requests, context):
        await self._echo(context)
        async for request in requests:
            for response in await self._answer(request, context):
                await context.write(response)

    async def _echo(self, context):
        if headers := _echoed(context, ECHO_HEADER):
            await context.send_initial_metadata(headers)
        if trailers := _echoed(context, ECHO_TRAILER):
            context.set_trailing_metadata(trailers)

    async def _answer(self, request, context):
        if request.code:
            await context.abort(CODES[request.code], request.details)
        return _responses(request)
