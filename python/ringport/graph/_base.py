"""What the blocking client and the asyncio client have in common: all that never waits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from .. import _native
from .._base_client import BaseClient as BaseSession
from .._base_client import Closing
from .._errors import Cause, VoidError
from ._values import decoded, encoded, wrapped

if TYPE_CHECKING:
    from .._native import _WatchedState

S = TypeVar("S", bound=BaseSession)
T = TypeVar("T")


class BaseClient(Closing, Generic[S]):
    def __init__(self, session: S) -> None:
        self._native = _native.Graph(session._native)
        self._session = session

    @property
    def session(self) -> S:
        """The session, which says what link it has and can call the server's other services."""
        return self._session

    def close(self) -> None:
        """Closes the session. Whatever waits on it raises `SessionError`."""
        self._session.close()

    def _commit_operation(
        self,
        values: Mapping[str, object],
        unset: Iterable[str],
        only_if: Mapping[str, str | None] | None,
    ) -> _native.Operation[object]:
        if isinstance(unset, str):
            raise TypeError("`unset` takes a list of accessors; put this one in a list")
        changes: list[tuple[str, _native.Value | None]] = [(accessor, None) for accessor in unset]
        changes += [(accessor, encoded(value)) for accessor, value in values.items()]
        return self._native.commit(changes, list((only_if or {}).items()))

    def __repr__(self) -> str:
        return f"<ringport graph at {self._session.address!r}>"


class BaseWatch(Closing, Generic[T]):
    def __init__(self, native: _native.Watch, *, raw: bool) -> None:
        self._native = native
        self._decode: Callable[[_native.Value], Any] = wrapped if raw else decoded

    def close(self) -> None:
        """Ends the watch, as letting it go does."""
        self._native.close()

    def _value(self, state: _WatchedState) -> T:
        """Decodes what a native `next_value` gives, and raises `VoidError` for a void state."""
        if isinstance(state, tuple):
            raise VoidError(state[0], causes=[Cause(*parts) for parts in state[1]])
        value: T = self._decode(state)
        return value
