"""Servers in other processes, and clients of them on each link. Tests may be `async def`."""

import asyncio
import inspect
import os
import signal
import sys
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support", "django_support", "grpc_cases")

import ringport
from django_support import stop_brokers
from graph_support import GraphProcess
from ringport.django import ChannelLayer
from support import COMMAND, TESTS, ServerProcess, Witness, entry, unique


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if not inspect.iscoroutinefunction(test := pyfuncitem.obj):
        return None
    asyncio.run(
        test(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters})
    )
    return True


@pytest.fixture(scope="session", autouse=True)
def home():
    """A private folder for names and a token, for this process and all its children."""
    # A shell ignores Ctrl-C for its background jobs, and children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("RINGPORT_DIR", os.path.join(folder, "names"))
        patch.setenv("RINGPORT_TOKEN", unique())
        patch.setenv("PYTHONMALLOC", "debug")
        patch.chdir(folder)
        yield folder


@pytest.fixture(params=["shm", "tcp"])
def link(request):
    return request.param


@pytest.fixture(scope="session")
def serve_process(home):
    with ServerProcess(COMMAND, "serve") as process:
        yield process


@pytest.fixture(scope="session")
def worker_process(home):
    with ServerProcess(sys.executable, str(TESTS / "worker.py")) as process:
        yield process


@pytest.fixture(scope="session")
def channel_process(home):
    with ServerProcess(sys.executable, str(TESTS / "channel_worker.py")) as process:
        yield process


@pytest.fixture
def channel_address(channel_process, link):
    """The address of the Python server in `channel_worker.py`, on each link."""
    return entry(channel_process.address, link)


@pytest.fixture
def peer(channel_address):
    with ringport.connect(channel_address) as client:
        yield client


@pytest.fixture
def serve_address(serve_process, link):
    """The address of `ringport serve`, on each link."""
    return entry(serve_process.address, link)


@pytest.fixture
def worker_address(worker_process, link):
    """The address of the Python server in `worker.py`, on each link."""
    return entry(worker_process.address, link)


@pytest.fixture
def db(serve_address):
    with ringport.connect(serve_address) as client:
        yield client


@pytest.fixture
def worker(worker_address):
    with ringport.connect(worker_address) as client:
        yield client


@pytest.fixture
def witness(worker_process):
    with ringport.connect(worker_process.address) as client:
        yield Witness(client)


@pytest.fixture
def host(link, tmp_path):
    """A new `ringport serve --graph`, whose `address` is that of each link."""
    with GraphProcess(tmp_path, link) as process:
        yield process


@pytest.fixture
def graph(host):
    with ringport.graph.connect(host.address, token=host.admin_token) as client:
        yield client


@pytest.fixture
def config(serve_process):
    """A channel layer's CONFIG: `ringport serve`, and a prefix that no other test has."""
    return {"address": entry(serve_process.address, "shm"), "prefix": unique()}


@pytest.fixture
def layer(config):
    return ChannelLayer(**config)


@pytest.fixture
def private_folder(home, monkeypatch):
    """Where this test's private brokers are. They are stopped after it."""
    folder = Path(home, unique())
    monkeypatch.setenv("RINGPORT_DIR", str(folder))
    yield folder
    stop_brokers(folder)
