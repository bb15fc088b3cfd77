"""A blocking channel as a file."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import sys
import weakref
from typing import TYPE_CHECKING, Any

from ._errors import Code, Error, InvalidError

if TYPE_CHECKING:
    from ._channel import Channel

# Bytes in an item that a file sends: several fit in a window, so both sides keep busy.
_ITEM_SIZE = 32 << 10
# Seconds that a flush waits for a peer that does not read, when the channel is closed.
FLUSH_TIMEOUT = 10.0
# The same, when the channel closes with an error or the program exits.
_SHORT_FLUSH_TIMEOUT = 1.0

_log = logging.getLogger("ringport")
_writers: weakref.WeakSet[Writer] = weakref.WeakSet()


def open_file(channel: Channel, mode: str, writers: weakref.WeakSet[Writer]) -> Any:
    """A file in `mode`. One that has a buffer to be flushed is added to `writers`."""
    if mode not in ("rb", "wb", "r", "w"):
        raise InvalidError(f"the mode must be 'rb', 'wb', 'r' or 'w', not {mode!r}")
    raw = _RawFile(channel, is_reader="r" in mode)
    if raw.readable():
        file: Any = io.BufferedReader(raw)
    else:
        writers.add(file := Writer(raw, _ITEM_SIZE))
        _writers.add(file)
    # With `write_through`, text waits in no other buffer than the writer's.
    return file if "b" in mode else _Text(file, encoding="utf-8", write_through=True)


class _RawFile(io.RawIOBase):
    def __init__(self, channel: Channel, *, is_reader: bool) -> None:
        self._channel = channel
        self._is_reader = is_reader
        self._rest = memoryview(b"")
        self.timeout: float | None = None
        self.is_sending = False

    def readable(self) -> bool:
        return self._is_reader

    def writable(self) -> bool:
        return not self._is_reader

    def readinto(self, buffer: Any) -> int:
        while not self._rest:
            if (item := self._channel.receive()) is None:
                return 0
            self._rest = memoryview(item)
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size

    def write(self, data: Any) -> int:
        piece = memoryview(data)[: min(_ITEM_SIZE, self._channel.max_item)]
        self.is_sending = True
        try:
            self._channel.send(piece, timeout=self.timeout)
        finally:
            self.is_sending = False
        return len(piece)

    def close(self) -> None:
        if not self.closed:
            super().close()
            del self._channel

    def __del__(self) -> None:
        """Leaves the closing to its buffer, which the collector may finalize later."""


class Writer(io.BufferedWriter):
    def flush_within(self, timeout: float) -> None:
        """Flushes, unless this is a forked child or another thread is in a write.

        That write then fails when the channel closes.
        """
        raw: Any = self.raw
        if self in _writers and raw is not None and not raw.closed and not raw.is_sending:
            raw.timeout = timeout
            try:
                self.flush()
            finally:
                raw.timeout = None

    def flush_quietly(self) -> None:
        """Ignores a failure. The bytes stay in the buffer, so closing the file reports it."""
        with contextlib.suppress(Error):
            self.flush_within(_SHORT_FLUSH_TIMEOUT)

    def __del__(self) -> None:
        raw: Any = self.raw
        if raw is None:
            return
        raw.timeout = _SHORT_FLUSH_TIMEOUT if sys.is_finalizing() else None
        try:
            self.close()
        except Error as error:
            if error.code is not Code.FORKED:
                _log.warning("the last of what was written to a channel's file is lost: %s", error)


class _Text(io.TextIOWrapper):
    def __del__(self) -> None:
        """Leaves the closing to its buffer, which reports a failure."""


def flush_all() -> None:
    """Flushes every channel's files, as the program exits."""
    for writer in list(_writers):
        writer.flush_quietly()


os.register_at_fork(after_in_child=_writers.clear)
