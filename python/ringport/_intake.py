"""Starting the requests of async services, on their event loop."""

import asyncio
from collections.abc import Callable

from . import _native
from ._errors import Code
from ._loop import is_idle


class IntakeReader:
    """Starts a task for each request. Only its loop refers to it, so they end together.

    `supervise` is given each task and its exchange once the task has taken its first step.
    """

    def __init__(
        self,
        intake: _native.Intake,
        start_task: Callable[[int, _native.Exchange], asyncio.Task[None]],
        supervise: Callable[[asyncio.Task[None], _native.Exchange], None],
    ) -> None:
        self._intake = intake
        self._start_task = start_task
        self._supervise = supervise
        self._wake_list = _native.WakeList()
        self._started: list[tuple[asyncio.Task[None], _native.Exchange]] = []

    def start(self) -> None:
        asyncio.get_running_loop().add_reader(self._wake_list.fileno(), self._wake)
        self._take()

    def _wake(self) -> None:
        if self._wake_list.take():
            self._take()

    def _take(self) -> None:
        loop, is_due = asyncio.get_running_loop(), True
        try:
            is_due = self._start_tasks(loop)
        finally:
            # Callbacks run in order, so this comes after each task's first step.
            if is_due:
                loop.call_soon(self._take)

    def _start_tasks(self, loop: asyncio.AbstractEventLoop) -> bool:
        """Returns whether to look again on the loop's next turn."""
        started = self._started
        while started:
            self._supervise(*started.pop())
        if self._intake.is_closed():
            loop.remove_reader(self._wake_list.fileno())
            return False
        requests = self._intake.take(self._wake_list, is_idle(loop))
        for service, exchange in requests or ():
            try:
                started.append((self._start_task(service, exchange), exchange))
            except Exception as error:  # noqa: BLE001 - the other requests must still start
                exchange.fail(Code.FAILED, b"the server cannot make a task for the request")
                loop.call_exception_handler({"message": "cannot make a task", "exception": error})
        return requests is not None
