"""Waiting on behalf of blocking code that is doing something else."""

import asyncio
import functools
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeAlias

from .. import _native
from .._loop import finish
from .._threads import LoopThread
from ._status import log

# Seconds for which the thread stays after its last wait.
_LINGER = 1.0

_Wait: TypeAlias = Callable[[], Coroutine[Any, Any, Any]]


class Background:
    """A thread that finishes operations and then runs callbacks. It exists only while it has some."""

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self._thread = LoopThread()
        self._waits = 0
        self._tasks: set[asyncio.Task[Any]] = set()
        self._stop_timer: asyncio.TimerHandle | None = None

    def after(self, operation: _native.Operation[Any], callback: Callable[[], object]) -> None:
        self._submit(functools.partial(finish, operation), callback)

    def call_later(self, seconds: float, callback: Callable[[], object]) -> None:
        self._submit(functools.partial(asyncio.sleep, seconds), callback)

    def _submit(self, wait: _Wait, callback: Callable[[], object]) -> None:
        if self._pid != os.getpid():
            self._reset()
        with self._lock:
            loop = self._thread.get()
            self._waits += 1
            loop.call_soon_threadsafe(self._start, wait, callback)

    def _start(self, wait: _Wait, callback: Callable[[], object]) -> None:
        task = asyncio.create_task(wait())
        self._tasks.add(task)
        task.add_done_callback(functools.partial(self._end, callback))

    def _end(self, callback: Callable[[], object], task: asyncio.Task[Any]) -> None:
        loop = task.get_loop()
        self._tasks.discard(task)
        # A callback is blocking code: `asyncio.run` and Django's ORM refuse to run inside a loop.
        asyncio._set_running_loop(None)
        try:
            task.result()
            run_callback(callback)
        except SystemExit:
            pass  # It would end the thread, which other calls need.
        finally:
            asyncio._set_running_loop(loop)
            with self._lock:
                self._waits -= 1
            if self._stop_timer is not None:
                self._stop_timer.cancel()
            self._stop_timer = loop.call_later(_LINGER, self._stop_if_idle)

    def _stop_if_idle(self) -> None:
        with self._lock:
            if self._waits == 0:
                self._thread.stop()
                self._thread, self._stop_timer = LoopThread(), None


def run_callback(callback: Callable[[], object]) -> None:
    try:
        callback()
    except Exception:
        log.exception("a callback raised")
