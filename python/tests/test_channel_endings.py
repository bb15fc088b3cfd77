"""What a channel has accepted is delivered before its end is."""

import asyncio
import gc
import queue
import threading

import pytest
import ringport
from support import PATIENCE, both_links, entry, python


@pytest.fixture
def server(link):
    """A server whose first channels are in `channels`."""
    channels = queue.Queue()
    hand = ringport.channel_service(lambda _, channel: channels.put(channel))
    with ringport.listen(both_links(), {"hand": hand}) as server:
        server.entry, server.accept = entry(server.address, link), channels.get
        yield server


@pytest.fixture
def pair(server):
    with ringport.connect(server.entry) as client:
        yield client.channel("hand"), server.accept(timeout=PATIENCE)


def test_a_file_is_flushed_when_its_channel_closes(pair):
    near, far = pair
    with far:
        print("hello", file=(out := far.makefile("w")))
    assert near.makefile("r").read() == "hello\n"
    with pytest.raises(ringport.CancelledError), out:
        out.write("more")


def test_a_file_is_flushed_before_an_exception_closes_its_channel(pair):
    near, far = pair
    with pytest.raises(KeyError), far:
        (out := far.makefile("wb")).write(b"so far")
        raise KeyError(out)
    assert near.receive(PATIENCE) == b"so far"
    with pytest.raises(ringport.ServiceError, match="KeyError"):
        near.receive(PATIENCE)


def test_a_file_in_a_cycle_is_flushed_by_the_collector(pair):
    near, far = pair
    cycle = [far.makefile("w")]
    cycle.append(cycle)
    cycle[0].write("hello")
    del cycle
    gc.collect()
    assert near.receive(PATIENCE) == b"hello"


def test_a_file_is_flushed_at_exit(server):
    program = """
        out = ringport.connect(address).channel("hand").makefile("w")
        out.write("last words")
    """
    with python(program, address=server.entry) as process:
        assert server.accept(timeout=PATIENCE).receive(PATIENCE) == b"last words"
        process.finish()


def test_text_that_cannot_be_delivered_raises_or_is_logged(pair, caplog):
    near, far = pair
    kept, dropped = far.makefile("w"), far.makefile("w")
    kept.write("one"), dropped.write("two")
    near.close()
    far.wait_closed(PATIENCE)
    del dropped
    assert "is lost" in caplog.text
    for end in far.close, kept.close:
        with pytest.raises(ringport.CancelledError):
            end()


def test_wait_closed_returns_after_the_callback_has_had_everything(pair):
    (near, far), events, gate = pair, [], threading.Event()

    def callback(event):
        gate.wait()
        near.wait_closed(PATIENCE)
        events.append(event)

    near.set_callback(callback)
    far.send(b"42")
    far.close()
    with pytest.raises(ringport.TimedOutError):
        near.wait_closed(0.1)
    gate.set()
    near.wait_closed(PATIENCE)
    assert events == [b"42", ringport.End()]


async def test_wait_closed_returns_after_an_async_callback_has_had_everything(server):
    async with ringport.aio.connect(server.entry) as client:
        near, events = await client.channel("hand"), []

        async def callback(event):
            await near.wait_closed(PATIENCE)
            await asyncio.sleep(0.01)
            events.append(event)

        near.set_callback(callback)
        with await asyncio.to_thread(server.accept, timeout=PATIENCE) as far:
            far.send(b"42")
        await near.wait_closed(PATIENCE)
        assert events == [b"42", ringport.End()]
