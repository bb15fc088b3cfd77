"""Which thread runs a service, and who wakes a task."""

import asyncio
import os
import threading
from pathlib import Path

import pytest
import ringport
from ringport import aio
from support import PATIENCE, both_links, entry, python


def thread_name(_request=None):
    return Path("/proc/thread-self/comm").read_bytes().strip()


def test_a_function_runs_on_its_sessions_thread_unless_it_is_pooled(link):
    services = {"default": thread_name, "pooled": ringport.pooled(thread_name)}
    with (
        ringport.listen(both_links(), services) as server,
        ringport.connect(entry(server.address, link)) as client,
    ):
        assert client.call("default") == b"ringport-worker"
        assert client.call("pooled") == b"ringport-pool"


def test_functions_that_wait_for_each_other_run_in_parallel(link):
    everybody = threading.Barrier(4)

    def meet(_request):
        everybody.wait(PATIENCE)

    with (
        ringport.listen(both_links(), {"meet": meet}) as server,
        ringport.connect(entry(server.address, link)) as client,
    ):
        calls = [client.stream("meet") for _ in range(4)]
        assert [call.wait() for call in calls] == [b""] * 4


def test_the_loop_wakes_its_tasks_without_a_thread_of_the_clients(serve_process):
    program = """
        async def main():
            async with ringport.aio.connect(address) as db:
                for _ in range(5):
                    await db.call("sleep", b"5")
                names = pathlib.Path("/proc/self/task").glob("*/comm")
                print("ringport-client\\n" in [name.read_text() for name in names])

        asyncio.run(main())
    """
    address = entry(serve_process.address, "shm")
    with python("import pathlib", program, address=address) as process:
        assert process.finish() == ["False"]


async def test_calls_that_never_wait_leave_the_loops_timers_running(serve_address):
    async with aio.connect(serve_address) as db:
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.05):
                while True:
                    await db.call("echo")


async def test_a_loop_keeps_no_descriptor_of_a_closed_server_or_client(link):
    async def echo(request):
        await asyncio.sleep(0)
        return request.body

    async def use():
        async with (
            aio.listen(both_links(), {"echo": echo}) as server,
            aio.connect(entry(server.address, link)) as client,
        ):
            assert await client.call("echo", b"hi") == b"hi"

    await use()
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(10):
        await use()
    async with asyncio.timeout(PATIENCE):
        while len(os.listdir("/proc/self/fd")) > before:
            await asyncio.sleep(0.001)


async def test_a_task_that_cannot_be_made_fails_only_its_own_request(link):
    async def echo(request):
        return request.body

    def refuse(loop, work, **_):
        loop.set_task_factory(None)
        work.close()
        raise MemoryError

    loop = asyncio.get_running_loop()
    loop.set_exception_handler(lambda *_: None)
    async with (
        aio.listen(both_links(), {"echo": echo}) as server,
        aio.connect(entry(server.address, link)) as client,
    ):
        loop.set_task_factory(refuse)
        with pytest.raises(ringport.Error):
            await client.call("echo")
        assert await client.call("echo", b"on") == b"on"
