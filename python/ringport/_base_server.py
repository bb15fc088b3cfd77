"""What the blocking server and the asyncio server have in common, with their exit and fork hooks."""

import atexit
import os
import threading
from typing import Any

from . import _native
from ._files import flush_all

# The only reference to each native server, which holds services that the garbage collector cannot
# see. A server that is not here has stopped, or belongs to the parent of this process.
_running: dict["BaseServer", _native.Server] = {}


class BaseServer:
    """A server keeps running until it is stopped, whether or not the program still refers to it."""

    def __init__(self, native: _native.Server) -> None:
        self._address = native.address()
        _running[self] = native

    @property
    def address(self) -> str:
        """The address to give to clients, with the real port in place of each 0."""
        return self._address

    def start_shutdown(self, *, force: bool = False) -> None:
        """Gives up the address, refuses new requests, and returns at once.

        Requests that are running finish, or with `force` are cancelled. This may be called from
        any thread, a service or a signal handler.
        """
        if native := self._running_native:
            native.start_shutdown(force)

    @property
    def _running_native(self) -> _native.Server | None:
        """The native server, unless it has stopped or belongs to the parent of this process."""
        return _running.get(self)

    def _mark_stopped(self) -> None:
        _running.pop(self, None)

    def __repr__(self) -> str:
        return f"<ringport server on {self.address!r}>"


@atexit.register
def _before_exit() -> None:
    try:
        flush_all()
        for server in list(_running):
            server.start_shutdown(force=True)
        for server, native in list(_running.items()):
            native.close().wait()
            server._mark_stopped()
    finally:
        _native.before_exit()


def _after_fork() -> None:
    _native.after_fork()
    _running.clear()
    # After a fork in a service, older Pythons make its foreign thread the main one and then fail to
    # shut it down, so that a `multiprocessing` child always exits with 1 (python/cpython#102512).
    private: Any = threading
    if isinstance(threading.main_thread(), private._DummyThread):
        private._main_thread = private._MainThread()


os.register_at_fork(after_in_child=_after_fork)
