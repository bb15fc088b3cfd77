"""ringport.aio to Python"""

import asyncio

import child
import payload
import ringport

from . import py_to_py

serve = py_to_py.serve


def call(job: child.Job) -> None:
    asyncio.run(_call(job))


async def _call(job: child.Job) -> None:
    async with ringport.aio.connect(job.address) as client:
        for step in child.steps():
            request = payload.small(step)
            payload.check(await client.call("bench", request), request)
