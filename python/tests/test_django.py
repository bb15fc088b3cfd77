"""The channel layer's contract: messages, names, capacity, expiry, groups and CONFIG."""

import asyncio
import collections
import copy
import datetime
import json
import pickle
import re
import uuid

import pytest
import ringport
import trustme
from channels.exceptions import ChannelFull, InvalidChannelLayerError, MessageTooLarge
from django.utils.safestring import mark_safe
from django_support import drain, is_member, received, until
from ringport.django import ChannelLayer
from support import COMMAND, Process, ServerProcess, entry, unique


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


async def test_every_type_of_the_specification_round_trips(serve_address):
    layer = ChannelLayer(serve_address, prefix=unique())
    values = ["é\0", b"\xff", "", b"", -(2**63), 2**63 - 1, 1e-300, True, 1, None, {"a": [{}]}]
    await layer.send("jobs", {"type": "x", "values": values})
    assert repr(await received(layer, "jobs")) == repr({"type": "x", "values": values})


@pytest.mark.parametrize(
    ("sent", "arrives"),
    [
        ({1: "a", None: 2, b"k": 3}, {1: "a", None: 2, b"k": 3}),
        ((1, (2,)), [1, [2]]),
        (2**64 - 1, 2**64 - 1),
        (mark_safe("<b>"), "<b>"),
        (collections.OrderedDict(a=1), {"a": 1}),
        (bytearray(b"x"), b"x"),
        (nested(200), nested(200)),
    ],
)
async def test_near_relatives_arrive_as_plain_values(layer, sent, arrives):
    await layer.send("jobs", {"value": sent})
    assert repr(await received(layer, "jobs")) == repr({"value": arrives})


@pytest.mark.parametrize(
    ("value", "error"),
    [
        (uuid.UUID(int=1), TypeError),
        (datetime.date(2000, 1, 1), TypeError),
        ({1}, TypeError),
        ({(1, 2): "a tuple as a key"}, TypeError),
        (2**64, OverflowError),
        ("\ud800", UnicodeEncodeError),
        (nested(2000), ValueError),
    ],
    ids=range(7),
)
async def test_what_cannot_arrive_fails_at_the_sender(layer, value, error):
    await layer.group_add("room", "jobs")
    for send, target in [(layer.send, "jobs"), (layer.group_send, "room")]:
        with pytest.raises(error):
            await send(target, {"value": value})
    assert await drain(layer, "jobs") == []


@pytest.mark.parametrize("caught", [TypeError, AssertionError])
async def test_a_message_must_be_a_dict(layer, caught):
    with pytest.raises(caught, match="must be a dict, not list"):
        await layer.send("jobs", [])


async def test_megabytes_pass_and_too_many_fail_at_the_sender(layer):
    channel, message = await layer.new_channel(), {"data": bytes(range(256)) * 32768}
    await layer.group_add("room", channel)
    for send, target in [(layer.send, channel), (layer.group_send, "room")]:
        with pytest.raises(MessageTooLarge, match="max_message"):
            await send(target, {"data": bytes(64 << 20)})
        await send(target, message)
        assert await received(layer, channel) == message


async def test_each_receiver_gets_a_dict_of_its_own(layer):
    channels = [await layer.new_channel() for _ in range(2)]
    for channel in channels:
        await layer.group_add("room", channel)
    await layer.group_send("room", {"seen": []})
    (await received(layer, channels[0]))["seen"].append("first")
    assert await received(layer, channels[1]) == {"seen": []}


async def test_a_subclass_may_serialize_and_others_skip_what_it_sends(layer, config, caplog):
    class Json(ChannelLayer):
        def serialize(self, message):
            return json.dumps(message, default=str).encode()

        def deserialize(self, message):
            return json.loads(message)

    other = Json(**config)
    for channel in ("theirs", "ours"):
        await other.send(channel, {"day": datetime.date(2000, 1, 2)})
    assert await received(other, "theirs") == {"day": "2000-01-02"}
    assert await drain(layer, "ours") == []
    assert "dropped a message for 'ours'" in caplog.text


