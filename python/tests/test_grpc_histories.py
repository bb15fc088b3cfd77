"""Seeded random calls have the same observable results over ringport as on real grpcio."""

import os

import grpc_scripts
import pytest
from grpc_support import LINKS, library, target, worker

SEEDS = range(int(os.environ.get("GRPC_HISTORIES", "200")))
WAYS = ["grpcio", *LINKS]


@pytest.fixture(scope="module", params=["blocking", "asyncio"])
def targets(request, home):
    with worker(request.param, "grpcio") as real, worker(request.param) as own:
        yield {way: target((real if way == "grpcio" else own).address, way) for way in WAYS}


async def compare(targets, observe):
    """`observe` gives the histories of some seeds on one way."""
    expected = await observe("grpcio", targets["grpcio"], SEEDS)
    assert len({str(history[-7:-5]) for history in expected}) > 20
    for way in LINKS:
        for seed, observed in zip(SEEDS, await observe(way, targets[way], SEEDS), strict=True):
            allowed = [expected[seed]]
            if observed not in allowed:
                # grpcio's threads race on a busy machine, so its first answer may be a rare one.
                allowed += await observe("grpcio", targets["grpcio"], [seed] * 10)
            assert observed in allowed, (way, seed, grpc_scripts.make(seed))


async def test_a_blocking_client(targets):
    async def observe(way, address, seeds):
        with library(way).insecure_channel(address) as channel:
            return [grpc_scripts.observe(channel, grpc_scripts.make(it)) for it in seeds]

    await compare(targets, observe)


async def test_an_asyncio_client(targets):
    async def observe(way, address, seeds):
        async with library(way).aio.insecure_channel(address) as channel:
            return [
                await grpc_scripts.observe_async(channel, grpc_scripts.make(it)) for it in seeds
            ]

    await compare(targets, observe)
