"""One job of a worker: calling the function, and making a report of how that went."""

import contextvars
import os
import threading
import traceback
from collections.abc import Callable
from typing import Any, TypeAlias

from .. import _native
from .._errors import Code, Error, InvalidError, describe
from .._options import seconds
from .._services import exit_child
from ._values import decoded, encoded

Function: TypeAlias = Callable[..., object]
Pins: TypeAlias = list[tuple[str, _native.Value]]
# A result, or an error's code and message.
Outcome: TypeAlias = _native.Value | tuple[int, bytes]

# Characters in a failure's message. The log has the rest.
_MAX_MESSAGE = 1000

_current: contextvars.ContextVar["Assignment"] = contextvars.ContextVar("assignment")


def current_assignment() -> "Assignment":
    """The job for which a worker has called the function that is running."""
    try:
        return _current.get()
    except LookupError:
        raise InvalidError("no worker has called this thread's or task's function") from None


class Assignment:
    """One job. It is *cancelled* when nobody needs it any more, or its result cannot get back."""

    def __init__(self, native: _native.Assignment, pins: Pins) -> None:
        self._native = native
        self._pins = pins
        self._cancelled = threading.Event()
        self._pid = os.getpid()

    @property
    def is_cancelled(self) -> bool:
        """Whether it is cancelled. What the function then returns or raises counts for nothing."""
        return self._cancelled.is_set()

    def wait_cancelled(self, timeout: float | None = None) -> bool:
        """Blocks until it is cancelled, and returns `False` if `timeout` comes first."""
        return self._cancelled.wait(seconds(timeout))

    def log(self, line: object) -> None:
        """Adds a line to the job's log."""
        self._native.log(str(line).encode(errors="backslashreplace"))

    def _run(self, function: Function) -> Outcome:
        try:
            return self._result(function(**self._begin()))
        except BaseException as error:  # noqa: BLE001 - every job must be answered
            return self._failure(error)

    async def _run_async(self, function: Callable[..., Any]) -> Outcome:
        try:
            return self._result(await function(**self._begin()))
        except BaseException as error:  # noqa: BLE001 - every job must be answered
            return self._failure(error)

    def _begin(self) -> dict[str, object]:
        _current.set(self)
        pins, self._pins = self._pins, []
        return {pin: decoded(value) for pin, value in pins}

    def _result(self, result: object) -> Outcome:
        if os.getpid() != self._pid:
            exit_child(None)
        return encoded(result)

    def _failure(self, error: BaseException) -> Outcome:
        if os.getpid() != self._pid:
            exit_child(error)
        user_frames = error.__traceback__ and error.__traceback__.tb_next
        self.log("".join(traceback.format_exception(type(error), error, user_frames)).rstrip("\n"))
        # The graph caches no failure whose code says that the next try may go better.
        code = Code.SYSTEM if isinstance(error, MemoryError) else Code.FAILED
        if isinstance(error, Error):
            is_loss = error.code is Code.SESSION_CLOSED
            code = Code.CONNECTION_LOST if is_loss else error.code
        return code, describe(error)[:_MAX_MESSAGE].encode(errors="backslashreplace")
