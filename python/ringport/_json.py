"""Typed calls in JSON: values by their annotations, spelt as Rust's serde spells them."""

import dataclasses
import enum
import functools
import json
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any

from ._errors import InvalidError


def encode(value: object) -> bytes:
    """`value` as JSON. A dataclass becomes an object, and an enum its value."""
    try:
        options: dict[str, Any] = {"ensure_ascii": False, "allow_nan": False, "default": _plain}
        return json.dumps(value, separators=(",", ":"), **options).encode()
    except (ValueError, RecursionError) as error:
        raise InvalidError(f"cannot encode the value: {error}") from None


def decode(body: bytes, expected: Any = Any) -> Any:
    """The JSON in `body` as the type `expected`. If it is not that, this says where not."""
    try:
        return _convert(json.loads(body, parse_constant=_refuse_constant), expected, "the value")
    except (ValueError, OverflowError, RecursionError) as error:
        raise InvalidError(f"the message is not the JSON that was expected: {error}") from None


def _plain(value: object) -> object:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, enum.Enum):
        return value.value
    raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number in JSON")


def _convert(value: Any, expected: Any, place: str) -> Any:
    expected = getattr(expected, "__supertype__", getattr(expected, "__value__", expected))
    kind, parts = typing.get_origin(expected) or expected, typing.get_args(expected)
    if kind in (Any, object) or (kind is None and value is None):
        return value
    if kind is typing.Annotated:
        return _convert(value, parts[0], place)
    if kind in (typing.Union, types.UnionType):
        return _convert_to_any_of(value, parts, place)
    if kind is typing.Literal:
        if any(type(value) is type(part) and value == part for part in parts):
            return value
    elif kind in (bool, int, float, str, None, types.NoneType):
        if type(value) is kind:
            return value
        if kind is float and type(value) is int:
            return float(value)
    elif kind in (list, Sequence) or (kind is tuple and parts[-1:] in ((), (...,))):
        if type(value) is list:
            items = _convert_items(value, (parts[:1] or (Any,)) * len(value), place)
            return tuple(items) if kind is tuple else items
    elif kind is tuple:
        if type(value) is list and len(value) == len(parts):
            return tuple(_convert_items(value, parts, place))
    elif kind in (dict, Mapping):
        if type(value) is dict:
            key, part = parts or (str, Any)
            return {
                _convert(int(name) if key is int else name, key, f"a key of {place}"): _convert(
                    item, part, f"{place}[{name!r}]"
                )
                for name, item in value.items()
            }
    elif dataclasses.is_dataclass(kind) or typing.is_typeddict(kind):
        if type(value) is dict:
            return _convert_fields(value, kind, place)
    elif isinstance(kind, enum.EnumType):
        return kind(value)
    else:
        raise TypeError(f"JSON cannot be read as {expected!r}")
    raise ValueError(f"{place} is {json.dumps(value):.60}, and not {_name(expected)}")


def _convert_items(values: list[Any], parts: tuple[Any, ...], place: str) -> list[Any]:
    pairs = enumerate(zip(values, parts, strict=True))
    return [_convert(item, part, f"{place}[{index}]") for index, (item, part) in pairs]


def _convert_to_any_of(value: Any, choices: tuple[Any, ...], place: str) -> Any:
    if type(value) in choices and type(value) not in (list, dict):
        return value
    mistakes = []
    for choice in choices:
        try:
            return _convert(value, choice, place)
        except ValueError as mistake:
            mistakes.append(mistake)
    raise mistakes[0]


def _convert_fields(value: dict[str, Any], kind: Any, place: str) -> Any:
    """Fields that `kind` does not have are passed over, so that the other side may add some."""
    fields = {}
    for name, (part, is_required) in _fields(kind).items():
        if name in value:
            fields[name] = _convert(value[name], part, f"{place}.{name}")
        elif is_required and types.NoneType in typing.get_args(part):
            fields[name] = None
        elif is_required:
            raise ValueError(f"{place} has no field {name!r}")
    return kind(**fields)


@functools.lru_cache(maxsize=1024)
def _fields(kind: Any) -> dict[str, tuple[Any, bool]]:
    """The type of each field, and whether it has to be given."""
    hints = typing.get_type_hints(kind)
    if typing.is_typeddict(kind):
        # `__required_keys__` does not see the marks in an annotation that is a string.
        marked = typing.get_type_hints(kind, include_extras=True)
        marks: dict[Any, bool] = {typing.Required: True, typing.NotRequired: False}
        return {
            name: (part, marks.get(typing.get_origin(marked[name]), name in kind.__required_keys__))
            for name, part in hints.items()
        }
    no_default = (dataclasses.MISSING, dataclasses.MISSING)
    return {
        field.name: (hints[field.name], (field.default, field.default_factory) == no_default)
        for field in dataclasses.fields(kind)
        if field.init
    }


def _name(expected: Any) -> str:
    return expected.__name__ if isinstance(expected, type) else str(expected)
