"""The server, for programs that have an event loop."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Mapping
from types import TracebackType
from typing import Self, Unpack

from . import _native
from ._base_server import BaseServer
from ._errors import TimedOutError
from ._intercept import Interceptor
from ._loop import finish
from ._opening import Opening
from ._options import ServerOptions
from ._services import Dispatcher, Handler


class Server(BaseServer):
    """A server whose async services run on the loop that started it.

    `async with` closes it, and so does the end of `asyncio.run`.
    """

    def __init__(self, native: _native.Server) -> None:
        super().__init__(native)
        self._loop_end_hook = self._stop_at_loop_end()

    async def wait(self, timeout: float | None = None) -> bool:
        """Waits until the server has been shut down. Returns `False` if `timeout` comes first."""
        try:
            if native := self._running_native:
                await finish(native.wait(), timeout)
        except TimedOutError:
            return False
        await self._remove_loop_end_hook()
        return True

    async def close(self) -> None:
        """Shuts down by force, and gives the cancelled services three seconds to return."""
        await self._stop()
        await self._remove_loop_end_hook()

    async def _stop(self) -> None:
        if native := self._running_native:
            await finish(native.close())

    async def _stop_at_loop_end(self) -> AsyncGenerator[None, None]:
        """Stops the server when the loop ends. Once started, it waits at its `yield`.

        A loop has no hook for its end, except that it closes the async generators that are open.
        """
        try:
            yield
        finally:
            await self._stop()
            self._mark_stopped()

    async def _hook_loop_end(self) -> None:
        await anext(self._loop_end_hook)

    async def _remove_loop_end_hook(self) -> None:
        self._mark_stopped()
        with contextlib.suppress(RuntimeError):  # The loop is closing the generator already.
            await self._loop_end_hook.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        await self.close()


def listen(
    address: str,
    services: Mapping[str, Handler],
    *,
    intercept: Interceptor | None = None,
    **options: Unpack[ServerOptions],
) -> Opening[Server]:
    """Like `ringport.listen`, with async services on this loop. Use `await` or `async with`."""

    async def opened() -> Server:
        loop = asyncio.get_running_loop()
        server = Server(Dispatcher(lambda: loop, intercept).listen(address, services, options))
        await server._hook_loop_end()
        return server

    return Opening(opened())