@pytest.mark.parametrize("name", ["", "a b", "é", "a?b", "a!b!c", "x" * 100, b"jobs", None])
async def test_bad_names_raise_djangos_error(layer, name):
    for attempt in (
        lambda: layer.send(name, {}),
        lambda: layer.receive(name),
        lambda: layer.group_send(name, {}),
        lambda: layer.group_add(name, "jobs"),
        lambda: layer.group_add("room", name),
        lambda: layer.group_discard(name, "jobs"),
        lambda: layer.group_discard("room", name),
    ):
        with pytest.raises(TypeError, match="name must be a valid unicode string"):
            await attempt()


@pytest.mark.parametrize("prefix", ["a b", "a!", "a?", "x" * 60, "x" * 300])
async def test_a_bad_prefix_for_a_new_channel_raises_djangos_error(layer, prefix):
    with pytest.raises(TypeError, match="name must be a valid unicode string"):
        await layer.new_channel(prefix)


async def test_the_longest_names_work(layer):
    await layer.group_add("g" * 99, "c" * 99)
    assert await is_member(layer, "g" * 99, "c" * 99)


async def test_a_stem_receives_for_all_its_channels(layer):
    stem = f"specific.{layer.client_prefix}!"
    channel = await layer.new_channel()
    assert channel.startswith(stem)
    for number, name in enumerate([channel, f"{stem}made-by-hand"]):
        await layer.send(name, {"n": number})
    assert [await received(layer, stem) for _ in range(2)] == [{"n": 0}, {"n": 1}]


async def test_another_processs_channel_is_refused_whether_or_not_it_has_an_owner(layer, config):
    owned = await (other := ChannelLayer(**config)).new_channel()
    await other.send(owned, {})
    for channel in [owned, "specific.gone!abc", "specific.gone!"]:
        for caught in [ringport.Error, AssertionError]:
            with pytest.raises(caught, match="only the process that made"):
                await received(layer, channel)
    assert await drain(other, owned) == [{}]


async def test_a_layer_can_be_copied_and_pickled(config):
    layer = ChannelLayer(**config, channel_capacity={"jobs": 7})
    await layer.send(channel := await layer.new_channel(), {"n": 1})
    assert await drain(copy.deepcopy(layer), channel) == [{"n": 1}]
    unpickled = pickle.loads(pickle.dumps(layer))
    await unpickled.send(channel, {"n": 2})
    assert await drain(layer, channel) == [{"n": 2}]
    assert unpickled.client_prefix != layer.client_prefix and unpickled.get_capacity("jobs") == 7
    assert pickle.loads(pickle.dumps(ChannelLayer())).address == ChannelLayer().address


async def test_capacity_follows_the_first_glob_or_regex_that_matches(config):
    limits = {"a*": 1, re.compile(r"[ab]\d"): 2, "specific.*": 4}
    layer = ChannelLayer(**config, capacity=3, channel_capacity=limits)
    for channel, capacity in [("a1", 1), ("b1", 2), ("b", 3), (await layer.new_channel(), 4)]:
        await layer.group_add("room", channel)
        for number in range(capacity):
            await layer.send(channel, {"n": number})
        with pytest.raises(ChannelFull, match=re.escape(channel)):
            await layer.send(channel, {})
        await layer.group_send("room", {})
        assert [(await received(layer, channel))["n"] for _ in range(capacity)] == [
            *range(capacity)
        ]
        assert await drain(layer, channel) == []
        await layer.group_discard("room", channel)


async def test_a_broker_out_of_memory_drops_a_broadcast_with_one_warning(caplog):
    with ServerProcess(COMMAND, "serve", "--groups-memory=1MiB") as broker:
        layer, message = ChannelLayer(broker.address), {"data": bytes(2 << 20)}
        await layer.group_add("room", "jobs")
        with pytest.raises(ChannelFull):
            await layer.send("jobs", message)
        for _ in range(3):
            await layer.group_send("room", message)
        assert caplog.text.count("dropped a broadcast to 'room'") == 1
        await layer.flush()


@pytest.mark.parametrize("setting", [{}, {"evict_on_expiry": True}])
async def test_an_expired_message_ends_memberships_only_on_request(layer, config, setting):
    hasty = ChannelLayer(**config, expiry=0.05, **setting)
    await layer.group_add("room", "jobs")
    await hasty.send("jobs", {"stale": True})
    narrow = ChannelLayer(**config, capacity=1)

    async def has_expired():
        try:
            await narrow.send("jobs", {"fresh": True})
        except ChannelFull:
            return False
        return True

    await until(has_expired)
    assert await drain(layer, "jobs") == [{"fresh": True}]
    assert await is_member(layer, "room", "jobs") == (not setting)


