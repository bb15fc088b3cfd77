"""A runner of one job at a time: a session, its registration, and a thread for the function.

A runner is a task on its worker's event loop, so it can learn of a cancel while the function runs.
"""

import asyncio
import contextlib
import contextvars
import dataclasses
import functools
import inspect
import logging
import queue
import threading
from collections.abc import Callable
from typing import Any

from .. import _native
from .._errors import CancelledError, Code, Error, SessionError
from .._loop import finish
from .._options import ClientOptions
from .._threads import without_signals
from ._assignment import Assignment, Function, Outcome

# Seconds before a try to register again. They double, from the first to the last.
_FIRST_PAUSE, _LAST_PAUSE = 0.05, 2.0

_log = logging.getLogger("ringport")


@dataclasses.dataclass(frozen=True)
class Registration:
    """A function, the name and version that it is registered under, and the graph's address."""

    address: str
    options: ClientOptions
    name: str
    version: str
    function: Function


class JobRunner:
    def __init__(self, registration: Registration, *, reports_outages: bool) -> None:
        self._registration = registration
        self._reports_outages = reports_outages
        self._session = _native.connect(registration.address, registration.options).wait()
        self._native = (
            _native.Graph(self._session).register(registration.name, registration.version).wait()
        )
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        # Not an executor's thread, for which the interpreter would wait at exit.
        self._thread = threading.Thread(
            target=self._make_calls, name=registration.name, daemon=True
        )
        self._is_busy = self._is_stopping = False

    def start(self, loop: asyncio.AbstractEventLoop) -> asyncio.Task[None]:
        self._thread.start()
        self._task = loop.create_task(self._serve())
        return self._task

    def stop(self, *, force: bool) -> None:
        self._is_stopping = True
        if force or not self._is_busy:
            self._task.cancel()

    def close(self) -> None:
        self._session.close()
        self._calls.put(None)

    def join(self) -> None:
        self._thread.join()

    def _make_calls(self) -> None:
        while call := self._next_call():
            call()
            del call

    def _next_call(self) -> Callable[[], None] | None:
        with without_signals():
            return self._calls.get()

    async def _serve(self) -> None:
        try:
            while not self._is_stopping:
                try:
                    await self._take_job()
                except Error as error:
                    if (
                        isinstance(error, SessionError | CancelledError)
                        or error.code is Code.UNKNOWN
                    ):
                        await self._register_again(error)
                    else:
                        _log.warning(
                            "the worker %r gave a job back: %s", self._registration.name, error
                        )
        finally:
            self.close()

    async def _take_job(self) -> None:
        if (found := await finish(self._native.next_job())) is None:
            raise SessionError("the server is shutting down")
        self._is_busy, job = True, found[0]
        try:
            if (outcome := await self._run_job(Assignment(*found))) is None:
                with contextlib.suppress(Error):  # The server may have let go of the job.
                    await finish(job.fail(Code.CANCELLED, b"the job was cancelled"))
            elif isinstance(outcome, tuple):
                await finish(job.fail(*outcome))
            else:
                await finish(job.finish(outcome))
        finally:
            self._is_busy = False

    async def _run_job(self, assignment: Assignment) -> Outcome | None:
        """Calls the function and always waits for it to return. A cancelled job gives `None`."""
        running = self._call(assignment)
        watcher = asyncio.create_task(self._cancelled())
        both: list[asyncio.Future[Any]] = [running, watcher]
        try:
            await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
        finally:
            watcher.cancel()
            if not running.done():
                assignment._cancelled.set()
                if isinstance(running, asyncio.Task):
                    running.cancel()
        await asyncio.wait(both)
        return None if assignment.is_cancelled else running.result()

    async def _cancelled(self) -> None:
        await finish(self._native.cancelled())

    def _call(self, assignment: Assignment) -> asyncio.Future[Outcome]:
        function, loop = self._registration.function, asyncio.get_running_loop()
        if inspect.iscoroutinefunction(function):
            return asyncio.create_task(assignment._run_async(function))
        running: asyncio.Future[Outcome] = loop.create_future()

        def call() -> None:
            outcome = assignment._run(function)
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(running.set_result, outcome)

        self._calls.put(functools.partial(contextvars.copy_context().run, call))
        return running

    async def _register_again(self, cause: Error) -> None:
        self._session.close()
        registration, pause, reported = self._registration, _FIRST_PAUSE, None
        while not self._is_stopping:
            if self._reports_outages and type(cause) is not reported:
                _log.warning("the worker is not registered, and keeps trying: %s", cause)
                reported = type(cause)
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LAST_PAUSE)
            try:
                self._session = await finish(
                    _native.connect(registration.address, registration.options)
                )
                graph = _native.Graph(self._session)
                self._native = await finish(graph.register(registration.name, registration.version))
                return
            except Error as error:
                self._session.close()
                cause = error
