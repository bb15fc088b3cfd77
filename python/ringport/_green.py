"""Waiting under gevent or eventlet, where one thread has many greenlets."""

from __future__ import annotations

import dataclasses
import importlib
import itertools
import os
import sys
import time
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from . import _native
from ._errors import TimedOutError

T = TypeVar("T")

# An operation may need more than one poll to find what has already arrived.
_POLLS_AFTER_TIMEOUT = 3


@dataclasses.dataclass(frozen=True)
class _Library:
    """What gevent and eventlet have in common, under their different names."""

    semaphore: Callable[[int], Any]
    sleep: Callable[[float], None]
    spawn: Callable[[Callable[[], None]], Any]
    kill: Callable[[Any], None]
    wait_read: Callable[[int], None]


def _gevent() -> _Library:
    gevent, lock, socket = map(importlib.import_module, ["gevent", "gevent.lock", "gevent.socket"])
    return _Library(
        lock.Semaphore,
        gevent.sleep,
        gevent.spawn,
        lambda it: it.kill(block=False),
        socket.wait_read,
    )


def _eventlet() -> _Library:
    eventlet, hubs = sys.modules["eventlet"], sys.modules["eventlet.hubs"]
    return _Library(
        eventlet.Semaphore,
        eventlet.sleep,
        eventlet.spawn,
        lambda it: it.kill(),
        lambda descriptor: hubs.trampoline(descriptor, read=True),
    )


class _HubWaits:
    """The waits of one hub's greenlets. They share a wake list, which one more greenlet reads."""

    def __init__(self, library: _Library) -> None:
        self._library = library
        self._wake_list = _native.WakeList()
        self._tickets = itertools.count()
        self._sleepers: dict[int, Any] = {}
        self._reader: Any = None

    def finish(self, operation: _native.Operation[T], timeout: float | None) -> T:
        deadline = None if timeout is None else time.monotonic() + timeout
        ticket, late_polls = next(self._tickets), 0
        try:
            while not (result := operation.poll(self._wake_list, ticket, False)):
                left = None if deadline is None else deadline - time.monotonic()
                if left is not None and left <= 0:
                    if (late_polls := late_polls + 1) == _POLLS_AFTER_TIMEOUT:
                        raise TimedOutError("timed out")
                elif result is None:
                    self._sleep(ticket, left)
                else:
                    self._library.sleep(0)
            return result[0]
        finally:
            operation.close()

    def _sleep(self, ticket: int, timeout: float | None) -> None:
        self._sleepers[ticket] = semaphore = self._library.semaphore(0)
        try:
            if self._reader is None:
                self._reader = self._library.spawn(self._read_wakeups)
            semaphore.acquire(timeout=timeout)
        finally:
            del self._sleepers[ticket]
            # A greenlet that stayed would keep the hub from ever being done.
            if not self._sleepers and (reader := self._reader) is not None:
                self._reader = None
                self._library.kill(reader)

    def wake_all(self) -> None:
        for semaphore in list(self._sleepers.values()):
            semaphore.release()

    def _read_wakeups(self) -> None:
        while True:
            self._library.wait_read(self._wake_list.fileno())
            for ticket in self._wake_list.take():
                if (semaphore := self._sleepers.get(ticket)) is not None:
                    semaphore.release()


_waits: weakref.WeakKeyDictionary[object, _HubWaits] = weakref.WeakKeyDictionary()


def greenlet_wait_function() -> Callable[[_native.Operation[Any], float | None], Any] | None:
    """A function that waits without stalling this thread's other greenlets, if it has a hub."""
    modules = sys.modules
    if (get_hub := getattr(modules.get("gevent.hub"), "_get_hub", None)) and (
        hub := get_hub()
    ) is not None:
        hub_greenlet, library = hub, _gevent
    elif hub := getattr(getattr(modules.get("eventlet.hubs"), "_threadlocal", None), "hub", None):
        hub_greenlet, library = hub.greenlet, _eventlet
    else:
        return None
    # A callback of the hub has nothing to switch to.
    if modules["greenlet"].getcurrent() is hub_greenlet:
        return None
    if (waits := _waits.get(hub)) is None:
        waits = _waits[hub] = _HubWaits(library())
    return waits.finish


def unpatched_thread_module() -> Any:
    """Something with the real functions of `_thread`, if threads are greenlets. Otherwise `None`."""
    monkey, patcher = map(sys.modules.get, ["gevent.monkey", "eventlet.patcher"])
    if monkey and monkey.is_module_patched("threading"):
        names = ["allocate_lock", "start_new_thread"]
        return type("_thread", (), dict(zip(names, monkey.get_original("_thread", names))))
    if patcher and patcher.is_monkey_patched("thread"):
        return patcher.original("_thread")
    return None


def _after_fork() -> None:
    """Drops the parent's wake lists, and wakes the inherited waits so that they notice the fork."""
    for waits in list(_waits.values()):
        waits.wake_all()
    _waits.clear()


os.register_at_fork(after_in_child=_after_fork)
