"""A context manager around every service of a server."""

import contextlib
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator
from typing import Any, TypeAlias

from ._request import Request

Interceptor: TypeAlias = Callable[[Request], contextlib.AbstractContextManager[object]]


def intercepted(function: Callable[..., Any], intercept: Interceptor) -> Callable[..., Any]:
    """A function like `function`, whose work is inside `intercept(request)` to its very end.

    That is the end of the stream for a generator, and of the awaiting for an async function.
    """

    def run(request: Request, *arguments: object) -> Any:
        with contextlib.ExitStack() as stack:
            stack.enter_context(intercept(request))
            result = function(request, *arguments)
            if isinstance(result, AsyncIterator):
                return _async_records(stack.pop_all(), result)
            if isinstance(result, Awaitable):
                return _awaited(stack.pop_all(), result)
            return _records(stack.pop_all(), result) if isinstance(result, Iterator) else result
        return None  # The interceptor has swallowed an exception.

    async def run_async(request: Request, *arguments: object) -> Any:
        result = run(request, *arguments)
        return await result if isinstance(result, Awaitable) else result

    is_async = inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)
    return run_async if is_async else run


def _records(stack: contextlib.ExitStack, records: Iterator[Any]) -> Generator[Any, None, Any]:
    with stack:
        return (yield from records)


async def _awaited(stack: contextlib.ExitStack, work: Awaitable[Any]) -> Any:
    with stack:
        result = await work
        return (
            _async_records(stack.pop_all(), result) if isinstance(result, AsyncIterator) else result
        )


async def _async_records(
    stack: contextlib.ExitStack, records: AsyncIterator[Any]
) -> AsyncIterator[Any]:
    with stack:
        try:
            async for record in records:
                yield record
        finally:
            if inspect.isasyncgen(records):
                await records.aclose()
