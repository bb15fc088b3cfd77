"""Functions in this process, as transformers in another's graph."""

import asyncio
import atexit
import contextlib
import inspect
import logging
import os
import threading
from collections.abc import Mapping
from typing import Unpack

from .._base_client import Closing
from .._errors import InvalidError
from .._options import ClientOptions, seconds
from .._threads import new_event_loop
from ._assignment import Function
from ._runner import JobRunner, Registration

# Seconds that cancelled functions have to return, as a server's services do.
_CLOSE_TIMEOUT = 3.0

# A worker that is not here has stopped, or belongs to the parent of this process.
_running: set["Worker"] = set()


def register(
    address: str,
    functions: Mapping[tuple[str, str], Function],
    *,
    jobs: int = 1,
    **options: Unpack[ClientOptions],
) -> "Worker":
    """Offers each function to the graph at `address` under its name and version, and returns.

    A function gets the pins as keyword arguments and returns the result. Each runs up to `jobs`
    jobs at once, a plain one on threads and an async one as tasks. It takes an admin.
    """
    if jobs < 1 or not functions:
        raise InvalidError("a worker needs a function, and `jobs` of 1 or more")
    registrations = [
        Registration(address, options, *_checked(*entry)) for entry in functions.items()
    ]
    runners: list[JobRunner] = []
    with contextlib.ExitStack() as undo:
        for registration in registrations * jobs:
            runners.append(JobRunner(registration, reports_outages=not runners))
            undo.callback(runners[-1].close)
        undo.pop_all()
    return Worker(runners)


def _checked(key: object, function: Function) -> tuple[str, str, Function]:
    yields = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    if yields or not callable(function):
        raise TypeError(f"a transformer is a plain or async function, not {function!r}")
    match key:
        case (str(name), str(version)):
            return name, version, function
    raise TypeError(f"a function's key is its name and version, such as ('f', '1'), not {key!r}")


class Worker(Closing):
    """Runs jobs on threads of its own, and registers again whenever it loses its server.

    It keeps running until it is stopped. A `with` block closes it.
    """

    def __init__(self, runners: list[JobRunner]) -> None:
        self._runners = runners
        self._loop = new_event_loop()
        self._stopped = threading.Event()
        tasks = [runner.start(self._loop) for runner in runners]
        _running.add(self)
        threading.Thread(target=self._run, args=[tasks], name="ringport", daemon=True).start()

    def start_shutdown(self, *, force: bool = False) -> None:
        """Takes no more jobs, and returns at once.

        Jobs that are running finish, or with `force` are cancelled and go to another worker. This
        may be called from any thread, a function or a signal handler.
        """

        def stop() -> None:
            for runner in self._runners:
                runner.stop(force=force)

        if self in _running:
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(stop)

    def wait(self, timeout: float | None = None) -> bool:
        """Blocks until the worker has been shut down. Returns `False` if `timeout` comes first."""
        return self not in _running or self._stopped.wait(seconds(timeout))

    def close(self) -> None:
        """Shuts down by force, and gives the cancelled functions three seconds to return."""
        self.start_shutdown(force=True)
        if not self.wait(_CLOSE_TIMEOUT):
            _running.discard(self)
            self._stopped.set()
            logging.getLogger("ringport").warning(
                "the worker stops although some functions have not returned"
            )

    def _run(self, tasks: list[asyncio.Task[None]]) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as loop_runner:
                loop_runner.run(asyncio.wait(tasks))
            for runner in self._runners:
                runner.close()
                runner.join()
        finally:
            self._stopped.set()
            _running.discard(self)


@atexit.register
def _before_exit() -> None:
    for worker in list(_running):
        worker.start_shutdown(force=True)
    for worker in list(_running):
        worker.close()


os.register_at_fork(after_in_child=_running.clear)
