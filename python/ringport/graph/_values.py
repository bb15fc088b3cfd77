"""The graph's values, to and from Python's own."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from .. import _native
from .._errors import InvalidError
from .._messages import Data

Kind: TypeAlias = Literal["bytes", "text", "json", "yaml", "str", "int", "float", "bool", "deep"]


@dataclasses.dataclass(frozen=True)
class Content:
    """What a ready cell holds: the checksum of some bytes, in hex, and how to read them."""

    kind: Kind
    checksum: str


class Value:
    """Bytes of some type, as `raw=True` gives them. Make one to set a cell to exact bytes."""

    __slots__ = ("_native",)

    def __init__(self, data: Data | str, kind: Kind = "bytes") -> None:
        self._native = _native.Value(data.encode() if isinstance(data, str) else data, kind)

    @property
    def kind(self) -> Kind:
        """How the bytes are read."""
        return self._native.content()[0]

    @property
    def checksum(self) -> str:
        """The BLAKE3 hash of the bytes in hex, as `only_if` takes it."""
        return self._native.content()[1]

    @property
    def data(self) -> memoryview:
        """The bytes: read-only, and valid for as long as they are kept."""
        return memoryview(self._native)

    def decode(self) -> Any:
        """The value as `get` gives it without `raw`."""
        return decoded(self._native)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and self._native.content() == other._native.content()

    def __hash__(self) -> int:
        return hash(self._native.content())

    def __repr__(self) -> str:
        return f"<ringport value: {self.kind}, {len(self.data)} bytes, {self.checksum[:12]}>"


def wrapped(native: _native.Value) -> Value:
    value = object.__new__(Value)
    value._native = native
    return value


def decoded(native: _native.Value) -> Any:
    data = memoryview(native)
    match native.content()[0]:
        case "bytes":
            return data if len(data) > native.BLOB_THRESHOLD else bytes(data)
        case "text" | "str":
            return str(data, "utf-8")
        case "yaml":
            return decoded(native.as_json())
        case "deep":
            return {
                name: Content(*member) if isinstance(member, tuple) else decoded(member)
                for name, member in native.members()
            }
        case _:
            return json.loads(bytes(data))


def encoded(value: Any) -> _native.Value:
    if _is_numpy_number(value):
        value = value.item()
    match value:
        case Value():
            return value._native
        case str():
            return _native.Value(value.encode(), "str")
        case bool():
            return _native.Value(_json(value), "bool")
        case int():
            return _native.Value(_json(value), "int" if -(2**63) <= value < 2**63 else "json")
        case float():
            return _native.Value(_json(value), "float")
        case Mapping() if any(map(_is_opaque, value.values())):
            return _native.Value.deep([(name, encoded(member)) for name, member in value.items()])
        case _ if _is_opaque(value):
            return _native.Value(value, "bytes")
        case _:
            return _native.Value(_json(value), "json")


def _json(value: object) -> bytes:
    try:
        return json.dumps(value, allow_nan=False, separators=(",", ":"), default=_plain).encode()
    except (ValueError, RecursionError) as cause:
        raise InvalidError(f"a cell cannot hold this value: {cause}") from None


def _plain(value: Any) -> object:
    if _is_numpy_number(value):
        return value.item()
    raise TypeError(f"a cell cannot hold a {type(value).__name__} as JSON")


def _is_numpy_number(value: object) -> bool:
    """A NumPy number is also a buffer, and must not be taken for bytes."""
    return getattr(value, "ndim", None) == 0 and hasattr(value, "item")


def _is_opaque(value: Any) -> bool:
    """Whether it is a `Value` or a buffer, which have no place in JSON."""
    if value is None or isinstance(value, str | int | float | list | dict):
        return False
    try:
        with memoryview(value) as view:
            return view.ndim > 0
    except TypeError:
        return isinstance(value, Value)
