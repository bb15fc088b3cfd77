"""The stub and the servicers of `echo.proto`, for whichever library a gRPC contestant gives."""

import asyncio
import itertools
import sys
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import child
import grpc
import payload

sys.path.append(str(Path(__file__).parent.parent))
_generated: Any = grpc.protos_and_services("echo.proto")
_Message, _services = _generated[0].Message, _generated[1]

# grpcio then reads a stream on its caller's thread, which is its quickest way.
_OPTIONS = [("SingleThreadedUnaryStream", 1)]


def keep_freed_memory() -> None:
    """Has glibc keep freed megabytes, as ringport does by itself, which spares a rival page faults."""
    bytes(4 << 20)


class _Blocking:
    def Call(self, request: Any, _: object) -> Any:
        return request

    def Count(self, *_: object) -> Iterator[Any]:
        for step in itertools.count(1):
            yield _Message(payload=payload.small(step))


class _Asyncio:
    async def Call(self, request: Any, _: object) -> Any:
        return request

    async def Count(self, *_: object) -> AsyncIterator[Any]:
        for step in itertools.count(1):
            yield _Message(payload=payload.small(step))


def _bind(server: Any, servicer: object, address: str) -> Any:
    _services.add_EchoServicer_to_server(servicer, server)
    server.add_insecure_port(address)
    return server


def serve(library: Any, address: str) -> None:
    server = _bind(library.server(ThreadPoolExecutor(4)), _Blocking(), address)
    server.start()
    child.tell_parent(address)
    server.wait_for_termination()


def serve_async(library: Any, address: str) -> None:
    async def run() -> None:
        server = _bind(library.aio.server(), _Asyncio(), address)
        await server.start()
        child.tell_parent(address)
        await server.wait_for_termination()

    asyncio.run(run())


def call(library: Any, job: child.Job) -> None:
    with library.insecure_channel(job.address, _OPTIONS) as channel:
        stub, padding = _services.EchoStub(channel), bytes(job.size - 32)
        stream = stub.Count(_Message()) if job.is_stream else None
        for step in child.steps():
            sent = payload.small(step) + padding
            reply = stub.Call(_Message(payload=sent)) if stream is None else next(stream)
            payload.check(reply.payload, sent)


def call_async(library: Any, job: child.Job) -> None:
    async def run() -> None:
        async with library.aio.insecure_channel(job.address) as channel:
            stub, padding = _services.EchoStub(channel), bytes(job.size - 32)
            stream = stub.Count(_Message()) if job.is_stream else None
            for step in child.steps():
                sent = payload.small(step) + padding
                reply = await (
                    stub.Call(_Message(payload=sent)) if stream is None else stream.read()
                )
                payload.check(reply.payload, sent)

    asyncio.run(run())
