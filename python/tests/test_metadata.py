"""Metadata, deadlines that a handler sees, and a server's interceptor."""

import asyncio
import contextlib
import contextvars
import pickle
import threading

import pytest
import ringport
from ringport import aio
from support import PATIENCE, both_links, entry, eventually


@contextlib.contextmanager
def connected(link, services, **options):
    with (
        ringport.listen(both_links(), services, **options) as server,
        ringport.connect(entry(server.address, link)) as client,
    ):
        yield client


def mirror(request):
    for name, value in request.metadata.pairs:
        request.add_header(name, value)
    request.add_trailer("left", repr(request.time_remaining))
    if request.body:
        raise ringport.DeniedError("as asked")


async def mirror_async(request):
    mirror(request)


@pytest.mark.parametrize("service", [mirror, ringport.inline(mirror), mirror_async])
def test_metadata_goes_out_and_headers_and_trailers_come_back(link, service):
    pairs = (("a", "é"), ("k-bin", b"\xff"), ("a", ""))
    with connected(link, {"mirror": service}) as client:
        reply = client.call("mirror", metadata=[("A", "é"), *pairs[1:]], timeout=3600)
        assert reply.headers.pairs == pickle.loads(pickle.dumps(reply)).headers.pairs == pairs
        assert (reply.headers["A"], reply.headers.get_all("a")) == ("é", ["é", ""])
        assert 3600 - PATIENCE < float(reply.trailers["left"]) < 3600
        with pytest.raises(ringport.DeniedError) as caught:
            client.call("mirror", b"fail", metadata=reply.headers)
        assert (caught.value.headers.pairs, caught.value.trailers) == (pairs, {"left": "None"})
        assert "é" not in repr(reply.headers) and client.call("mirror").headers == {}


def test_metadata_is_made_from_a_mapping_too_and_compares_every_value():
    assert ringport.Metadata({"ID": "7"}).pairs == (("id", "7"),)
    assert ringport.Metadata([("a", "1"), ("a", "2")]) != ringport.Metadata({"a": "1"})


def test_a_dict_that_is_not_of_arrays_points_to_typed_json(link):
    with (
        connected(link, {"plain": lambda _: {"ok": True}}) as client,
        pytest.raises(ringport.ServiceError, match="typed_json"),
    ):
        client.call("plain")


async def test_headers_come_before_the_records(link):
    go_on = asyncio.Event()

    async def slow(request):
        request.add_header("early", request.metadata["key"])
        request.send_headers()
        await go_on.wait()
        yield b"record"
        request.add_header("late", "2")

    async with (
        aio.listen(both_links(), {"slow": slow}) as server,
        aio.connect(entry(server.address, link)) as client,
    ):
        call = await client.stream("slow", metadata={"key": "1"})
        assert await call.headers() == {"early": "1"}
        go_on.set()
        assert [record async for record in call] == [b"record"]
        assert (await call.wait()).trailers == {"late": "2"}
        assert await call.headers() == {"early": "1"}


@pytest.mark.parametrize(
    ("metadata", "kind", "words"),
    [
        ({"two words": ""}, ringport.InvalidError, "`two words`"),
        ({"text": b"\xff"}, ringport.InvalidError, "-bin"),
        ({"big": "x" * 65536}, ringport.InvalidError, "limit is 65536"),
        ({"number": 1}, TypeError, "pairs"),
        (["ab"], TypeError, "pairs"),
    ],
)
def test_wrong_metadata_is_named(db, metadata, kind, words):
    with pytest.raises(kind, match=words):
        db.call("echo", metadata=metadata)
    assert db.call("echo", b"on") == b"on"


def test_a_request_whose_time_runs_out_behind_a_busy_loop_is_not_run(link):
    release, ran = threading.Event(), []

    async def block(request):
        ran.append(request.body)
        release.wait(PATIENCE)

    with connected(link, {"block": block}) as client:
        first = client.stream("block", b"first")
        eventually(lambda: ran)
        with pytest.raises(ringport.TimedOutError):
            client.call("block", b"late", timeout=0.02)
        release.set()
        first.wait()
        client.call("block", b"last")
    assert ran == [b"first", b"last"]


def test_an_interceptor_is_around_the_whole_of_every_kind_of_service(link):
    user, events = contextvars.ContextVar("user"), []

    @contextlib.contextmanager
    def intercept(request):
        if "user" not in request.metadata:
            raise ringport.DeniedError("say who you are")
        token = user.set(request.metadata["user"])
        try:
            yield
        except ValueError as error:
            events.append(f"{request.service} raised {error}")
            raise
        user.reset(token)
        request.add_trailer("checked", request.service)

    def plain(request):
        return f"{int(request.body)}{user.get()}".encode()

    async def awaited(request):
        await asyncio.sleep(0)
        return plain(request)

    def records(request):
        yield plain(request)

    async def records_async(request):
        yield await awaited(request)

    kinds = {it.__name__: it for it in [plain, awaited, records, records_async]}
    kinds |= {"inline": ringport.inline(plain), "deferred": lambda request: awaited(request)}
    with connected(link, kinds, intercept=intercept) as client:
        for name in kinds:
            call = client.stream(name, b"1", metadata={"user": "ada"})
            assert b"".join([*call, call.wait()]) == b"1ada"
            assert call.wait().trailers == {"checked": name}
            with pytest.raises(ringport.DeniedError):
                client.call(name, b"1")
            with pytest.raises(ringport.Error, match="ValueError"):
                client.call(name, b"x", metadata={"user": "ada"})
            assert events.pop().startswith(f"{name} raised invalid literal")


def test_an_interceptor_can_refuse_a_channel(link):
    def intercept(request):
        if request.body != b"let me in":
            raise ringport.DeniedError("no")
        return contextlib.nullcontext()

    services = {"talk": ringport.channel_service(lambda _, channel: channel.send(b"hello"))}
    with connected(link, services, intercept=intercept) as client:
        assert client.channel("talk", b"let me in").receive() == b"hello"
        with pytest.raises(ringport.DeniedError):
            client.channel("talk").receive()
