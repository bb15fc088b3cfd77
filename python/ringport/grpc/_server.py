"""The blocking server."""

import contextvars
import functools
import threading
import time
import weakref
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, Unpack

import grpc

from .. import _native, _server
from .._options import ServerOptions
from .._threads import LoopThread
from . import _servicer
from ._base_server import SERVICE, BaseServer, refuse_as_stopped
from ._options import ChannelArguments, Options
from ._server_call import ServerCall, behavior_of
from ._status import UNAVAILABLE, UNKNOWN, Refusal, log
from ._workers import Workers


def server(  # type: ignore[misc] # `compression` is gRPC's, and hides that of `settings`.
    thread_pool: Executor,
    handlers: Iterable[grpc.GenericRpcHandler] | None = None,
    interceptors: Sequence[grpc.ServerInterceptor] | None = None,
    options: ChannelArguments = None,
    maximum_concurrent_rpcs: int | None = None,
    compression: grpc.Compression | None = None,
    xds: bool = False,
    **settings: Unpack[ServerOptions],
) -> "Server":
    """Stands in for `grpc.server`. `settings` are those of `ringport.listen`.

    At most the pool's `max_workers` methods run at once, mostly on ringport's own threads. They run
    on the pool's if it has one worker, an initializer or a class of its own.
    """
    if xds:
        raise ValueError("xds cannot apply over ringport; leave it out")
    parsed, workers, chain = Options.parse(options), Workers(thread_pool), list(interceptors or ())

    def make_real() -> grpc.Server:
        pool: Any = workers
        return grpc.server(pool, None, chain, parsed.given, maximum_concurrent_rpcs, compression)

    return Server(workers, chain, handlers, parsed, maximum_concurrent_rpcs, settings, make_real)


class Server(BaseServer, grpc.Server):
    """A `grpc.Server` that takes calls over ringport, and by real gRPC on any port of that kind."""

    _servers: list[_server.Server]

    def __init__(
        self, workers: Workers, interceptors: Sequence[grpc.ServerInterceptor], *arguments: Any
    ) -> None:
        super().__init__(*arguments)
        self._workers = workers
        self._terminated = threading.Event()
        self._has_interceptors = bool(interceptors)
        self._intercepted_find: Any = self._find_handler
        for interceptor in reversed(interceptors):
            inner = self._intercepted_find
            self._intercepted_find = functools.partial(interceptor.intercept_service, inner)

    def start(self) -> None:
        if self._gate.is_set():
            raise ValueError("Cannot start already-started server!")
        if self._real is not None:
            self._real.start()
        self._is_started = True
        self._gate.set()

    def stop(self, grace: float | None) -> threading.Event:
        self._gate.set()
        for running in self._servers:
            running.start_shutdown()
        real_stopped = None if self._real is None else self._real.stop(grace)
        if grace is None:
            self._finish_stopping(0, real_stopped)
        else:
            arguments = (grace, real_stopped)
            threading.Thread(target=self._finish_stopping, args=arguments, name="ringport").start()
        return self._terminated

    def wait_for_termination(self, timeout: float | None = None) -> bool:
        """As in grpcio, returns `True` if `timeout` came first."""
        return not self._terminated.wait(timeout)

    def _finish_stopping(self, grace: float, real_stopped: threading.Event | None) -> None:
        deadline = time.monotonic() + grace
        for running in self._servers:
            running.wait(max(deadline - time.monotonic(), 0))
        self._cancel_all_calls()
        for running in self._servers:
            running.close()
        if real_stopped is not None:
            real_stopped.wait()
        self._terminated.set()

    def _listen(self, entries: str, settings: ServerOptions) -> str:
        # Each running method has one of the server's threads, so those must not be the fewer.
        handlers = max(1024, 2 * self._workers.limit)
        settings = {"max_handlers": handlers, "session_handlers": handlers, **settings}
        reference, gate = weakref.ref(self), self._gate

        def dispatch(exchange: _native.Exchange) -> None:
            if not gate.is_set():
                gate.wait()
            if (server := reference()) is None or not server._is_started:
                return refuse_as_stopped(exchange)
            server._dispatch(exchange)

        service = (SERVICE, "default", dispatch, False)
        native = _native.listen(entries, [service], lambda _: None, settings)
        self._servers.append(_server.Server(native, LoopThread()))
        return native.address()

    def _dispatch(self, exchange: _native.Exchange) -> None:
        call, context = ServerCall(exchange, self._options, self._active), contextvars.Context()
        try:
            handler = None if self._has_interceptors else self._registered.get(call.method)
            if handler is None:
                handler = context.run(self._intercepted_find, self._details(call))
            self._check(call, handler)
            own_pool = getattr(behavior_of(handler), "experimental_thread_pool", None)
        except Refusal as refusal:
            return call.finish(refusal.code, refusal.details)
        except BaseException:
            log.exception("finding the handler of %r raised", call.method)
            return call.finish(UNKNOWN, "Error in service handler!")
        job = functools.partial(context.run, _servicer.serve, call, handler, self._background)
        try:
            if own_pool is not None and isinstance(own_pool, ThreadPoolExecutor):
                own_pool.submit(job)
            else:
                self._workers.run(job)
        except RuntimeError as error:
            call.finish(UNAVAILABLE, f"the server's thread pool takes no work: {error}")
