"""Running the client interceptors of the asyncio channel."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Sequence
from typing import Any

import grpc
from grpc import aio

from .._status import CANCELLED_BY_CALLER
from ._call import EOF, FINISHED, HALF_CLOSED, MIXED_STYLES, spawn

_END_OF_REQUESTS = object()


class _Chain:
    """One call's way through its interceptors, to `start`."""

    def __init__(self, kind: str, start: Callable[[Any, Any], Any]) -> None:
        self._kind = kind
        self._start = start
        self._latest: Any = None

    async def run(self, interceptors: Sequence[Any], details: Any, request: Any) -> Any:
        """Gives a call, whether the first interceptor returns that, a response or an iterator."""
        if not interceptors:
            self._latest = self._start(details, request)
            return self._latest

        def continuation(details: Any, request: Any) -> Awaitable[Any]:
            return self.run(interceptors[1:], details, request)

        intercept = getattr(interceptors[0], f"intercept_{self._kind}")
        result = await intercept(continuation, details, request)
        if not isinstance(result, aio.Call):
            result = CLASSES[self._kind](_resolved(self._latest), replacement=(result,))
        self._latest = result
        return result

    def pass_on_cancel(self, running: asyncio.Task[Any]) -> None:
        """Cancels the call that an interceptor was waiting for when `running` was cancelled."""
        if running.cancelled() and self._latest is not None:
            self._latest.cancel()


def _resolved(value: Any) -> asyncio.Future[Any]:
    future = asyncio.get_running_loop().create_future()
    future.set_result(value)
    return future


class _Intercepted:
    """Passes everything on to the call that `pending` gives.

    An interceptor may give a `replacement` for that call's response or responses. If it has made no
    call at all, `pending` gives `None`.
    """

    def __init__(self, pending: asyncio.Future[Any], replacement: tuple[Any] | None = None) -> None:
        self._pending = pending
        self._replacement = replacement

    def _failure(self) -> BaseException | None:
        """Why there is no call, once `pending` is done."""
        return asyncio.CancelledError() if self._pending.cancelled() else self._pending.exception()

    def _known_call(self) -> Any:
        return self._pending.result() if self._pending.done() and not self._failure() else None

    def done(self) -> bool:
        return self._pending.done() and ((call := self._known_call()) is None or call.done())

    def cancelled(self) -> bool:
        if (call := self._known_call()) is not None:
            return bool(call.cancelled())
        return self._pending.done() and _code_of(self._failure()) is grpc.StatusCode.CANCELLED

    def cancel(self) -> bool:
        return self._pending.cancel() or (
            (call := self._known_call()) is not None and call.cancel()
        )

    def time_remaining(self) -> float | None:
        return None if (call := self._known_call()) is None else call.time_remaining()

    def add_done_callback(self, callback: Any) -> None:
        if not self._pending.done():
            self._pending.add_done_callback(lambda _: self.add_done_callback(callback))
        elif (call := self._known_call()) is None:
            callback(self)
        else:
            call.add_done_callback(lambda _: callback(self))

    async def _ask(self, name: str, default: Any) -> Any:
        """What the call's method `name` gives, or that of the error which stands for the call."""
        await asyncio.wait([self._pending])
        if (call := self._known_call()) is not None:
            return await getattr(call, name)()
        failure = self._failure()
        if isinstance(failure, aio.AioRpcError):
            return getattr(failure, name)() or default
        if isinstance(failure, Exception):
            raise failure
        return default

    async def initial_metadata(self) -> Any:
        return await self._ask("initial_metadata", aio.Metadata())

    async def trailing_metadata(self) -> Any:
        return await self._ask("trailing_metadata", aio.Metadata())

    async def code(self) -> Any:
        return await self._ask("code", None) or _code_of(self._failure())

    async def details(self) -> Any:
        details = await self._ask("details", "")
        return CANCELLED_BY_CALLER if self._pending.cancelled() else details

    async def debug_error_string(self) -> Any:
        return await self._ask("debug_error_string", "")

    async def wait_for_connection(self) -> None:
        if (call := await self._pending) is not None:
            await call.wait_for_connection()


