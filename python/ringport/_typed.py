"""Services that are functions between values in JSON."""

import inspect
import typing
from collections.abc import Callable
from typing import Any

from . import _json
from ._request import Request
from ._services import Handler


def typed_json(function: Callable[[Any], object]) -> Handler:
    """Makes a service of a plain or async function of one value, for `call_json` in any language.

    The body is checked against the parameter's annotation, and one that does not fit is `INVALID`.
    That may be a dataclass, a `TypedDict`, an enum, a type of JSON's own, or any nesting of those.
    """
    parameters = list(inspect.signature(function).parameters.values())
    if (
        not parameters
        or inspect.isgeneratorfunction(function)
        or inspect.isasyncgenfunction(function)
    ):
        raise TypeError(f"{function!r} must take one value and return one")
    if isinstance(expected := parameters[0].annotation, str):
        expected = typing.get_type_hints(function)[parameters[0].name]
    elif expected is inspect.Parameter.empty:
        expected = Any

    def serve(request: Request) -> bytes:
        return _json.encode(function(_json.decode(request.body, expected)))

    async def serve_async(request: Request) -> bytes:
        work: Any = function(_json.decode(request.body, expected))
        return _json.encode(await work)

    return serve_async if inspect.iscoroutinefunction(function) else serve
