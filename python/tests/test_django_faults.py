"""The channel layer under cancels, threads, forks, stalls and kills."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import json
import os
import random
import signal
import threading
import time

import pytest
from channels.exceptions import ChannelFull
from django_support import drain, is_member, received, until, with_layer
from ringport.django import ChannelLayer
from support import COMMAND, PATIENCE, Process, ServerProcess, entry, unique


@pytest.mark.parametrize("is_specific", [True, False])
async def test_cancelled_receives_lose_and_repeat_nothing(config, is_specific):
    layer, sender = ChannelLayer(**config), ChannelLayer(**config, capacity=1000)
    channel = await layer.new_channel() if is_specific else "jobs"
    chance, numbers, cancels = random.Random(1), [], 0

    async def send_all():
        for number in range(500):
            await sender.send(channel, {"n": number})
            await asyncio.sleep(chance.choice([0, 0, 0.001]))

    async with asyncio.timeout(PATIENCE), asyncio.TaskGroup() as tasks:
        tasks.create_task(send_all())
        while len(numbers) < 500:
            receiving = asyncio.create_task(layer.receive(channel))
            for _ in range(chance.randrange(4)):
                await asyncio.sleep(chance.choice([0, 0, 0.0005]))
            if not receiving.cancel():
                numbers.append(receiving.result()["n"])
                continue
            await asyncio.sleep(0)
            assert receiving.cancelled()
            cancels += 1
    assert (numbers, await drain(layer, channel)) == ([*range(500)], [])
    assert cancels > 50


async def test_steady_members_miss_nothing_while_others_come_and_go(config):
    layer, visitors = ChannelLayer(**config, capacity=1000), ChannelLayer(**config)
    steady = [await layer.new_channel() for _ in range(5)]
    for channel in steady:
        await layer.group_add("room", channel)

    async def visit():
        for _ in range(100):
            await visitors.group_add("room", channel := await visitors.new_channel())
            await visitors.group_discard("room", channel)

    async def talk():
        for number in range(200):
            await layer.group_send("room", {"n": number})

    async def listen(channel):
        assert [(await received(layer, channel))["n"] for _ in range(200)] == [*range(200)]

    await asyncio.gather(visit(), visit(), talk(), *map(listen, steady))


@pytest.mark.parametrize("is_specific", [True, False])
def test_loops_share_a_layer_and_a_closed_one_takes_nothing(layer, is_specific):
    abandoned = asyncio.run(layer.new_channel()) if is_specific else "jobs"
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        pending = loop.create_task(layer.receive(abandoned))
        loop.run_until_complete(layer.flush())

    async def converse(thread):
        await layer.send(abandoned, {"n": thread})
        channel = await layer.new_channel()
        for number in range(50):
            await layer.send(channel, {"n": number})
            assert await received(layer, channel) == {"n": number}

    with concurrent.futures.ThreadPoolExecutor(10) as threads:
        list(threads.map(lambda thread: asyncio.run(converse(thread)), range(10)))
    assert sorted(message["n"] for message in asyncio.run(drain(layer, abandoned))) == [*range(10)]
    assert not pending.done()


async def test_thousands_of_blocking_calls_use_one_session_and_exit_cleanly():
    program = """
        for number in range(2000):
            async_to_sync(layer.group_send)("room", {"n": number})
            if number in (0, 1998):
                print(len(os.listdir("/proc/self/fd")))
                input()
    """
    with ServerProcess(COMMAND, "serve") as broker:
        config = {"address": broker.address}
        layer, seen = ChannelLayer(**config, capacity=3000), []
        await layer.group_add("room", channel := await layer.new_channel())
        with with_layer({**config, "label": "sender"}, program) as sender:
            for _ in range(2):
                descriptors = sender.line()
                with Process(COMMAND, "sessions", broker.address, "--json") as listing:
                    sessions = json.loads("".join(listing.finish()))
                ids = [session["id"] for session in sessions if session["label"] == "sender"]
                seen.append((descriptors, ids))
                sender.tell()
            sender.finish()
        (descriptors, ids), (later_descriptors, later_ids) = seen
        assert len(ids) == 1 and ids == later_ids
        # The last call's event loop may not have been closed yet.
        assert int(later_descriptors) <= int(descriptors) + 3
        assert [message["n"] for message in await drain(layer, channel)] == [*range(2000)]
        await layer.flush()


def test_each_forked_child_has_its_own_prefix_and_session(config):
    program = """
        async def work():
            await layer.group_add("room", own := await layer.new_channel())
            await layer.send(own, {"pid": os.getpid()})
            assert await layer.receive(own) == {"pid": os.getpid()}
            return own

        parent = asyncio.run(work())
        for _ in range(3):
            if os.fork() == 0:
                asyncio.run(work())
                asyncio.run(layer.send(parent, {"prefix": layer.client_prefix}))
                sys.exit()
        print(layer.client_prefix)
        for _ in range(3):
            assert os.wait()[1] == 0
            print(asyncio.run(layer.receive(parent))["prefix"])
        asyncio.run(layer.group_send("room", {"still": "a member"}))
        assert asyncio.run(layer.receive(parent)) == {"still": "a member"}
    """
    with with_layer(config, program) as family:
        assert len(set(family.finish())) == 4


async def test_a_stalled_consumer_costs_the_others_nothing(config, caplog):
    layer = ChannelLayer(**config, capacity=5)
    stalled, *live = [await layer.new_channel() for _ in range(501)]
    await asyncio.gather(*(layer.group_add("room", channel) for channel in [stalled, *live]))
    for number in range(15):
        await layer.group_send("room", {"n": number})
        assert [await received(layer, channel) for channel in live] == [{"n": number}] * 500
    assert [(await received(layer, stalled))["n"] for _ in range(5)] == [*range(5)]
    assert await drain(layer, stalled) == []
    [warning] = [line for line in caplog.messages if "full queues" in line]
    assert "dropped=1" in warning
    place = config["address"], "--namespace", config["prefix"]
    with Process(COMMAND, "groups", "list", *place, "--json") as listing:
        [room] = json.loads("".join(listing.finish()))["groups"]
    assert (room["members"], room["dropped"]) == (501, 10)


async def test_consumers_outlive_a_killed_broker(caplog):
    address = unique()
    layer, messages = ChannelLayer(address), asyncio.Queue()

    async def consume():
        while True:
            messages.put_nowait(await layer.receive(channel))

    async with asyncio.timeout(PATIENCE):
        for number in range(3):
            with Process(COMMAND, "serve", address, "--no-board") as broker:
                broker.line()
                if number == 0:
                    await layer.group_add("room", channel := await layer.new_channel())
                    consumer = asyncio.create_task(consume())
                await layer.group_add("probe", channel)
                await layer.group_send("room", {"n": number})
                assert await messages.get() == {"n": number}
                if number == 2:
                    consumer.cancel()
                    assert await drain(layer, channel) == []
                    await layer.flush()

    async def is_logged():
        return caplog.text.count("messages of the gap may be lost") == 2

    await until(is_logged)
    assert messages.empty()


async def test_a_member_that_leaves_while_the_broker_is_away_stays_out():
    layer = ChannelLayer(address := unique(), reconnect_timeout=0.05)
    with Process(COMMAND, "serve", address, "--no-board") as broker:
        broker.line()
        await layer.group_add("room", channel := await layer.new_channel())
    with pytest.raises(ConnectionError):
        await layer.group_discard("room", channel)
    with Process(COMMAND, "serve", address, "--no-board") as broker:
        broker.line()
        assert not await is_member(layer, "room", channel)


async def test_a_broker_that_does_not_answer_fails_a_send(link):
    with ServerProcess(COMMAND, "serve") as broker:
        used, fresh = (ChannelLayer(entry(broker.address, link), reconnect_timeout=2) for _ in "ab")
        await used.flush()
        broker.signal(signal.SIGSTOP)
        await asyncio.to_thread(os.waitpid, broker.pid, os.WUNTRACED)
        async with asyncio.timeout(PATIENCE):
            sends = (layer.group_send("room", {}) for layer in (used, fresh))
            first, second = await asyncio.gather(*sends, return_exceptions=True)
        broker.signal(signal.SIGCONT)
        assert isinstance(first, ConnectionError) and "has not answered" in str(first)
        assert isinstance(second, TimeoutError)
        await used.flush()


async def test_a_killed_process_loses_its_own_memberships_only(layer, config):
    program = """
        async def join():
            await layer.group_add("room", "shared")
            for _ in range(200):
                await layer.group_add("room", channel := await layer.new_channel())
                print(channel)
        asyncio.run(join())
        input()
    """
    await layer.group_add("room", own := await layer.new_channel())
    with with_layer(config, program) as victim:
        theirs = [victim.line() for _ in range(200)]
        await layer.group_send("room", {})
        victim.signal(signal.SIGKILL)
    narrow = ChannelLayer(**config, capacity=1)

    async def has_room(channel):
        try:
            await narrow.send(channel, {})
        except ChannelFull:
            return False
        return True

    await until(lambda: has_room(theirs[0]))
    assert await is_member(layer, "room", own)
    assert await is_member(layer, "room", "shared")
    # Those broadcasts would have filled the channels of members.
    assert all([await has_room(channel) for channel in theirs[1:]])


async def test_a_membership_outlives_the_other_process_that_added_it(layer, config):
    channel = await layer.new_channel()
    program = """
        async_to_sync(layer.group_add)("room", channel)
        async_to_sync(layer.group_send)("room", {"n": 1})
    """
    # The channel's own process has not connected yet.
    with with_layer(config, program, channel=channel) as task:
        task.finish()
    await layer.group_send("room", {"n": 2})
    assert await drain(layer, channel) == [{"n": 1}, {"n": 2}]


def test_collecting_a_layer_waits_for_the_broker_without_the_gil():
    with ServerProcess(COMMAND, "serve") as broker:
        layers = [ChannelLayer(broker.address)]
        asyncio.run(layers[0].flush())
        broker.signal(signal.SIGSTOP)
        os.waitpid(broker.pid, os.WUNTRACED)
        collector, turns = threading.Thread(target=layers.clear), 0
        collector.start()
        while collector.is_alive() and turns < 3:
            turns += not layers
            time.sleep(0.001)
        broker.signal(signal.SIGCONT)
        collector.join()
    assert turns == 3


def test_names_that_were_used_once_leave_no_memory_behind():
    program = """
        def resident():
            sizes = (open(f"/proc/{pid}/status").read() for pid in ("self", broker))
            return sum(int(text.split("RssAnon:")[1].split()[0]) for text in sizes) << 10

        async def touch(lap, worker):
            for number in range(names // 500):
                name = f"{lap}.{worker}.{number}".ljust(99, "x")
                channel = await layer.new_channel() if number % 2 else name
                await layer.group_add(name, channel)
                await layer.group_send(name, {})
                await layer.receive(channel)
                await layer.group_discard(name, channel)

        async def main():
            for lap in range(5):
                await asyncio.gather(*(touch(lap, worker) for worker in range(100)))
                print(resident())
        asyncio.run(main())
    """
    names = int(os.environ.get("RINGPORT_NAMES", "6000"))
    with ServerProcess(COMMAND, "serve", "--ring-size=64KiB") as broker:
        config = {"address": broker.address}
        with with_layer(config, program, names=names, broker=broker.pid) as child:
            assert child.child.wait() == 0, child.stderr()
            sizes = [int(child.line()) for _ in range(5)]
    # A leak grows in every lap, and a buffer that reaches its full size in only some.
    growths = [after - before for before, after in itertools.pairwise(sizes)]
    assert min(growths) < 64 << 10, growths
