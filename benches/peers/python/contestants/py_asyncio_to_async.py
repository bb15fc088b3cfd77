"""ringport.aio to an async def service"""

import asyncio

import child
import ringport

from . import py_asyncio

call = py_asyncio.call


async def echo(request: ringport.Request) -> bytes:
    return request.body


def serve(job: child.Job) -> None:
    asyncio.run(_serve(job))


async def _serve(job: child.Job) -> None:
    async with ringport.aio.listen(f"{job.folder}/ringport", {"bench": echo}) as server:
        child.tell_parent(server.address)
        await server.wait()
