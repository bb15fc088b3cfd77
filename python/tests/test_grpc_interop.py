"""The interop cases, for every pairing of client and server, on both links and on real gRPC."""

import sys

import pytest
from grpc_cases import NAMES, AsyncioCases, BlockingCases
from grpc_support import LINKS, PROGRAMS, library, target, worker
from support import REPOSITORY, Process, ServerProcess

WAYS = [*LINKS, "grpcio"]


@pytest.fixture(scope="module", params=["blocking", "asyncio", "tonic"])
def address(request, home):
    """Each of these serves its one servicer over ringport and by a real gRPC server at once."""
    with worker(request.param) as process:
        yield process.address


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", NAMES)
def test_a_blocking_client(address, way, name):
    with library(way).insecure_channel(target(address, way)) as channel:
        assert getattr(channel, "link", "grpcio") == way
        getattr(BlockingCases(channel), name)()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", NAMES)
async def test_an_asyncio_client(address, way, name):
    async with library(way).aio.insecure_channel(target(address, way)) as channel:
        assert getattr(channel, "link", "grpcio") == way
        await getattr(AsyncioCases(channel), name)()


@pytest.mark.parametrize(("way", "index"), [("shm", 0), ("tcp", 1), ("grpc", 2)])
def test_a_tonic_client(address, way, index):
    with Process(str(PROGRAMS / "grpc-interop"), "call", address.split(",")[index]) as client:
        assert client.finish() == [way, *NAMES] and len(NAMES) == 14


def test_the_examples_call_each_other():
    programs = {
        "Python": [sys.executable, str(REPOSITORY / "examples/grpc/greeter.py")],
        "Rust": [str(PROGRAMS / "greeter")],
    }
    for language, program in programs.items():
        with ServerProcess(*program, "serve") as server:
            for other in programs.values():
                with Process(*other, "greet", server.address, "Ada") as client:
                    assert client.finish() == [f"Hello from {language}, Ada"]
