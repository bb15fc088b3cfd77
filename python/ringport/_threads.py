"""The package's own Python threads."""

import _thread
import asyncio
import contextlib
import os
import threading
from collections.abc import Callable
from typing import Any

from . import _native
from ._green import unpatched_thread_module

# Seconds for an event loop to wind up, once its server has stopped.
_LOOP_STOP_TIMEOUT = 1.0


def without_signals() -> contextlib.AbstractContextManager[None]:
    """For the sleep of one of these threads, which must not take a signal that the program awaits."""
    return contextlib.nullcontext() if unpatched_thread_module() else _native.BlockedSignals()


def new_event_loop() -> asyncio.AbstractEventLoop:
    """A loop for one of these threads. It sleeps `without_signals`, if it is asyncio's own."""
    loop = asyncio.new_event_loop()
    selector: Any = getattr(loop, "_selector", None)
    if selector is not None and not unpatched_thread_module():
        select, blocked = selector.select, _native.BlockedSignals()

        def select_without_signals(timeout: float | None = None) -> Any:
            if timeout == 0:
                return select(0)
            with blocked:
                return select(timeout)

        selector.select = select_without_signals
    return loop


class LoopThread:
    """An event loop that starts when an async service is first called.

    It has a real thread even where threads are greenlets, since nothing would switch to a greenlet
    that one of the server's threads had made.
    """

    def __init__(self) -> None:
        self._lock = _new_lock()
        self._started: tuple[asyncio.AbstractEventLoop, Callable[[float], object]] | None = None
        self._stopped = asyncio.Event()
        self._pid = os.getpid()

    def get(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if self._started is None:
                made: list[asyncio.AbstractEventLoop | Exception] = []
                (making := _new_lock()).acquire()
                join = _start(lambda: self._run(made, making))
                making.acquire()
                if isinstance(loop := made.pop(), Exception):
                    raise loop
                self._started = loop, join
            return self._started[0]

    def _run(self, made: list[asyncio.AbstractEventLoop | Exception], making: Any) -> None:
        try:
            made.append(loop := new_event_loop())
        except Exception as error:  # noqa: BLE001 - `get` raises it
            made.append(error)
            return
        finally:
            making.release()
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(self._stopped.wait())

    def stop(self) -> None:
        # In a forked child the loop is the parent's.
        if self._started is None or self._pid != os.getpid():
            return
        loop, join = self._started
        with contextlib.suppress(RuntimeError):  # Another thread has stopped it already.
            loop.call_soon_threadsafe(self._stopped.set)
        if asyncio._get_running_loop() is not loop:
            join(_LOOP_STOP_TIMEOUT)


def _new_lock() -> Any:
    return (unpatched_thread_module() or _thread).allocate_lock()


def _start(work: Callable[[], None]) -> Callable[[float], object]:
    """Starts a real thread, and returns how to wait some seconds for its end."""
    if (real := unpatched_thread_module()) is None:
        thread = threading.Thread(target=work, name="ringport", daemon=True)
        thread.start()
        return thread.join

    def run() -> None:
        try:
            work()
        finally:
            running.release()

    (running := real.allocate_lock()).acquire()
    real.start_new_thread(run, ())
    return lambda seconds: running.acquire(timeout=seconds) and running.release()
