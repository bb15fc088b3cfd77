"""Results that can be awaited, or entered at once with `async with`."""

from collections.abc import AsyncIterator, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import Any, Generic, Self, TypeVar

from ._base_client import Closing

T = TypeVar("T", bound=AbstractAsyncContextManager[Any])
Item = TypeVar("Item")


class AsyncClosing(Closing):
    """Lets `async with` do what `with` does."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self.__exit__(kind, error, _)


class Opening(Coroutine[Any, Any, T], Generic[T]):
    """A coroutine whose result is a context manager: `async with x` is `async with await x`."""

    def __init__(self, coroutine: Coroutine[Any, Any, T]) -> None:
        self._coroutine = coroutine

    def __await__(self) -> Generator[Any, None, T]:
        return self._coroutine.__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *exception: Any) -> Any:
        return self._coroutine.throw(*exception)

    def close(self) -> None:
        self._coroutine.close()

    async def __aenter__(self) -> T:
        self._opened = await self._coroutine
        return self._opened

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        await self._opened.__aexit__(kind, error, _)


class _LazyIterator(Generic[Item]):
    """Iterates over what a coroutine returns.

    Dropping this drops the result at once. An async generator would wait for the loop to do that.
    """

    def __init__(self, coroutine: Coroutine[Any, Any, AsyncIterator[Item]]) -> None:
        self._coroutine = coroutine
        self._items: AsyncIterator[Item] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Item:
        if self._items is None:
            self._items = await self._coroutine
        return await anext(self._items)


class OpeningStream(Opening[T]):
    """An `Opening` whose result has records, so that `async for` needs no `await` either."""

    def __aiter__(self) -> AsyncIterator[bytes]:
        return _LazyIterator(self._coroutine)  # type: ignore[arg-type]