async def test_a_membership_expires(layer, config):
    await ChannelLayer(**config, group_expiry=0.05).group_add("room", "brief")
    await layer.group_add("room", "lasting")

    async def has_left():
        assert await is_member(layer, "room", "lasting")
        return not await is_member(layer, "room", "brief")

    await until(has_left)


async def test_adding_twice_is_once_and_discarding_a_stranger_is_nothing(layer):
    for _ in range(2):
        await layer.group_add("room", "jobs")
    await layer.group_send("room", {"n": 1})
    for _ in range(2):
        await layer.group_discard("room", "jobs")
    await layer.group_send("room", {"n": 2})
    assert await drain(layer, "jobs") == [{"n": 1}]


async def test_a_flush_empties_its_own_prefix_alone(layer, config):
    other = ChannelLayer(config["address"], prefix=config["prefix"] + "2")
    for each in (layer, other):
        await each.group_add("room", "jobs")
        await each.group_send("room", {"from": each.prefix})
    own = await layer.new_channel()
    await layer.send(own, {})
    await layer.flush()
    assert [await drain(layer, "jobs"), await drain(layer, own)] == [[], []]
    assert await drain(other, "jobs") == [{"from": other.prefix}]
    assert [await is_member(each, "room", "jobs") for each in (layer, other)] == [False, True]


async def test_closing_the_pools_keeps_memberships_and_receivers(layer):
    channel, prefix = await layer.new_channel(), layer.client_prefix
    await layer.group_add("room", channel)
    waiting = asyncio.create_task(received(layer, channel))
    await layer.close_pools()
    await layer.group_send("room", {"n": 1})
    assert (await waiting, layer.client_prefix) == ({"n": 1}, prefix)


def test_the_defaults_are_those_of_channels_redis_and_need_no_broker(private_folder):
    layer = ChannelLayer()
    assert (layer.prefix, layer.expiry, layer.group_expiry) == ("asgi", 60, 86400)
    assert (layer.get_capacity("jobs"), layer.extensions) == (100, ["groups", "flush"])
    assert (layer.ChannelFull, layer.MessageTooLarge) == (ChannelFull, MessageTooLarge)
    assert ChannelLayer(prefix="").client_prefix != layer.client_prefix
    assert not private_folder.exists()


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        ({"hosts": [("localhost", 6379)]}, "`hosts` is for Redis: .* set `address`"),
        ({"symmetric_encryption_keys": ["secret"]}, "tls://"),
        ({"serializer_format": "json"}, "override `serialize`"),
        ({"balance": True}, "`balance`|'balance'"),
        ({"capcity": 1}, "no option 'capcity'"),
        ({"expiry": "60"}, "`expiry` must be"),
        ({"channel_capacity": {"a": -1}}, "`channel_capacity` must be"),
        ({"prefix": b"a"}, "`prefix` must be"),
        ({"address": "redis://localhost:6379"}, "neither tcp:// nor tls://"),
        ({"broker": "a/b"}, "`broker` must be"),
        ({"broker": "a", "address": "b"}, "leave it out"),
        ({"tls_ca": "absent.pem"}, "cannot read tls_ca"),
    ],
)
def test_a_mistake_in_the_config_says_what_to_use(mistake, advice):
    with pytest.raises(InvalidChannelLayerError, match=advice):
        ChannelLayer(**mistake)


async def test_an_absent_broker_and_a_wrong_token_are_named(serve_process):
    with pytest.raises(ringport.SessionError, match="no server is listening"):
        await ChannelLayer("absent", reconnect_timeout=0).send("jobs", {})
    with pytest.raises(ringport.DeniedError):
        await received(ChannelLayer(entry(serve_process.address, "tcp"), token=unique()), "jobs")


async def test_the_layer_works_over_tls(tmp_path):
    authority, (ca, both) = trustme.CA(), (tmp_path / "ca.pem", tmp_path / "server.pem")
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both)
    files = f"--tls-cert={both}", f"--tls-key={both}"
    with Process(COMMAND, "serve", "tls://127.0.0.1:0", *files) as broker:
        layer = ChannelLayer(broker.line().removeprefix("listening on "), tls_ca=ca)
        await layer.send("jobs", {"n": 1})
        assert await received(layer, "jobs") == {"n": 1}
