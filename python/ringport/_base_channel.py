"""What blocking channels and asyncio channels have in common: all that never waits."""

from __future__ import annotations

import logging
import os
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Generic, Literal, Self, TypeAlias, TypeVar

from . import _native
from ._errors import Code, Error, SessionError, describe, from_code
from ._items import End, Item

if TYPE_CHECKING:
    from ._native import _Event, _Item

State: TypeAlias = Literal["opened", "sendonly", "closed"]
C = TypeVar("C", bound="BaseChannel")

_log = logging.getLogger("ringport")
_END_CODES = Code.STREAM_CLOSED, Code.CONNECTION_LOST


class BaseChannel:
    def __init__(self, native: _native.Channel) -> None:
        self._native = native

    @property
    def state(self) -> State:
        """`sendonly` means that no more will arrive, but the peer has a callback for items."""
        return self._native.state()

    @property
    def max_item(self) -> int:
        """The most bytes that an item may have."""
        return self._native.max_item()

    @classmethod
    def _item(cls, parts: _Item | None) -> Item[Self] | None:
        """Decodes what a native `receive` gives, which is `None` at the channel's end."""
        if parts is None:
            return None
        item: Item[Self] = Item(parts[0])
        if parts[1] is not None:
            item.channel = cls(parts[1])
        return item

    @classmethod
    def _event(cls, parts: _Item | None, error: tuple[int, str] | None) -> Item[Self] | End:
        if (item := cls._item(parts)) is not None:
            return item
        return End(from_code(*error) if error else None)

    @staticmethod
    def _check_callback(callback: object) -> None:
        if not callable(callback):
            raise TypeError(f"the callback {callback!r} is not a function")

    def _attach(self, callback: Callable[[Item[Self] | End], object]) -> None:
        self._native.set_callback(_Callback(self, callback))

    def _error_for_peer(self, error: BaseException | None) -> tuple[int, bytes] | None:
        """The code and the message that the peer gets when `error` closes the channel.

        It is `None` for a clean close, and for an error that only reports the channel's own end.
        """
        if error is None or isinstance(error, GeneratorExit):
            return None
        code, message = Code.FAILED, describe(error)
        if isinstance(error, Error):
            if error.code in _END_CODES and self.state == "closed":
                return None
            # The loss of some other session says nothing about the peer's.
            if error.code == Code.SESSION_CLOSED or not isinstance(error, SessionError):
                code, message = error.code, error.message
        return code, message.encode(errors="backslashreplace")

    def _error_for_peer_if_open(self, error: BaseException | None) -> tuple[int, bytes] | None:
        """Like `_error_for_peer`, for an exception that is also raised or logged on this side.

        A closed channel is given none, since it would log it as an error that nobody can take.
        """
        return None if error is None or self.state == "closed" else self._error_for_peer(error)

    def _fail(self, error: BaseException, source: str) -> None:
        """Closes with an exception that `source` raised, and that no caller is there to catch."""
        if not isinstance(error, Error):
            _log.error("%s raised", source, exc_info=error)
            self._close_after_failure(self._error_for_peer_if_open(error))
        else:
            self._close_after_failure(self._error_for_peer(error))

    def _close_after_failure(self, error: tuple[int, bytes] | None) -> None:
        self._native.close(error)

    def __repr__(self) -> str:
        return f"<ringport channel, {self.state}>"


class _Callback(Generic[C]):
    """A user's callback. It must not keep its channel from being collected."""

    def __init__(self, channel: C, function: Callable[[Item[C] | End], object]) -> None:
        self._channel = weakref.ref(channel)
        self._kind = type(channel)
        self._function = function
        self._has_failed = False
        self._pid = os.getpid()

    def __call__(self, parts: _Item | None, error: tuple[int, str] | None) -> None:
        if self._has_failed:
            if error and error[0] not in (Code.CONNECTION_LOST, Code.SESSION_CLOSED):
                _log.warning("nobody is left to take a channel's error: %s", from_code(*error))
            return
        try:
            self._function(self._kind._event(parts, error))
        except BaseException as failure:
            if os.getpid() != self._pid:
                raise
            self._has_failed = True
            if (channel := self._channel()) is None:
                _log.exception("a channel's callback raised")
                raise
            channel._fail(failure, "a channel's callback")


class BaseSelector(Generic[C]):
    def __init__(self, channels: Iterable[C] = ()) -> None:
        self._native = _native.Selector()
        self._channels: dict[int, C] = {}
        for channel in channels:
            self.add(channel)

    def add(self, channel: C) -> None:
        """Adds a channel, unless it is here already. It leaves with its `End`."""
        if id(channel) not in self._channels:
            self._native.add(id(channel), channel._native)
            self._channels[id(channel)] = channel

    def remove(self, channel: C) -> None:
        """Takes a channel out, if it is here. It keeps the items that have not been received."""
        self._native.remove(id(channel))
        self._channels.pop(id(channel), None)

    def __len__(self) -> int:
        return len(self._channels)

    def _event(self, found: tuple[int, _Event] | None) -> tuple[C, Item[C] | End] | None:
        if found is None:
            return None
        key, (parts, error) = found
        channel = self._channels[key] if parts else self._channels.pop(key)
        return channel, channel._event(parts, error)
