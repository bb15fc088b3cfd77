"""NumPy arrays with their types and shapes."""

import asyncio
import json
import pickle
import struct

import numpy as np
import pytest
import ringport
from support import both_links, entry

GRID = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
PADDED = np.dtype([("a", "u1"), ("b", ">f8", (2,)), ("c", [("when", "M8[s]")])], align=True)
ARRAYS = {
    "grid": GRID,
    "transposed": GRID.T,
    "strided": GRID[::-1, :, ::2],
    "broadcast": np.broadcast_to(np.int16(7), (3, 5)),
    "empty": GRID[:, :0],
    "no dimensions": np.array(True),
    "scalar": np.complex64(1 + 2j),
    "dates": np.array(["2026-01-01T12:00", "NaT"], "datetime64[ns]"),
    "durations": np.arange(6).astype("timedelta64[15m]")[::2],
    "text": np.array(["é", "words"]),
    "records": np.ones(3, PADDED),
    "large": np.arange(1 << 20, dtype=">u4").reshape(1024, -1).T,
}


def same(found, sent):
    assert type(found) is np.ndarray and not found.flags.writeable and found.flags.aligned
    assert (found.dtype, found.shape) == (sent.dtype, sent.shape)
    np.testing.assert_array_equal(found, sent)


@pytest.fixture
def address(link):
    async def async_mirror(request):
        return ringport.Reply(request.body, arrays=request.arrays)

    services = {
        "mirror": lambda request: ringport.Reply(arrays=request.arrays),
        "dict": lambda request: request.arrays,
        "async": async_mirror,
    }
    with ringport.listen(both_links(), services) as server:
        yield entry(server.address, link)


def test_each_kind_of_array_goes_there_and_back(address):
    with ringport.connect(address) as client:
        for array in ARRAYS.values():
            same(client.call("mirror", arrays=array).arrays, array)


async def test_a_dict_keeps_its_keys_in_order_however_many(address):
    sent = ARRAYS | {f"layer {number}": np.full(2, number) for number in range(500)}
    async with ringport.aio.connect(address) as client:
        for reply in await asyncio.gather(
            *(client.call(s, arrays=sent) for s in ["dict", "async"])
        ):
            assert list(reply.arrays) == list(sent)
            for name, array in sent.items():
                same(reply.arrays[name], array)
        assert (await client.call("dict", arrays={})).arrays == {}


def test_arrays_are_views_of_the_last_blob(db):
    reply = db.call("echo", b"body", blobs=[b"first"], arrays=ARRAYS["large"])
    assert (reply, reply.blobs[0]) == (b"body", b"first")
    assert np.shares_memory(reply.arrays, np.frombuffer(reply.blobs[1], np.uint8))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(reply)).arrays, ARRAYS["large"])


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        (np.array([None]), "Python objects"),
        ({"words": np.array(["a"], np.dtypes.StringDType())}, "'words' holds Python objects"),
        (np.ma.array([1], mask=[True]), "masked"),
        (
            np.zeros(1, {"names": ["a", "b"], "formats": ["u1", "u1"], "offsets": [1, 0]}),
            "described",
        ),
        (np.zeros(1, [(("title", "a"), "u1")]), "described"),
        ([1, 2], "is a list"),
        ({1: GRID}, "must be strings"),
    ],
)
def test_what_would_not_arrive_whole_is_refused(arrays, words):
    with pytest.raises(TypeError, match=words):
        ringport.Reply(arrays=arrays)


def packed(header, version=1):
    text = json.dumps(header).encode()
    head = struct.pack("<8sII", b"RPARRAYS", version, len(text)) + text
    return head + bytes(-len(head) % 64) + bytes(range(8))


def test_the_format_is_that_of_the_specification():
    blob = packed([{"name": None, "dtype": ">u2", "shape": [2, 1], "offset": 2}])
    assert ringport.Reply(blobs=[blob]).arrays.tolist() == [[0x0203], [0x0405]]


@pytest.mark.parametrize(
    "change",
    [
        {"dtype": "O"},
        {"dtype": [["a", "O"]]},
        {"dtype": 7},
        {"dtype": "(2,"},
        {"shape": [9]},
        {"shape": [-1]},
        {"shape": [1 << 70]},
        {"offset": -64},
        {"name": []},
    ],
)
def test_a_peer_cannot_make_an_array_of_pointers_or_of_other_memory(change):
    blob = packed([{"name": None, "dtype": "u1", "shape": [1], "offset": 0} | change])
    with pytest.raises(ringport.InvalidError, match="cannot be read"):
        _ = ringport.Reply(blobs=[blob]).arrays


def test_a_message_without_readable_arrays_says_so():
    for blobs, words in (
        ([], "no arrays"),
        ([b"x" * 99], "no arrays"),
        ([packed([], 2)], "format 2"),
    ):
        with pytest.raises(ringport.InvalidError, match=words):
            _ = ringport.Reply(blobs=blobs).arrays
