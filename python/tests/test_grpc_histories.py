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


def compare(histories):
    expected = histories.pop("grpcio")
    assert len({str(history[-7:-5]) for history in expected}) > 20
    for way, observed in histories.items():
        for seed in SEEDS:
            assert observed[seed] == expected[seed], (way, seed, grpc_scripts.make(seed))


def test_a_blocking_client(targets):
    histories = {}
    for way, address in targets.items():
        with library(way).insecure_channel(address) as channel:
            histories[way] = [grpc_scripts.observe(channel, grpc_scripts.make(it)) for it in SEEDS]
    compare(histories)


async def test_an_asyncio_client(targets):
    histories = {}
    for way, address in targets.items():
        async with library(way).aio.insecure_channel(address) as channel:
            scripts = map(grpc_scripts.make, SEEDS)
            histories[way] = [await grpc_scripts.observe_async(channel, it) for it in scripts]
    compare(histories)
