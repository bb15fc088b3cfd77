"""The calls of the asyncio channel."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Coroutine, Generator
from typing import Any

import grpc
from grpc import aio

from ... import _native
from ..._errors import Error, InvalidError
from ..._loop import finish
from .._connection import deserialize, iterate, refusal_of
from .._status import CANCELLED, CANCELLED_BY_CALLER, CODES, OK, Refusal, Status, log
from ._turns import Turns

EOF: Any = aio.EOF
FINISHED = "RPC already finished."
HALF_CLOSED = 'RPC is half closed after calling "done_writing".'
MIXED_STYLES = "The iterator and read/write APIs may not be mixed on a single RPC."

# A loop keeps only weak references to its tasks.
_tasks: set[asyncio.Task[Any]] = set()


def spawn(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
    task = loop.create_task(work)
    _tasks.add(task)
    task.add_done_callback(_tasks.discard)
    return task


class Call(Turns):
    """What all four kinds have. One that was refused before it was sent has no native call."""

    _status: Status | None = None
    _response: Any = None
    _is_cancelled = False

    def __init__(
        self,
        started: _native.GrpcCall | Refusal,
        loop: asyncio.AbstractEventLoop,
        deserializer: Callable[[bytes], Any] | None,
        timeout: float | None,
    ) -> None:
        self._loop = loop
        self._deserializer = deserializer
        self._deadline = None if timeout is None else time.monotonic() + timeout
        if isinstance(started, Refusal):
            self._native, self._status = None, started.status
        else:
            self._native = started
            if not started.is_started():
                spawn(loop, finish(started.started()))

    def done(self) -> bool:
        return self._native is None or self._native.status_if_done() is not None

    def cancelled(self) -> bool:
        status = self._status if self._native is None else self._native.status_if_done()
        return status is not None and status[0] == CANCELLED

    def cancel(self) -> bool:
        if self._native is None or not self._native.cancel(CANCELLED, CANCELLED_BY_CALLER):
            return False
        self._is_cancelled, self._status = True, None
        return True

    def time_remaining(self) -> float | None:
        return None if self._deadline is None else max(self._deadline - time.monotonic(), 0)

    def add_done_callback(self, callback: Any) -> None:
        if self._native is None or self.done():
            callback(self)
        else:
            task = spawn(self._loop, finish(self._native.done()))
            task.add_done_callback(lambda _: task.cancelled() or callback(self))

    async def initial_metadata(self) -> aio.Metadata:
        if self._native is None:
            return aio.Metadata()
        pairs = await finish(self._native.headers())
        return aio.Metadata(*pairs)

    async def trailing_metadata(self) -> aio.Metadata:
        return aio.Metadata(*(await self._wait())[3])

    async def code(self) -> grpc.StatusCode:
        return CODES[(await self._wait())[0]]

    async def details(self) -> str:
        return (await self._wait())[1]

    async def debug_error_string(self) -> str:
        return f"{(await self.code()).name}: {await self.details()}"

    async def wait_for_connection(self) -> None:
        if self._native is not None:
            await finish(self._native.started())
        if self.done():
            self._raise_for(await self._wait())

    async def _wait(self) -> Status:
        """The status. A single response is taken and checked first."""
        if self._status is None:
            assert self._native is not None
            status = await finish(self._native.status())
            if self._status is None:
                self._status = status
                try:
                    if (message := self._native.take_response()) is not None:
                        self._response = deserialize(message, self._deserializer)
                except Refusal as refusal:
                    self._status = refusal.status
        return self._status

    def _raise_for(self, status: Status) -> None:
        code, details, headers, trailers = status
        if self._is_cancelled:
            raise asyncio.CancelledError()
        if code != OK:
            metadata = aio.Metadata(*headers), aio.Metadata(*trailers)
            raise aio.AioRpcError(CODES[code], *metadata, details, f"{CODES[code].name}: {details}")

    def __repr__(self) -> str:
        status = self._status if self._native is None else self._native.status_if_done()
        state = "running" if status is None else f"ended with {CODES[status[0]]}: {status[1]!r}"
        return f"<ringport.grpc.aio call, {state}>"


class _OneResponse(Call):
    _needs_waiter = True

    def __await__(self) -> Generator[Any, None, Any]:
        self._needs_waiter = False
        try:
            status = yield from self._wait().__await__()
        except asyncio.CancelledError:
            self.cancel()
            raise
        if status[0] != OK:
            self._raise_for(status)
        return self._response

    def keep_receiving(self) -> None:
        """Has the call run to its end although nobody awaits it, as in grpcio."""
        if self._needs_waiter and (native := self._native) is not None and not self.done():
            loop, self._needs_waiter = self._loop, False
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(lambda: spawn(loop, finish(native.status())))


class _Responses(Call):
    _has_iterator = False
    _has_read = False

    def __aiter__(self) -> AsyncIterator[Any]:
        if self._has_read:
            raise aio.UsageError(MIXED_STYLES)
        self._has_iterator = True
        return _ResponseIterator(self)

    async def read(self) -> Any:
        if self._has_iterator and not self.done():
            raise aio.UsageError(MIXED_STYLES)
        self._has_read = not self._has_iterator
        return await self._read()

    async def _read(self) -> Any:
        if (native := self._native) is not None:
            try:
                if self._is_turn_over():
                    await self._give_way()
                if (message := native.take_message()) is None:
                    message = await finish(native.next_message())
                if message is not None:
                    return deserialize(message, self._deserializer)
            except asyncio.CancelledError:
                self.cancel()
                raise
            except Refusal as refusal:
                native.cancel(refusal.code, refusal.details)
                self._status = refusal.status
        self._raise_for(await self._wait())
        return EOF

    def __del__(self) -> None:
        # The task that sends a stream of requests has the native call too.
        self.cancel()


class _ResponseIterator:
    def __init__(self, call: _Responses) -> None:
        self._call = call

    def __aiter__(self) -> _ResponseIterator:
        return self

    async def __anext__(self) -> Any:
        if (response := await self._call._read()) is EOF:
            raise StopAsyncIteration
        return response


class _Requests(Call):
    """A call with a stream of requests, from an iterator or from `write`."""

    _upload: _native.UploadWriter | None = None
    _is_half_closed = False

    def begin(self, requests: Any, serialize: Callable[[Any], bytes]) -> None:
        self._serialize = serialize
        self._has_requests = requests is not None
        self._write_lock = asyncio.Lock()
        if requests is not None and self._native is not None:
            sender = spawn(self._loop, self._send_all(requests))
            # An iterator may wait for ever, and must not outlast the call.
            ended = spawn(self._loop, finish(self._native.status()))
            ended.add_done_callback(lambda _: sender.cancel())
            sender.add_done_callback(lambda _: ended.cancel())

    async def write(self, request: Any) -> None:
        if self._has_requests:
            raise aio.UsageError(MIXED_STYLES)
        if self.done():
            raise asyncio.InvalidStateError(FINISHED)
        if self._is_half_closed:
            raise asyncio.InvalidStateError(HALF_CLOSED)
        if not await self._write(request):
            self._raise_for(await self._wait())
            raise asyncio.InvalidStateError(FINISHED)

    async def done_writing(self) -> None:
        if self._has_requests:
            raise aio.UsageError(MIXED_STYLES)
        await self._half_close()

    async def _writer(self) -> _native.UploadWriter | None:
        if self._upload is None and self._native is not None:
            await finish(self._native.started())
            self._upload = self._native.take_upload()
        return self._upload

    async def _write(self, request: Any) -> bool:
        """Returns whether the call goes on."""
        assert self._native is not None
        try:
            async with self._write_lock:
                if (upload := await self._writer()) is None:
                    return False
                try:
                    await finish(upload.write(self._serialize(request)))
                except InvalidError as error:
                    raise refusal_of(error) from None
            if self._is_turn_over():
                await self._give_way()
        except asyncio.CancelledError:
            self._cancel_unless_ended()
            raise
        except Refusal as refusal:
            self._native.cancel(refusal.code, refusal.details)
            return False
        except Error:
            return False
        return True

    async def _half_close(self) -> None:
        if not self._is_half_closed:
            self._is_half_closed = True
            async with self._write_lock:
                if (upload := await self._writer()) is not None:
                    upload.finish()

    async def _send_all(self, requests: Any) -> None:
        try:
            if isinstance(requests, AsyncIterable):
                async for request in requests:
                    if not await self._write(request):
                        return
            else:
                for request in iterate(requests):
                    if not await self._write(request):
                        return
            await self._half_close()
        except asyncio.CancelledError:
            self._cancel_unless_ended()
            raise
        except Exception:
            log.exception("the iterator of a call's requests raised")
            self.cancel()

    def _cancel_unless_ended(self) -> None:
        """Unlike `cancel`, this keeps the unread responses of a call that the server has ended."""
        if self._native is not None and not self._native.has_ended():
            self.cancel()


class UnaryUnaryCall(_OneResponse, aio.UnaryUnaryCall):  # type: ignore[type-arg]
    __del__ = _OneResponse.keep_receiving


class UnaryStreamCall(_Responses, aio.UnaryStreamCall):  # type: ignore[type-arg]
    pass


class StreamUnaryCall(_Requests, _OneResponse, aio.StreamUnaryCall):  # type: ignore[type-arg]
    def __del__(self) -> None:
        if self._is_half_closed:
            self.keep_receiving()
        else:
            self.cancel()


class StreamStreamCall(_Requests, _Responses, aio.StreamStreamCall):  # type: ignore[type-arg]
    pass
