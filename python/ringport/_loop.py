"""Finishing native operations on an asyncio loop."""

from __future__ import annotations

import asyncio
import itertools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from . import _native
from ._errors import TimedOutError
from ._options import seconds

T = TypeVar("T")


class Listeners:
    """One loop's wake list, and the future or the function that waits for each ticket.

    The loop owns this object, through its reader callback, so they end together.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = weakref.ref(loop)
        self.wake_list = _native.WakeList()
        self.tickets = itertools.count()
        self.by_ticket: dict[int, asyncio.Future[None] | Callable[[], None]] = {}
        loop.add_reader(self.wake_list.fileno(), self.handle_wakeups)

    def handle_wakeups(self) -> None:
        for ticket in self.wake_list.take():
            listener = self.by_ticket.get(ticket)
            if callable(listener):
                listener()
            elif listener is not None and not listener.done():
                listener.set_result(None)


_listeners: weakref.WeakValueDictionary[int, Listeners] = weakref.WeakValueDictionary()


def listeners_of(loop: asyncio.AbstractEventLoop) -> Listeners:
    listeners = _listeners.get(id(loop))
    if listeners is None or listeners.loop() is not loop:
        listeners = _listeners[id(loop)] = Listeners(loop)
    return listeners


def is_idle(loop: asyncio.AbstractEventLoop) -> bool:
    """Whether `loop` has no callback ready to run. One that does not tell counts as busy."""
    return not getattr(loop, "_ready", True)


async def finish(operation: _native.Operation[T], timeout: float | None = None) -> T:
    """The result of `operation`. A cancel or a timeout abandons it."""
    try:
        if timeout is not None:
            return await _finish_within(operation, timeout)
        loop = asyncio.get_running_loop()
        listeners = listeners_of(loop)
        ticket = next(listeners.tickets)
        # The result is taken by the task that returns it, so a cancel can never lose one.
        while not (result := operation.poll(listeners.wake_list, ticket, is_idle(loop))):
            if result is not None:
                await asyncio.sleep(0)
                continue
            listeners.by_ticket[ticket] = woken = loop.create_future()
            try:
                await woken
            finally:
                listeners.by_ticket.pop(ticket, None)
        return result[0]
    finally:
        operation.close()


async def _finish_within(operation: _native.Operation[T], timeout: float) -> T:
    try:
        async with asyncio.timeout(seconds(timeout)) as limit:
            return await finish(operation)
    except TimeoutError:
        if limit.expired():
            raise TimedOutError("timed out") from None
        raise


def cancel_after(operation: _native.Operation[Any], task: asyncio.Task[None]) -> None:
    """Cancels `task` if `operation` ends before it does. This costs less than a second task."""
    loop = task.get_loop()
    listeners = listeners_of(loop)
    wake_list, by_ticket, ticket = listeners.wake_list, listeners.by_ticket, next(listeners.tickets)

    def poll() -> None:
        while (result := operation.poll(wake_list, ticket, False)) == ():
            pass
        if result:
            del by_ticket[ticket]
            task.cancel()

    def forget(_: object) -> None:
        by_ticket.pop(ticket, None)
        operation.close()

    by_ticket[ticket] = poll
    task.add_done_callback(forget)
    poll()


def attach_reactors(client: _native.Client | _native.Groups) -> ClientReactors | None:
    """Has the running loop itself wake the tasks that wait for `client`, where its links allow."""
    loop = asyncio.get_running_loop()
    listeners = listeners_of(loop)
    ticket = next(listeners.tickets)
    if source := client.reactors(listeners.wake_list, ticket):
        listeners.by_ticket[ticket] = reactors = ClientReactors(source, ticket)
        reactors()
        return reactors
    return None


class ClientReactors:
    """The reactors of one client's sessions. It is called when its ticket is woken."""

    def __init__(self, source: _native.Reactors, ticket: int) -> None:
        self._source = source
        self._ticket = ticket
        self._reactors: list[_native.Reactor] = []
        self.is_awake = False

    def stay_awake(self, loop: asyncio.AbstractEventLoop, listeners: Listeners) -> None:
        """Keeps the loop looking at the link for a moment, since to wake it costs more than a message."""
        if self._reactors and not self.is_awake:
            self.is_awake = True
            loop.call_soon(self._look, loop, listeners, self._reactors[-1], True)

    def _look(
        self,
        loop: asyncio.AbstractEventLoop,
        listeners: Listeners,
        reactor: _native.Reactor,
        is_new: bool,
    ) -> None:
        if reactor.stay_awake(is_new):
            loop.call_soon(self._look, loop, listeners, reactor, False)
        else:
            self.is_awake = False
            listeners.handle_wakeups()

    def __call__(self) -> None:
        loop = asyncio.get_running_loop()
        for reactor in self._source.take_new(listeners_of(loop).wake_list):
            self._reactors.append(reactor)
            loop.add_reader(reactor.fileno(), self._read, reactor, True)
        for reactor in list(self._reactors):
            self._read(reactor, False)
        self._unregister_if_done(loop)

    def _read(self, reactor: _native.Reactor, is_readable: bool) -> None:
        if not reactor.process(is_readable):
            loop = asyncio.get_running_loop()
            loop.remove_reader(reactor.fileno())
            self._reactors.remove(reactor)
            self._unregister_if_done(loop)

    def _unregister_if_done(self, loop: asyncio.AbstractEventLoop) -> None:
        if not self._reactors and not self._source.may_have_more():
            listeners_of(loop).by_ticket.pop(self._ticket, None)
