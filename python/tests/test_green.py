"""Under gevent and eventlet."""

import sys
import textwrap

import pytest
from support import Process, unique

PATCHES = {
    "gevent": "import gevent.monkey; gevent.monkey.patch_all(); from gevent import sleep, spawn",
    "eventlet": "import eventlet; eventlet.monkey_patch(); from eventlet import sleep, spawn",
}


@pytest.fixture(params=PATCHES)
def run(request):
    def run(program, **variables):
        lines = [PATCHES[request.param], "import asyncio, os, ringport"]
        lines += ["def result(it): return it.get() if hasattr(it, 'get') else it.wait()"]
        lines += [f"{name} = {value!r}" for name, value in variables.items()]
        text = "\n".join([*lines, textwrap.dedent(program)])
        with Process(sys.executable, "-Xfaulthandler", "-Wignore", "-c", text) as process:
            assert process.wait() == 0, process.stderr()

    return run


def test_waits_let_other_greenlets_run_and_share_a_descriptor(run, channel_address, serve_address):
    program = """
        sleep(0)
        with ringport.connect(db) as client:
            calls = [client.stream("sleep", b"600000") for _ in range(200)]
            client.call("echo")
            before = len(os.listdir("/proc/self/fd"))
            def outcome(call):
                try:
                    call.wait()
                except ringport.CancelledError:
                    return "cancelled"
            waits = [spawn(outcome, call) for call in calls]
            sleep(0.01)
            assert result(spawn(client.call, "echo", b"meanwhile")) == b"meanwhile"
            assert len(os.listdir("/proc/self/fd")) <= before + 2
            for call in calls:
                call.cancel()
            assert {result(wait) for wait in waits} == {"cancelled"}
        with ringport.connect(peer) as client, client.channel("echo") as channel:
            try:
                channel.receive(0.01)
                raise AssertionError
            except ringport.TimedOutError:
                pass
            receiver = spawn(channel.receive)
            sleep(0.01)
            channel.send(b"item")
            assert result(receiver) == b"item"
    """
    run(program, db=serve_address, peer=channel_address)


def test_a_greenlet_that_is_killed_cancels_its_request(run, worker_address, witness):
    program = """
        with ringport.connect(address) as client:
            caller = spawn(client.call, "hang", tag)
            client.call("await_event", tag + b" started")
            caller.kill()
            client.call("await_event", tag + b" ended")
    """
    run(program, address=worker_address, tag=witness.tag)


def test_services_of_every_kind_run(run):
    program = """
        import time
        async def later(request):
            await asyncio.sleep(0.01)
            return b"async"
        def plain(request):
            time.sleep(0.01)
            return b"plain"
        sleep(0)
        with ringport.listen(name, {"async": later, "plain": plain}), ringport.connect(name) as client:
            for service in ["async", "plain"] * 2:
                assert client.call(service) == service.encode()
    """
    run(program, name=unique())
