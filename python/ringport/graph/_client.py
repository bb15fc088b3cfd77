"""The blocking client."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self, TypeVar, Unpack, overload

from .. import _client as sessions
from .._errors import VoidError
from .._options import ClientOptions
from ._base import BaseClient, BaseWatch
from ._status import CellInfo, Status, cells_of, status_of
from ._values import Value, decoded, wrapped

T = TypeVar("T")


def connect(address: str, **options: Unpack[ClientOptions]) -> Client:
    """Connects as `ringport.connect` does, to a server that has a graph."""
    return Client(sessions.connect(address, **options))


class Client(BaseClient[sessions.Client]):
    """A session with a served graph, which any number of threads may share.

    An accessor is a cell's name, or a path in it such as `config.servers[0]`. After a timeout or
    Ctrl-C, an edit may or may not have been made.
    """

    @overload
    def get(self, accessor: str, *, raw: Literal[True], timeout: float | None = None) -> Value: ...
    @overload
    def get(self, accessor: str, *, raw: bool = False, timeout: float | None = None) -> Any: ...
    def get(self, accessor: str, *, raw: bool = False, timeout: float | None = None) -> Any:
        """Waits until `accessor` is not pending, and returns its value or raises `VoidError`."""
        with self.watch(accessor, raw=raw) as watch:
            return watch.next_value(timeout)

    @overload
    def watch(self, accessor: str, *, raw: Literal[True]) -> Watch[Value]: ...
    @overload
    def watch(self, accessor: str, *, raw: bool = False) -> Watch[Any]: ...
    def watch(self, accessor: str, *, raw: bool = False) -> Watch[Any]:
        """Follows `accessor` from its present state on. A wrong one fails at the first read."""
        return Watch(self._native.watch(accessor), raw=raw)

    @overload
    def authored(
        self, accessor: str, *, raw: Literal[True], timeout: float | None = None
    ) -> Value: ...
    @overload
    def authored(
        self, accessor: str, *, raw: bool = False, timeout: float | None = None
    ) -> Any: ...
    def authored(self, accessor: str, *, raw: bool = False, timeout: float | None = None) -> Any:
        """What `accessor` has been set to, even if its cell is pending or breaks its schema."""
        value = self._native.authored(accessor).wait(timeout)
        return wrapped(value) if raw else decoded(value)

    def set(self, accessor: str, value: object, *, timeout: float | None = None) -> None:
        """Sets a cell, or a path in one. Unless the cell is writable, that takes an admin."""
        self.commit({accessor: value}, timeout=timeout)

    def unset(self, accessor: str, *, timeout: float | None = None) -> None:
        """Makes a cell void, or takes away what is at a path in it."""
        self.commit({}, unset=[accessor], timeout=timeout)

    def commit(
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
        self._commit_operation(values, unset, only_if).wait(timeout)

    def settle(self, timeout: float | None = None) -> None:
        """Waits until no cell is pending."""
        self._native.settle().wait(timeout)

    def status(self, cell: str, *, timeout: float | None = None) -> Status:
        """The state of a cell now."""
        return status_of(self._native.status(cell).wait(timeout))

    def cells(self, timeout: float | None = None) -> list[CellInfo]:
        """Every cell, in the order of the names. The causes in a listing have no logs."""
        return cells_of(self._native.cells().wait(timeout))

    def log(self, cell: str, *, timeout: float | None = None) -> str:
        """What the job that gave a cell its value or its failure printed, or what its running job
        has printed so far. It is not escaped.
        """
        return self._native.log(cell).wait(timeout)

    def force(self, cell: str, *, timeout: float | None = None) -> None:
        """Runs the job of `cell` again, whatever is stored for it. It takes an admin."""
        self._native.force(cell).wait(timeout)

    def export(self, timeout: float | None = None) -> str:
        """The graph as a graph file, with the values that its cells have now. It takes an admin."""
        return self._native.export().wait(timeout)

    def retry(self, cell: str, *, timeout: float | None = None) -> int:
        """Clears the failures that make `cell` void, and returns how many. It takes an admin."""
        return self._native.retry(cell).wait(timeout)


class Watch(BaseWatch[T]):
    """The states of an accessor. A slow reader gets the newest, and holds nobody up.

    Iterating gives a value, or for a void state a `VoidError` that is not raised. One thread at a
    time may read it. A timeout or Ctrl-C ends only the one wait, and the next read first gives the
    state that would have ended it.
    """

    def next_value(self, timeout: float | None = None) -> T:
        """Waits for a state that is not pending and not the last one. It may raise `VoidError`."""
        return self._value(self._native.next_value().wait(timeout))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T | VoidError:
        try:
            return self.next_value()
        except VoidError as void:
            return void.with_traceback(None)
