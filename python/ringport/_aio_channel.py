"""Channels for asyncio."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextvars
import dataclasses
import functools
from collections.abc import Awaitable, Callable
from types import TracebackType
from typing import Self

from ._base_channel import BaseChannel, BaseSelector
from ._errors import CancelledError
from ._items import End, Item, as_json
from ._loop import finish
from ._messages import Data

# A loop keeps only weak references to its tasks.
_tasks: set[asyncio.Task[None]] = set()
# Whether the current task is a channel's callback, or was started by one.
_is_in_callback = contextvars.ContextVar("is_in_callback", default=False)


class Channel(BaseChannel):
    """One end of a channel: see `ringport.Channel`. Cancelling a wait loses no item."""

    async def send(self, item: Data, *, timeout: float | None = None) -> None:
        """Sends an item, waiting while the consumer is a window behind."""
        await finish(self._native.send(item), timeout)

    async def send_json(self, value: object, *, timeout: float | None = None) -> None:
        """Sends a value, for `Item.json`."""
        await self.send(as_json(value), timeout=timeout)

    async def open(self, item: Data = b"", *, timeout: float | None = None) -> Channel:
        """Makes a new channel, and sends its far end as the `channel` of `item`."""
        return Channel(await finish(self._native.open(item), timeout))

    async def receive(self, timeout: float | None = None) -> Item[Self] | None:
        """The next item, or `None` at the end. The peer's error is raised once, after the items."""
        return self._item(await finish(self._native.receive(), timeout))

    def set_callback(self, callback: Callable[[Item[Self] | End], object]) -> None:
        """Gives `callback`, which may be async, the items and then one `End`, on the running loop.

        It goes on when this object is collected. If it raises, the channel closes with an error.
        """
        self._check_callback(callback)
        loop, context = asyncio.get_running_loop(), contextvars.copy_context()
        context.run(_is_in_callback.set, True)

        def on_loop(event: Item[Self] | End) -> None:
            outcome: concurrent.futures.Future[None] = concurrent.futures.Future()
            work = functools.partial(callback, event)
            try:
                loop.call_soon_threadsafe(_CallbackCall(work, outcome).start, context=context)
            except RuntimeError:
                pass
            else:
                return outcome.result()
            if not isinstance(event, End) or event.error:
                raise _loop_has_closed()

        self._attach(on_loop)

    async def wait_closed(self, timeout: float | None = None) -> None:
        """Waits until the channel is not opened, though items may be queued. Raises as `receive`.

        If there is a callback, it also waits until that has had every item and its `End`. From
        a callback, or a task that one has started, it does not.
        """
        if _is_in_callback.get():
            await finish(self._native.wait_closed_in_callback(), timeout)
        else:
            await finish(self._native.wait_closed(), timeout)

    async def close(self, error: BaseException | None = None) -> None:
        """Closes both directions. The peer gets the items that were sent, and then `error`."""
        await self._close(self._error_for_peer(error))

    async def _close(self, error: tuple[int, bytes] | None) -> None:
        if closing := self._native.start_close(error):
            await finish(closing)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Item[Self]:
        if (item := await self.receive()) is None:
            raise StopAsyncIteration
        return item

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        await self._close(self._error_for_peer_if_open(error))


@dataclasses.dataclass(slots=True)
class _CallbackCall:
    """One call of a callback on a loop. A thread waits for it, even if the loop drops it."""

    work: Callable[[], object]
    outcome: concurrent.futures.Future[None]

    def start(self) -> None:
        task = asyncio.create_task(self._run())
        _tasks.add(task)
        task.add_done_callback(_tasks.discard)

    async def _run(self) -> None:
        try:
            if isinstance(result := self.work(), Awaitable):
                await result
        except asyncio.CancelledError:
            self.outcome.set_exception(CancelledError("the callback was cancelled"))
        except Exception as error:  # noqa: BLE001 - it closes the channel
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(None)

    def __del__(self) -> None:
        if not self.outcome.done():
            self.outcome.set_exception(_loop_has_closed())


def _loop_has_closed() -> CancelledError:
    return CancelledError("the callback's event loop has closed")


class Selector(BaseSelector[Channel]):
    """Merges channels of any sessions, which take turns. One task at a time may use it."""

    async def receive(
        self, timeout: float | None = None
    ) -> tuple[Channel, Item[Channel] | End] | None:
        """A channel with its next item or its `End`, or `None` if no channel is left."""
        return self._event(await finish(self._native.receive(), timeout))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> tuple[Channel, Item[Channel] | End]:
        if (found := await self.receive()) is None:
            raise StopAsyncIteration
        return found
