"""Blocking channels."""

from __future__ import annotations

import contextvars
import sys
import weakref
from collections.abc import Callable
from types import TracebackType
from typing import Any, BinaryIO, Literal, Self, TextIO, overload

from ._base_channel import BaseChannel, BaseSelector
from ._files import FLUSH_TIMEOUT, Writer, open_file
from ._green import greenlet_wait_function
from ._items import End, Item, as_json
from ._messages import Data


class Channel(BaseChannel):
    """One end of an ordered, two-way queue of items, which any number of threads may share.

    A `with` block closes it, with the block's exception if there is one. Garbage collection
    closes it too, unless it has a callback. A timeout or Ctrl-C ends only the one wait.
    """

    _writers: weakref.WeakSet[Writer] | None = None

    def send(self, item: Data, *, timeout: float | None = None) -> None:
        """Sends an item, waiting while the consumer is a window behind."""
        self._native.send(item).wait(timeout)

    def send_json(self, value: object, *, timeout: float | None = None) -> None:
        """Sends a value, for `Item.json`."""
        self.send(as_json(value), timeout=timeout)

    def open(self, item: Data = b"", *, timeout: float | None = None) -> Channel:
        """Makes a new channel, and sends its far end as the `channel` of `item`."""
        return Channel(self._native.open(item).wait(timeout))

    def receive(self, timeout: float | None = None) -> Item[Self] | None:
        """The next item, or `None` at the end. The peer's error is raised once, after the items."""
        return self._item(self._native.receive().wait(timeout))

    def set_callback(self, callback: Callable[[Item[Self] | End], object]) -> None:
        """Gives `callback` the items and then one `End`, in order, on a thread where it may block.

        It goes on when this object is collected. If it raises, the channel closes with an error.
        """
        self._check_callback(callback)
        context = contextvars.Context()
        self._attach(lambda event: context.run(callback, event))

    def wait_closed(self, timeout: float | None = None) -> None:
        """Waits until the channel is not opened, though items may be queued. Raises as `receive`.

        If there is a callback, it also waits until that has had every item and its `End`.
        """
        self._native.wait_closed().wait(timeout)

    def close(self, error: BaseException | None = None) -> None:
        """Closes both directions. The peer gets the items that were sent, and then `error`.

        The channel's files are flushed first. If that fails, it closes with that error and raises it.
        """
        self._close(self._error_for_peer(error), has_failed=error is not None)

    def _close(self, error: tuple[int, bytes] | None, *, has_failed: bool) -> None:
        try:
            for writer in list(self._writers or ()):
                if has_failed:
                    writer.flush_quietly()
                else:
                    writer.flush_within(FLUSH_TIMEOUT)
        except BaseException as failure:
            error = error or self._error_for_peer_if_open(failure)
            raise
        finally:
            if "greenlet" not in sys.modules or greenlet_wait_function() is None:
                self._native.close(error)
            elif closing := self._native.start_close(error):
                closing.wait()

    def _close_after_failure(self, error: tuple[int, bytes] | None) -> None:
        self._close(error, has_failed=True)

    @overload
    def makefile(self, mode: Literal["rb", "wb"] = "rb") -> BinaryIO: ...
    @overload
    def makefile(self, mode: Literal["r", "w"]) -> TextIO: ...
    def makefile(self, mode: str = "rb") -> Any:
        """The items as one buffered stream of bytes, or of UTF-8 text.

        The file refers to the channel until it is closed, and does not close it. What it has
        buffered is sent when it or the channel is closed, or the program exits.
        """
        if self._writers is None:
            self._writers = weakref.WeakSet()
        return open_file(self, mode, self._writers)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Item[Self]:
        if (item := self._item(self._native.receive().wait())) is None:
            raise StopIteration
        return item

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._close(self._error_for_peer_if_open(error), has_failed=error is not None)


class Selector(BaseSelector[Channel]):
    """Merges channels of any sessions, which take turns. One thread at a time may use it."""

    def receive(self, timeout: float | None = None) -> tuple[Channel, Item[Channel] | End] | None:
        """A channel with its next item or its `End`, or `None` if no channel is left."""
        return self._event(self._native.receive().wait(timeout))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[Channel, Item[Channel] | End]:
        if (found := self.receive()) is None:
            raise StopIteration
        return found
