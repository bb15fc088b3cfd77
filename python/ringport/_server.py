"""The server, for programs without an event loop."""

import atexit
import os
import threading
from collections.abc import Mapping
from typing import Any, Unpack

from . import _native
from ._errors import TimedOutError
from ._files import flush_all
from ._options import ServerOptions
from ._services import Dispatcher, Handler
from ._session import Closing
from ._threads import LoopThread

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
        if native := self._handle:
            native.start_shutdown(force)

    @property
    def _handle(self) -> _native.Server | None:
        return _running.get(self)

    def _let_go(self) -> None:
        _running.pop(self, None)

    def __repr__(self) -> str:
        return f"<ringport server on {self.address!r}>"


class Server(BaseServer, Closing):
    """A server that is listening, on threads of its own. A `with` block closes it."""

    def __init__(self, native: _native.Server, loop: LoopThread) -> None:
        super().__init__(native)
        self._loop = loop

    def wait(self, timeout: float | None = None) -> bool:
        """Blocks until the server has been shut down. Returns `False` if `timeout` comes first."""
        try:
            if native := self._handle:
                native.wait().wait(timeout)
        except TimedOutError:
            return False
        self._let_go()
        return True

    def close(self) -> None:
        """Shuts down by force, and gives the cancelled services three seconds to return."""
        if native := self._handle:
            native.close().wait()
        self._let_go()

    def _let_go(self) -> None:
        super()._let_go()
        self._loop.stop()


def listen(
    address: str, services: Mapping[str, Handler], **options: Unpack[ServerOptions]
) -> Server:
    """Offers `services` on every entry of `address`, and returns at once.

    A service is a function of a `Request`. It returns a buffer, a `Reply`, a dict of NumPy arrays
    or `None`; or it yields the records of a stream. An exception becomes the caller's error. Plain
    functions run on the server's threads and may block, and async ones on one event loop in a
    thread of its own. No request sees the context variables that another has set.
    """
    loop = LoopThread()
    return Server(Dispatcher(loop.get).listen(address, services, options), loop)


@atexit.register
def _before_exit() -> None:
    try:
        flush_all()
        for server in list(_running):
            server.start_shutdown(force=True)
        for server, native in list(_running.items()):
            native.close().wait()
            server._let_go()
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
