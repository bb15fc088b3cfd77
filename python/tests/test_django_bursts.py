"""Consumers that keep receiving get everything, whatever their neighbours and their loops do."""

import asyncio
import contextlib
import threading

import pytest
from django_support import drain, received, with_layer
from ringport.django import ChannelLayer
from support import COMMAND, PATIENCE, Process, ServerProcess, eventually, unique


async def consumers(layer, count, messages):
    """Tasks that are in their first receive, and give the numbers that they get."""

    async def consume(channel):
        return [(await layer.receive(channel))["n"] for _ in range(messages)]

    channels = [await layer.new_channel() for _ in range(count)]
    tasks = asyncio.gather(*map(consume, channels))
    for channel in channels:
        await layer.group_add("job", channel)
    await layer.group_add("job", stalled := await layer.new_channel())
    return channels, tasks, stalled


@pytest.mark.parametrize("way", ["group_send", "send"])
async def test_a_burst_from_a_task_arrives_whole(layer, config, way):
    [channel, *_], tasks, stalled = await consumers(layer, 8 if way == "group_send" else 1, 1000)
    program = """
        import logging
        logging.disable()
        for number in range(300):
            async_to_sync(getattr(layer, way))(target, {"n": number})
        print("ahead")
        for number in range(300, 1000):
            async_to_sync(getattr(layer, way))(target, {"n": number})
    """
    with with_layer(config, program, way=way, target=channel if way == "send" else "job") as task:
        task.line()  # This blocks the loop, as a busy machine would.
        assert all(numbers == [*range(1000)] for numbers in await asyncio.wait_for(tasks, PATIENCE))
        task.finish()
    if way == "group_send":
        kept = [(await received(layer, stalled))["n"] for _ in range(100)]
        assert (kept, await drain(layer, stalled)) == ([*range(100)], [])


async def test_thousands_of_consumers_get_a_burst(layer):
    _, tasks, _ = await consumers(layer, 1100, 110)
    for number in range(110):
        await layer.group_send("job", {"n": number})
    assert all(numbers == [*range(110)] for numbers in await asyncio.wait_for(tasks, 3 * PATIENCE))


async def test_members_that_have_ended_do_not_starve_a_live_one():
    with ServerProcess(COMMAND, "serve", "--groups-process-memory=1MiB") as broker:
        layer = ChannelLayer(broker.address)
        _, live, _ = await consumers(layer, 1, 10)
        for user in range(30):
            ended = asyncio.create_task(layer.receive(channel := await layer.new_channel()))
            await layer.group_add(f"user{user}", channel)
            ended.cancel()
        for number in range(300):
            await layer.group_send(f"user{number % 30}", {"frame": bytes(10_000)})
        for number in range(10):
            await layer.group_send("job", {"n": number})
        assert await asyncio.wait_for(live, PATIENCE) == [[*range(10)]]
        await layer.flush()


async def test_a_loop_that_reads_the_link_and_is_blocked_holds_up_no_other(layer):
    [channel], waiting, _ = await consumers(layer, 1, 1)

    async def converse():
        await layer.send(own := await layer.new_channel(), {})
        await received(layer, own)
        await layer.send(channel, {"n": 1})

    other = threading.Thread(target=asyncio.run, args=[converse()])
    other.start()
    other.join()
    assert await waiting == [[1]]


@pytest.mark.parametrize("ending", ["stop", "close"])
def test_memberships_are_restored_after_the_loop_that_read_the_link_has_ended(ending):
    async def join():
        await layer.group_add("room", channel := await layer.new_channel())
        for _ in range(3):
            await layer.group_send("room", {})
            await layer.receive(channel)

    layer = ChannelLayer(address := unique())
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        with Process(COMMAND, "serve", address, "--no-board") as broker:
            broker.line()
            loop.run_until_complete(join())
            getattr(loop, ending)()
        with Process(COMMAND, "serve", address, "--no-board") as broker:
            broker.line()

            def lists_the_room():
                with Process(COMMAND, "groups", "list", address) as listing:
                    return "room" in "".join(listing.finish())

            eventually(lists_the_room)
