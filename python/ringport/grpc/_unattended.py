"""Receiving the responses of calls for which nobody is waiting."""

import threading
import weakref
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

# Seconds between two sweeps. A call is left alone for one such time at least.
_PERIOD = 0.01

_CallLater: TypeAlias = Callable[[float, Callable[[], None]], object]


class _Call(Protocol):
    def keep_receiving(self) -> None: ...


class Unattended:
    """Has each call that lasts a while receive its response in the background.

    A link is read only while somebody waits on it, so a response that does not fit there would miss
    its deadline or hold up the server. Most calls end too soon to be worth a background wait.
    """

    def __init__(self) -> None:
        self._reset(None)

    def _reset(self, owner: Any) -> None:
        self._owner = owner
        self._lock = threading.Lock()
        self._young: list[weakref.ref[_Call]] = []
        self._old: list[weakref.ref[_Call]] = []
        self._is_sweep_due = False

    def add(self, call: _Call, owner: Any, call_later: _CallLater) -> None:
        """`owner` is the process or the loop whose timer `call_later` sets."""
        if owner != self._owner:
            self._reset(owner)
        reference = weakref.ref(call)
        with self._lock:
            self._young.append(reference)
            was_due, self._is_sweep_due = self._is_sweep_due, True
        if not was_due:
            self._schedule(call_later)

    def _schedule(self, call_later: _CallLater) -> None:
        try:
            call_later(_PERIOD, lambda: self._sweep(call_later))
        except RuntimeError:  # No thread can be started, as during the interpreter's exit.
            self._reset(None)

    def _sweep(self, call_later: _CallLater) -> None:
        with self._lock:
            lasting, self._old, self._young = self._old, self._young, []
            self._is_sweep_due = has_more = bool(self._old)
        if has_more:
            self._schedule(call_later)
        for reference in lasting:
            if (call := reference()) is not None:
                call.keep_receiving()
