"""The server, for programs without an event loop."""

from collections.abc import Mapping
from typing import Unpack

from . import _native
from ._base_client import Closing
from ._base_server import BaseServer
from ._errors import TimedOutError
from ._intercept import Interceptor
from ._options import ServerOptions
from ._services import Dispatcher, Handler
from ._threads import LoopThread


class Server(BaseServer, Closing):
    """A server that is listening, on threads of its own. A `with` block closes it."""

    def __init__(self, native: _native.Server, loop: LoopThread) -> None:
        super().__init__(native)
        self._loop = loop

    def wait(self, timeout: float | None = None) -> bool:
        """Blocks until the server has been shut down. Returns `False` if `timeout` comes first."""
        try:
            if native := self._running_native:
                native.wait().wait(timeout)
        except TimedOutError:
            return False
        self._mark_stopped()
        return True

    def close(self) -> None:
        """Shuts down by force, and gives the cancelled services three seconds to return."""
        if native := self._running_native:
            native.close().wait()
        self._mark_stopped()

    def _mark_stopped(self) -> None:
        super()._mark_stopped()
        self._loop.stop()


def listen(
    address: str,
    services: Mapping[str, Handler],
    *,
    intercept: Interceptor | None = None,
    **options: Unpack[ServerOptions],
) -> Server:
    """Offers `services` on every entry of `address`, and returns at once.

    A service is a function of a `Request`. It returns a buffer, a `Reply`, a dict of NumPy arrays
    or `None`; or it yields the records of a stream. An exception becomes the caller's error. Plain
    functions run on the server's threads and may block, and async ones on one event loop in a
    thread of its own. No request sees the context variables that another has set.

    `intercept` is given each request first, and returns a context manager that lasts as long as the
    service's work. It can refuse the request by raising, and sees any exception of the service's.
    """
    loop = LoopThread()
    return Server(Dispatcher(loop.get, intercept).listen(address, services, options), loop)