def _code_of(failure: BaseException | None) -> grpc.StatusCode:
    if isinstance(failure, aio.AioRpcError):
        return failure.code()
    if isinstance(failure, asyncio.CancelledError):
        return grpc.StatusCode.CANCELLED
    return grpc.StatusCode.OK if failure is None else grpc.StatusCode.UNKNOWN


class _OneResponse(_Intercepted):
    def __init__(self, pending: asyncio.Future[Any], replacement: tuple[Any] | None = None) -> None:
        # A response in place of the call means success, however the call itself went.
        super().__init__(pending if replacement is None else _resolved(None), replacement)

    def __await__(self) -> Generator[Any, None, Any]:
        if self._replacement is not None:
            return self._replacement[0]
        call = yield from self._pending.__await__()
        return (yield from call.__await__())


class _Responses(_Intercepted):
    _iterator: AsyncIterator[Any] | None = None

    def __aiter__(self) -> Any:
        return self

    async def __anext__(self) -> Any:
        if self._iterator is None:
            source = await self._pending if self._replacement is None else self._replacement[0]
            self._iterator = aiter(source)
        return await anext(self._iterator)

    async def read(self) -> Any:
        return await anext(self, EOF)


class _Requests(_Intercepted):
    """Without an iterator of the user's, interceptors are given one of what is written."""

    queue: asyncio.Queue[Any] | None = None
    _is_half_closed = False

    async def write(self, request: Any) -> None:
        if self.queue is None:
            raise aio.UsageError(MIXED_STYLES)
        if self.done():
            raise asyncio.InvalidStateError(FINISHED)
        if self._is_half_closed:
            raise asyncio.InvalidStateError(HALF_CLOSED)
        if not await self._put(self.queue, request):
            raise asyncio.InvalidStateError(FINISHED)

    async def done_writing(self) -> None:
        if self.queue is None:
            raise aio.UsageError(MIXED_STYLES)
        if not self._is_half_closed:
            self._is_half_closed = True
            await self._put(self.queue, _END_OF_REQUESTS)

    async def _put(self, queue: asyncio.Queue[Any], item: Any) -> bool:
        """Returns `False` if the call ends before it has taken the request before this."""
        if not queue.full():
            queue.put_nowait(item)
            return True
        put, ended = asyncio.ensure_future(queue.put(item)), asyncio.ensure_future(self.code())
        try:
            await asyncio.wait([put, ended], return_when=asyncio.FIRST_COMPLETED)
            return put.done()
        finally:
            put.cancel()
            ended.cancel()


async def _written(queue: asyncio.Queue[Any]) -> AsyncIterator[Any]:
    while (request := await queue.get()) is not _END_OF_REQUESTS:
        yield request


class _UnaryUnary(_OneResponse, aio.UnaryUnaryCall):  # type: ignore[type-arg]
    pass


class _UnaryStream(_Responses, aio.UnaryStreamCall):  # type: ignore[type-arg]
    pass


class _StreamUnary(_Requests, _OneResponse, aio.StreamUnaryCall):  # type: ignore[type-arg]
    pass


class _StreamStream(_Requests, _Responses, aio.StreamStreamCall):  # type: ignore[type-arg]
    pass


CLASSES: dict[str, Any] = {
    "unary_unary": _UnaryUnary,
    "unary_stream": _UnaryStream,
    "stream_unary": _StreamUnary,
    "stream_stream": _StreamStream,
}


def intercept(
    kind: str,
    interceptors: Sequence[Any],
    details: aio.ClientCallDetails,
    request: Any,
    start: Callable[[Any, Any], Any],
    loop: asyncio.AbstractEventLoop,
) -> Any:
    """A call that goes through `interceptors`, and then to `start(details, request)`."""
    queue: asyncio.Queue[Any] | None = None
    if kind.startswith("stream") and request is None:
        queue = asyncio.Queue(1)
        request = _written(queue)
    chain = _Chain(kind, start)
    running = spawn(loop, chain.run(interceptors, details, request))
    running.add_done_callback(chain.pass_on_cancel)
    call = CLASSES[kind](running)
    call.queue = queue
    return call
