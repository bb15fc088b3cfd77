"""Running blocking methods within the limit of the server's thread pool."""

import collections
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

from ._status import log

P = ParamSpec("P")
T = TypeVar("T")


class Workers(Executor):
    """Runs a method on the thread that has its request, while fewer than `max_workers` are running.

    The way to a pool's thread and back costs several times a whole call. It is taken all the same
    where a servicer may rely on which thread it has: see `_limit_of`. Any real gRPC server submits
    its calls here too, so that the limit holds for both together.
    """

    def __init__(self, pool: Executor) -> None:
        self._pool = pool
        self.limit = _limit_of(pool)
        self._free = self.limit
        self._lock = threading.Lock()
        # The sessions' limits on requests bound these.
        self._waiting: collections.deque[Callable[[], object]] = collections.deque()

    def run(self, job: Callable[[], object]) -> None:
        """Runs `job` here, or has it run later."""
        if not self.limit:
            self._pool.submit(job)
        elif self._take_place(job):
            self._run_in_place(job)

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        if not self.limit:
            return self._pool.submit(fn, *args, **kwargs)
        future: Future[T] = Future()

        def job() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except BaseException as error:  # noqa: BLE001 - as any executor does
                future.set_exception(error)

        if self._take_place(job):
            self._pool.submit(self._run_in_place, job)
        return future

    def _take_place(self, job: Callable[[], object]) -> bool:
        with self._lock:
            if self._free:
                self._free -= 1
                return True
            self._waiting.append(job)
            return False

    def _run_in_place(self, job: Callable[[], object]) -> None:
        while True:
            try:
                job()
            except BaseException:
                log.exception("a call could not be answered")
            with self._lock:
                if not self._waiting:
                    self._free += 1
                    return
                job = self._waiting.popleft()
            try:
                self._pool.submit(self._run_in_place, job)
                return
            except RuntimeError:
                continue  # The pool has been shut down, and the call must still be answered.


def _limit_of(pool: Any) -> int:
    """The pool's size, or 0 if it has one thread, prepares its threads or is of the user's own class."""
    if type(pool) is not ThreadPoolExecutor:
        return 0
    private: Any = pool
    if hasattr(private, "_create_worker_context"):  # From Python 3.14.
        initializer = private._create_worker_context().initializer
    else:
        initializer = private._initializer
    return int(private._max_workers) if initializer is None and private._max_workers > 1 else 0
