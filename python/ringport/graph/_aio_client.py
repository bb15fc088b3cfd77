"""The asyncio client."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self, TypeVar, Unpack, overload

from .. import _aio_client as sessions
from .._errors import VoidError
from .._loop import finish
from .._opening import AsyncClosing, Opening
from .._options import ClientOptions
from ._base import BaseClient, BaseWatch
from ._status import CellInfo, Status, cells_of, status_of
from ._values import Value, decoded, wrapped

T = TypeVar("T")


def connect(address: str, **options: Unpack[ClientOptions]) -> Opening[Client]:
    """Connects to a server that has a graph. Use `await` or `async with`."""

    async def opened() -> Client:
        return Client(await sessions.connect(address, **options))

    return Opening(opened())


class Client(BaseClient[sessions.Client], AsyncClosing):
    """A session with a served graph: see `ringport.graph.Client`."""

    @overload
    async def get(
        self, accessor: str, *, raw: Literal[True], timeout: float | None = None
    ) -> Value: ...
    @overload
    async def get(
        self, accessor: str, *, raw: bool = False, timeout: float | None = None
    ) -> Any: ...
    async def get(self, accessor: str, *, raw: bool = False, timeout: float | None = None) -> Any:
        """Waits until `accessor` is not pending, and returns its value or raises `VoidError`."""
        with self.watch(accessor, raw=raw) as watch:
            return await watch.next_value(timeout)

    @overload
    def watch(self, accessor: str, *, raw: Literal[True]) -> Watch[Value]: ...
    @overload
    def watch(self, accessor: str, *, raw: bool = False) -> Watch[Any]: ...
    def watch(self, accessor: str, *, raw: bool = False) -> Watch[Any]:
        """Follows `accessor` from its present state on. A wrong one fails at the first read."""
        return Watch(self._native.watch(accessor), raw=raw)

    @overload
    async def authored(
        self, accessor: str, *, raw: Literal[True], timeout: float | None = None
    ) -> Value: ...
    @overload
    async def authored(
        self, accessor: str, *, raw: bool = False, timeout: float | None = None
    ) -> Any: ...
    async def authored(
        self, accessor: str, *, raw: bool = False, timeout: float | None = None
    ) -> Any:
        """What `accessor` has been set to, even if its cell is pending or breaks its schema."""
        value = await finish(self._native.authored(accessor), timeout)
        return wrapped(value) if raw else decoded(value)

    async def set(self, accessor: str, value: object, *, timeout: float | None = None) -> None:
        """Sets a cell, or a path in one. Unless the cell is writable, that takes an admin."""
        await self.commit({accessor: value}, timeout=timeout)

    async def unset(self, accessor: str, *, timeout: float | None = None) -> None:
        """Makes a cell void, or takes away what is at a path in it."""
        await self.commit({}, unset=[accessor], timeout=timeout)

    async def commit(
        self,
        values: Mapping[str, object],
        *,
        unset: Iterable[str] = (),
        only_if: Mapping[str, str | None] | None = None,
        timeout: float | None = None,
    ) -> None:
        """Unsets some accessors and then sets others, all at once or not at all.

        Raises `ConflictError` unless each accessor in `only_if` has that checksum, or is void for
        `None`. If one is pending, this waits for it.
        """
        await finish(self._commit_operation(values, unset, only_if), timeout)

    async def settle(self, timeout: float | None = None) -> None:
        """Waits until no cell is pending."""
        await finish(self._native.settle(), timeout)

    async def status(self, cell: str, *, timeout: float | None = None) -> Status:
        """The state of a cell now."""
        return status_of(await finish(self._native.status(cell), timeout))

    async def cells(self, timeout: float | None = None) -> list[CellInfo]:
        """Every cell, in the order of the names. The causes in a listing have no logs."""
        return cells_of(await finish(self._native.cells(), timeout))

    async def log(self, cell: str, *, timeout: float | None = None) -> str:
        """What the job that gave a cell its value or its failure printed, or what its running job
        has printed so far. It is not escaped.
        """
        return await finish(self._native.log(cell), timeout)

    async def force(self, cell: str, *, timeout: float | None = None) -> None:
        """Runs the job of `cell` again, whatever is stored for it. It takes an admin."""
        await finish(self._native.force(cell), timeout)

    async def export(self, timeout: float | None = None) -> str:
        """The graph as a graph file, with the values that its cells have now. It takes an admin."""
        return await finish(self._native.export(), timeout)

    async def retry(self, cell: str, *, timeout: float | None = None) -> int:
        """Clears the failures that make `cell` void, and returns how many. It takes an admin."""
        return await finish(self._native.retry(cell), timeout)


class Watch(BaseWatch[T], AsyncClosing):
    """The states of an accessor: see `ringport.graph.Watch`. Cancelling a wait loses no state."""

    async def next_value(self, timeout: float | None = None) -> T:
        """Waits for a state that is not pending and not the last one. It may raise `VoidError`."""
        return self._value(await finish(self._native.next_value(), timeout))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T | VoidError:
        try:
            return await self.next_value()
        except VoidError as void:
            return void.with_traceback(None)
