"""Waiting on behalf of blocking code that is doing something else."""

import asyncio
import os
import threading
from collections.abc import Callable
from typing import Any

from .. import _native
from .._loop import finish
from .._threads import LoopThread
from ._status import log

# Seconds for which the thread stays after its last wait.
_LINGER = 1.0


class Background:
    """A thread that finishes operations and then runs callbacks. It exists only while it has some."""

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self._thread = LoopThread()
        self._waits = 0
        self._tasks: set[asyncio.Task[None]] = set()
        self._stop_timer: asyncio.TimerHandle | None = None

    def after(self, operation: _native.Operation[Any], callback: Callable[[], object]) -> None:
        if self._pid != os.getpid():
            self._reset()
        with self._lock:
            loop = self._thread.get()
            self._waits += 1
            loop.call_soon_threadsafe(self._start, operation, callback)

    def _start(self, operation: _native.Operation[Any], callback: Callable[[], object]) -> None:
        task = asyncio.create_task(self._wait(operation, callback))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _wait(
        self, operation: _native.Operation[Any], callback: Callable[[], object]
    ) -> None:
        try:
            await finish(operation)
            run_callback(callback)
        finally:
            with self._lock:
                self._waits -= 1
            if self._stop_timer is not None:
                self._stop_timer.cancel()
            self._stop_timer = asyncio.get_running_loop().call_later(_LINGER, self._stop_if_idle)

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
