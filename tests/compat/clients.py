"""Clients that run on either release. The arguments are a function's name and an address."""

import asyncio
import os
import sys

import ringport
from ringport.django import ChannelLayer


def fails(kind, action):
    try:
        action()
    except kind:
        return True
    return False


def calls(address):
    with ringport.connect(address) as client:
        for size in 0, 1, 5000, 100_000, 5 << 20:
            body = os.urandom(size)
            reply = client.call("echo", body, blobs=[body[::-1]], timeout=20)
            assert (reply, *reply.blobs) == (body, body[::-1])
        assert list(client.stream("count", b"5000")) == [b"%d\n" % n for n in range(1, 5001)]
        assert {len(it) for it in client.stream("count", b"200 65536")} == {65536}
        assert fails(ringport.TimedOutError, lambda: client.call("sleep", b"99999", timeout=0.05))
        assert client.call("echo", b"still here") == b"still here"


def uploads_and_channels(address):
    with ringport.connect(address) as client:
        upload, call = client.duplex("shout")
        with upload, call:
            for record in b"a", b"b" * 300_000:
                upload.write(record)
                assert call.next_record(timeout=20) == record.upper()
        assert fails(ringport.InvalidError, lambda: client.call("refuse"))
        with client.channel("chat") as chat:
            for _ in range(100):
                chat.send(b"x" * 10_000)
                assert chat.receive(timeout=20) == b"X" * 10_000
            with chat.open(b"new") as opened:
                assert opened.receive(timeout=20) == b"NEW"


def groups(address):
    async def main():
        layer = ChannelLayer(address=address)
        members = [await layer.new_channel() for _ in range(3)] + ["worker"]
        for member in members:
            await layer.group_add("room", member)
        for number in range(300):
            await layer.group_send("room", {"type": "x", "n": number})
            for member in members:
                assert (await layer.receive(member))["n"] == number
        await layer.group_discard("room", "worker")
        await layer.group_send("room", {"type": "missed"})
        await layer.send("worker", {"type": "direct"})
        assert (await layer.receive("worker"))["type"] == "direct"

    asyncio.run(main())


def graph(address):
    functions = {("double", "1"): lambda n: 2 * n}
    with (
        ringport.graph.register(address, functions, token="admin"),
        ringport.graph.connect(address, token="admin") as cells,
    ):
        watch = cells.watch("square")
        assert next(watch) == 9
        cells.commit({"n": 4, "config.size": [1], "files.a": b"\xff"})
        assert (next(watch), cells.get("twice")) == (16, 8)
        assert (cells.get("config"), cells.get("files.a")) == ({"size": [1]}, b"\xff")
        assert {cell.name for cell in cells.cells()} >= {"n", "square", "twice"}


def reconnecting_with_metadata(address):
    """This one needs today's package."""
    with ringport.connect(address, reconnect=True, balance=True) as client:
        assert client.call("echo", b"hi", metadata={"trace": "1"}, timeout=20) == b"hi"


globals()[sys.argv[1]](sys.argv[2])
