"""Clients that outlive their servers, and what an error says of its request."""

import asyncio
import gc
import os
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import ringport
from support import COMMAND, PATIENCE, Process, eventually, lasting_address, python

AN_HOUR = b"3600000"


def serve(address):
    server = Process(COMMAND, "serve", address)
    server.line()
    return server


def kill(server):
    server.child.kill()
    server.wait()


def verdict(kind, action):
    with pytest.raises(kind) as caught:
        action()
    assert pickle.loads(pickle.dumps(caught.value)).may_have_run == caught.value.may_have_run
    return caught.value.may_have_run


def test_a_client_starts_first_outlives_a_kill_and_logs_each_change_once(link, caplog):
    address = lasting_address(link)
    with ringport.connect(address, reconnect=True) as client, ThreadPoolExecutor() as pool:
        assert not client.is_connected
        assert not verdict(ringport.TimedOutError, lambda: client.call("echo", timeout=0.05))
        with pytest.raises(ringport.TimedOutError, match="no server is listening"):
            client.wait_connected(0.05)
        early = pool.submit(client.call, "echo", b"early")
        with serve(address) as server:
            assert early.result() == b"early"
            once, again = [client.stream("sleep", AN_HOUR, idempotent=it) for it in (False, True)]
            client.call("echo")
            kill(server)
        assert verdict(ringport.SessionError, once.wait)
        assert verdict(ringport.SessionError, once.wait)
        with ringport.listen(address, {"sleep": lambda _: b"repeated"}):
            assert again.wait() == b"repeated"
            assert client.is_connected and client.services == ["sleep"]
            eventually(lambda: len(caplog.messages) == 4)
            words = [message.split()[0] for message in caplog.messages]
    assert words == ["not", "connected"] * 2


def test_a_plain_client_says_what_did_not_run(link):
    address = lasting_address(link)
    with serve(address) as server, ringport.connect(address) as client:
        assert not verdict(ringport.InvalidError, lambda: client.call("absent"))
        assert not verdict(ringport.InvalidError, lambda: client.call("echo", timeout=-1))
        assert verdict(ringport.TimedOutError, lambda: client.call("sleep", AN_HOUR, timeout=0.05))
        kill(server)
        assert not client.is_connected
        assert not verdict(ringport.SessionError, lambda: client.call("echo"))
        assert not verdict(ringport.SessionError, client.wait_connected)
    assert not verdict(ringport.SessionError, lambda: ringport.connect(address))


def test_an_error_that_a_service_passes_on_may_have_run(serve_address, link):
    with ringport.connect(serve_address) as behind:
        services = {"relay": lambda _: behind.call("absent")}
        with (
            ringport.listen(lasting_address(link), services) as server,
            ringport.connect(server.address, reconnect=True) as client,
        ):
            assert verdict(ringport.InvalidError, lambda: client.call("relay"))


def test_a_call_without_a_timeout_gives_up_after_the_reconnect_timeout(link):
    with ringport.connect(lasting_address(link), reconnect=True, reconnect_timeout=0.05) as client:
        with pytest.raises(ringport.SessionError, match="reconnect_timeout") as caught:
            client.call("echo")
        assert (caught.value.code, caught.value.may_have_run) == (ringport.Code.UNREACHABLE, False)


async def test_no_task_fails_while_members_come_and_go(link):
    runs = []

    async def count(request):
        runs.append(request.body)
        await asyncio.sleep(0)

    async def calls(task):
        made = []
        while not is_over:
            made.append(body := f"{task} {len(made)}".encode())
            await client.call("count", body)
        return made

    def listen():
        return ringport.aio.listen(address, {"count": count}, shared=True)

    address, is_over = lasting_address(link), False
    async with ringport.aio.connect(address, balance=True) as client:
        tasks = asyncio.gather(*map(calls, range(8)))
        server = await listen()
        await client.wait_connected()
        for _ in range(20):
            before, old, server = len(runs), server, await listen()
            old.start_shutdown()
            await old.wait()
            while len(runs) < before + 20 and not tasks.done():
                await asyncio.sleep(0.001)
        is_over = True
        made = [body for bodies in await tasks for body in bodies]
        assert sorted(made) == sorted(runs)
        await server.close()


def test_a_channel_ends_in_an_error_and_a_new_one_reaches_the_next_server(link):
    address = lasting_address(link)
    services = {"greet": ringport.channel_service(lambda _, it: it.send(it.receive()))}
    with ringport.connect(address, reconnect=True) as client:
        with ringport.listen(address, services):
            first = client.channel("greet")
        with pytest.raises(ringport.Error):
            first.receive()
        with ringport.listen(address, services), client.channel("greet") as second:
            second.send(b"hello")
            assert second.receive() == b"hello"


def test_a_client_made_before_a_fork_works_on_both_sides(serve_address):
    with python(
        """
        client = ringport.connect(address, reconnect=True)
        client.wait_connected()
        before = client.session_id
        if (child := os.fork()) == 0:
            print(client.call("echo", b"child").decode(), client.session_id != before)
            sys.exit()
        os.waitpid(child, 0)
        print(client.call("echo", b"parent").decode(), client.session_id == before)
        """,
        address=serve_address,
    ) as process:
        assert process.finish() == ["child True", "parent True"]


def test_ctrl_c_ends_a_wait_for_a_server(link):
    with python(
        """
        client = ringport.connect(address, reconnect=True, reconnect_timeout=3600)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            client.call("echo")
        except KeyboardInterrupt:
            print("interrupted")
        """,
        address=lasting_address(link),
    ) as process:
        assert (process.line(), process.wait()) == ("interrupted", 0)


async def test_a_client_that_is_let_go_leaves_no_thread_or_descriptor(serve_address):
    def usage():
        gc.collect()
        return [len(os.listdir(f"/proc/self/{kind}")) for kind in ("fd", "task")]

    await asyncio.to_thread(threading.get_ident)
    await (await ringport.aio.connect(serve_address)).call("echo")
    before, deadline = usage(), time.monotonic() + PATIENCE
    for _ in range(10):
        await (await ringport.aio.connect(serve_address, reconnect=True)).call("echo")
    while any(now > then for now, then in zip(usage(), before)):
        assert time.monotonic() < deadline, f"{usage()}, from {before}"
        await asyncio.sleep(0.01)
