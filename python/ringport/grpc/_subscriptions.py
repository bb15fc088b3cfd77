"""Telling a blocking channel's subscribers how it is connected."""

import functools
import threading
from collections.abc import Callable
from typing import TypeAlias

import grpc

from ._background import run_callback
from ._connection import POLL_WHILE_DOWN, POLL_WHILE_READY, Connection

_Callback: TypeAlias = Callable[[grpc.ChannelConnectivity], None]


class Subscriptions:
    """While there are any, a thread looks at the state now and then, as in grpcio."""

    def __init__(self, connection: Connection[grpc.Channel]) -> None:
        self._connection = connection
        self._changed = threading.Condition()
        # Each callback, and the state that it was told last.
        self._told: dict[_Callback, grpc.ChannelConnectivity | None] = {}
        self._thread: threading.Thread | None = None
        self._real: grpc.Channel | None = None
        self._real_state = grpc.ChannelConnectivity.CONNECTING

    def add(self, callback: _Callback) -> None:
        with self._changed:
            self._told[callback] = None
            self._changed.notify()
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._run, name="ringport", daemon=True)
                self._thread.start()

    def remove(self, callback: _Callback) -> None:
        with self._changed:
            self._told.pop(callback, None)
            self._changed.notify()

    def _run(self) -> None:
        while True:
            state = self._connection.state(self._follow_real)
            with self._changed:
                if not self._told or state is grpc.ChannelConnectivity.SHUTDOWN:
                    self._stop()
                    return
                due = [callback for callback, told in self._told.items() if told is not state]
                self._told.update(dict.fromkeys(due, state))
                if not due:
                    is_ready = state is grpc.ChannelConnectivity.READY
                    self._changed.wait(POLL_WHILE_READY if is_ready else POLL_WHILE_DOWN)
            for callback in due:
                run_callback(functools.partial(callback, state))

    def _follow_real(self, real: grpc.Channel) -> grpc.ChannelConnectivity:
        if self._real is None:
            self._real = real
            real.subscribe(self._note_real, try_to_connect=True)
        return self._real_state

    def _note_real(self, state: grpc.ChannelConnectivity) -> None:
        self._real_state = state

    def _stop(self) -> None:
        if self._real is not None:
            self._real.unsubscribe(self._note_real)
        self._thread, self._real = None, None
        self._real_state = grpc.ChannelConnectivity.CONNECTING
