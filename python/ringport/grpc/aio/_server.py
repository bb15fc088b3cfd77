"""The asyncio server."""

import asyncio
import contextvars
import functools
import inspect
import weakref
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, Unpack

import grpc
from grpc import aio

from ... import _aio_server, _native
from ..._loop import finish
from ..._options import ServerOptions
from ..._request import Request
from ..._services import Dispatcher
from .. import _servicer as _blocking_servicer
from .._base_server import SERVICE, BaseServer, refuse_as_stopped
from .._options import ChannelArguments, Options
from .._server_call import ServerCall, behavior_of
from .._status import Refusal
from . import _servicer
from ._call import spawn


def server(  # type: ignore[misc] # `compression` is gRPC's, and hides that of `settings`.
    migration_thread_pool: Executor | None = None,
    handlers: Iterable[grpc.GenericRpcHandler] | None = None,
    interceptors: Sequence[aio.ServerInterceptor] | None = None,
    options: ChannelArguments = None,
    maximum_concurrent_rpcs: int | None = None,
    compression: grpc.Compression | None = None,
    **settings: Unpack[ServerOptions],
) -> "Server":
    """Stands in for `grpc.aio.server`. `settings` are those of `ringport.listen`."""
    parsed, pool, chain = Options.parse(options), migration_thread_pool, tuple(interceptors or ())
    for interceptor in chain:
        if not isinstance(interceptor, aio.ServerInterceptor):
            raise ValueError(f"{interceptor!r} is no grpc.aio.ServerInterceptor")  # noqa: TRY004

    def make_real() -> aio.Server:
        return aio.server(pool, None, chain, parsed.given, maximum_concurrent_rpcs, compression)

    return Server(pool, chain, handlers, parsed, maximum_concurrent_rpcs, settings, make_real)


class Server(BaseServer, aio.Server):
    """A `grpc.aio.Server` that takes calls over ringport, and by real gRPC on any port of that kind.

    Its async methods run on the loop that starts it.
    """

    _servers: list[_aio_server.Server]

    def __init__(
        self, pool: Executor | None, interceptors: Sequence[aio.ServerInterceptor], *arguments: Any
    ) -> None:
        super().__init__(*arguments)
        self._pool = pool
        self._loop: asyncio.AbstractEventLoop | None = None
        self._terminated = asyncio.Event()
        self._has_interceptors = bool(interceptors)
        self._intercepted_find: Any = functools.partial(_call_async, self._find_handler)
        for interceptor in reversed(interceptors):
            inner = self._intercepted_find
            self._intercepted_find = functools.partial(interceptor.intercept_service, inner)

    async def start(self) -> None:
        if self._gate.is_set():
            if self._is_started and not self._terminated.is_set():
                return
            raise aio.UsageError("Server not in ready state")
        if self._real is not None:
            await self._real.start()
        self._loop, self._is_started = asyncio.get_running_loop(), True
        for running in self._servers:
            await running._hook_loop_end()
        self._gate.set()

    async def stop(self, grace: float | None) -> None:
        self._loop = self._loop or asyncio.get_running_loop()
        self._gate.set()
        for running in self._servers:
            running.start_shutdown()
        # The stop goes on if its caller is cancelled, as is a method that stops its own server.
        await asyncio.shield(spawn(asyncio.get_running_loop(), self._finish_stopping(grace)))

    async def wait_for_termination(self, timeout: float | None = None) -> bool:
        """As in grpcio, returns `True` if `timeout` came first."""
        try:
            async with asyncio.timeout(timeout):
                await self._terminated.wait()
        except TimeoutError:
            return True
        return False

    async def _finish_stopping(self, grace: float | None) -> None:
        real = [] if self._real is None else [self._real.stop(grace)]
        await asyncio.gather(self._stop_own(grace), *real)
        self._terminated.set()

    async def _stop_own(self, grace: float | None) -> None:
        if grace is not None:
            await asyncio.gather(*(running.wait(max(grace, 0)) for running in self._servers))
        self._cancel_all_calls()
        for running in self._servers:
            await running.close()

    def _listen(self, entries: str, settings: ServerOptions) -> str:
        reference, gate = weakref.ref(self), self._gate

        def await_loop() -> asyncio.AbstractEventLoop:
            gate.wait()
            if (server := reference()) is not None and server._loop is not None:
                return server._loop
            # Requests for a loop that has closed are refused.
            (loop := asyncio.new_event_loop()).close()
            return loop

        async def dispatch(request: Request) -> None:
            if (server := reference()) is None or not server._is_started:
                return refuse_as_stopped(request._exchange)
            await server._dispatch(request._exchange)

        native = Dispatcher(await_loop).listen(entries, {SERVICE: dispatch}, settings)
        self._servers.append(_aio_server.Server(native))
        return native.address()

    async def _dispatch(self, exchange: _native.Exchange) -> None:
        call = ServerCall(exchange, self._options, self._active)
        try:
            handler = None if self._has_interceptors else self._registered.get(call.method)
            if handler is None:
                handler = await self._intercepted_find(self._details(call))
            self._check(call, handler)
            if _is_async(behavior_of(handler)):
                await _servicer.serve(call, handler)
            else:
                job = functools.partial(_blocking_servicer.serve, call, handler, self._background)
                context = contextvars.copy_context()
                await asyncio.get_running_loop().run_in_executor(self._pool, context.run, job)
                # A method that is non-blocking answers later, and this task must outlast that.
                if not call.is_over:
                    await finish(exchange.signalled(False))
        except Refusal as refusal:
            call.finish(refusal.code, refusal.details)
        except Exception as error:  # noqa: BLE001 - every call must be answered
            _servicer.fail(call, error)
        finally:
            call.abandon()


async def _call_async(function: Callable[[Any], Any], argument: Any) -> Any:
    return function(argument)


def _is_async(behavior: Any) -> bool:
    return inspect.iscoroutinefunction(behavior) or inspect.isasyncgenfunction(behavior)
