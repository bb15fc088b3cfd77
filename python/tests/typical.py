"""Code for `mypy --strict` to check against the installed package. It is never run.

Each `type: ignore` marks a mistake that must be caught, since mypy reports one that is not needed.
"""

import array
import asyncio
import mmap
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import assert_type

import numpy as np
import numpy.typing as npt
import ringport


def blocking(image: npt.NDArray[np.float32], file: mmap.mmap) -> None:
    with ringport.connect("db", token="secret", tls_ca=Path("ca.pem"), keep_alive=5) as db:
        reply = db.call("echo", image, timeout=1, blobs=[image, b"", file, array.array("d")])
        assert_type(reply.decode(), str)
        assert_type(reply.blobs[0], memoryview)
        assert_type(np.frombuffer(reply.blobs[0], np.float32).dtype, np.dtype[np.float32])
        assert_type(list(db.stream("count", bytearray(b"10"))), list[bytes])
        upload, call = db.duplex("shout")
        with upload, call:
            upload.write(memoryview(ringport.Blob(8)))
            assert_type(call.next_record(timeout=1), bytes | None)

        db.call("echo", "text")  # type: ignore[arg-type]
    ringport.connect("db", tokn="secret")  # type: ignore[call-arg]


async def concurrent() -> None:
    async with ringport.aio.connect("db") as db:
        assert_type(await asyncio.create_task(db.call("echo")), ringport.Reply)
        async for record in db.stream("count"):
            assert_type(record, bytes)
        async with db.stream("count") as call:
            assert_type(call, ringport.aio.Call)
    assert_type(await ringport.aio.connect("db"), ringport.aio.Client)


@ringport.inline
def quick(request: ringport.Request) -> bytes:
    return request.body


def rows(request: ringport.Request) -> Iterator[npt.NDArray[np.float64]]:
    yield np.zeros(3)


async def ticks(request: ringport.Request) -> AsyncIterator[bytes]:
    yield b"tick"


def text(request: ringport.Request) -> str:
    return "not bytes"


async def later_text(request: ringport.Request) -> str:
    return "not bytes"


def numbers(request: ringport.Request) -> Iterator[int]:
    yield 1


def serve(data: ringport.Data) -> None:
    services: dict[str, ringport.Handler] = {"quick": quick, "rows": rows, "ticks": ticks}
    services["fixed"] = lambda request: ringport.Reply(data, blobs=request.blobs)
    ringport.listen("db", services, allow_uids=[1000], max_message=1 << 20).wait()
    ringport.listen("db", {"deaf": lambda: b""})  # type: ignore[dict-item, misc]
    ringport.listen("db", {"text": text})  # type: ignore[dict-item]
    ringport.listen("db", {"numbers": numbers})  # type: ignore[dict-item]
    ringport.inline(later_text)  # type: ignore[arg-type]


async def cells(db: ringport.Client) -> None:
    graph = ringport.graph.Client(db)
    assert_type(graph.session, ringport.Client)
    assert_type(graph.get("n", raw=True).data, memoryview)
    assert_type(next(graph.watch("n", raw=True)), ringport.graph.Value | ringport.VoidError)
    async with ringport.graph.aio.connect("db") as other:
        assert_type(await other.watch("n", raw=True).next_value(1), ringport.graph.Value)
        assert_type((await other.cells())[0].status.causes[0], ringport.graph.Cause)

    ringport.graph.Value("a: 1", "yml")  # type: ignore[arg-type]
    ringport.graph.register("db", {"f": quick})  # type: ignore[dict-item]
