"""asyncio's Unix streams

Both sides know the size of a message, so they pay for no framing. With one message in flight,
neither has to `drain`.
"""

import asyncio
import contextlib

import child
import payload


def serve(job: child.Job) -> None:
    asyncio.run(_serve(job))


async def _serve(job: child.Job) -> None:
    async def echo(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError):
            while True:
                writer.write(await reader.readexactly(job.size))

    async with await asyncio.start_unix_server(echo, path := f"{job.folder}/unix") as server:
        child.tell_parent(path)
        await server.serve_forever()


def call(job: child.Job) -> None:
    asyncio.run(_call(job))


async def _call(job: child.Job) -> None:
    reader, writer = await asyncio.open_unix_connection(job.address)
    with contextlib.closing(writer):
        for step in child.steps():
            writer.write(request := payload.small(step))
            payload.check(await reader.readexactly(job.size), request)
