"""Typed calls in JSON."""

import dataclasses
import enum
from typing import Literal, NotRequired, TypedDict

import pytest
import ringport
from ringport import aio
from support import both_links, entry, unique


class Unit(enum.Enum):
    METRE = "Metre"


class Note(TypedDict):
    text: str
    tags: NotRequired[list[Literal["a", "b"]]]


@dataclasses.dataclass
class Span:
    start: int
    end: float
    unit: Unit = Unit.METRE
    notes: dict[int, Note] = dataclasses.field(default_factory=dict)
    inner: "Span | None" = None


def widen(span: Span) -> Span:
    return dataclasses.replace(span, end=span.end + 1)


async def widen_async(span: "Span") -> Span:
    return widen(span)


@pytest.fixture
def address(link):
    services = {it.__name__: ringport.typed_json(it) for it in [widen, widen_async]}
    with ringport.listen(both_links(), services) as server:
        yield entry(server.address, link)


@pytest.mark.parametrize("service", ["widen", "widen_async"])
async def test_values_are_built_from_their_annotations(address, service):
    span = Span(2**64, 1.5, notes={7: {"text": "é", "tags": ["a"]}}, inner=Span(0, 0))
    with ringport.connect(address) as client:
        assert client.call_json(service, span, returns=Span) == widen(span)
        assert client.call_json(service, {"end": 2, "start": 1, "new": 0})["end"] == 3
    async with aio.connect(address) as client:
        assert await client.call_json(service, span, returns=Span) == widen(span)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ('{"start": 1}', "end"),
        ('{"start": "1", "end": 2}', "start"),
        ('{"start": true, "end": 2}', "start"),
        ('{"start": 1, "end": NaN}', "NaN"),
        ('{"start": 1, "end": 2, "unit": "Mile"}', "Mile"),
        ('{"start": 1, "end": 2, "notes": {"1": {"text": "", "tags": ["c"]}}}', r"tags\[0\]"),
        ("[" * 100_000, "recursion"),
        ("", "not the JSON"),
    ],
    ids=range(8),
)
def test_a_body_that_does_not_fit_is_invalid_and_says_where(address, body, words):
    with ringport.connect(address) as client, pytest.raises(ringport.InvalidError, match=words):
        client.call("widen", body.encode())


def test_a_value_that_json_cannot_hold_is_not_sent(address):
    with ringport.connect(address) as client:
        with pytest.raises(ringport.InvalidError) as caught:
            client.call_json("widen", float("inf"))
        assert not caught.value.may_have_run
        with pytest.raises(TypeError, match="bytes"):
            client.call_json("widen", b"")


def test_a_key_is_optional_although_its_annotation_is_a_string():
    class Quoted(TypedDict):
        text: "str"
        count: "NotRequired[int]"

    def count(quoted: Quoted) -> int:
        return quoted.get("count", 0)

    with (
        ringport.listen(unique(), {"count": ringport.typed_json(count)}) as server,
        ringport.connect(server.address) as client,
    ):
        assert client.call_json("count", {"text": ""}) == 0
        with pytest.raises(ringport.InvalidError, match="no field 'text'"):
            client.call_json("count", {"count": 1})
