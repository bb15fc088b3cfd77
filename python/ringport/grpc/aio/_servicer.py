"""Running a servicer's async method."""

import asyncio
import functools
import inspect
from collections.abc import Callable
from typing import Any, NoReturn, Self

import grpc
from grpc import aio

from ..._errors import Code, Error
from ..._loop import finish
from .._server_call import BaseContext, ServerCall, behavior_of, no_request
from .._status import OK, UNKNOWN, Refusal, log
from ._turns import Turns

_EOF: Any = aio.EOF


class Context(BaseContext, Turns, aio.ServicerContext):  # type: ignore[type-arg]
    abort_error: aio.AbortError | None = None
    abort_status: tuple[Any, str | None, Any]

    async def read(self) -> Any:
        if self._is_turn_over():
            await self._give_way()
        call = self._check_running()
        try:
            message = call.take_only_request()
            if message is None and (operation := call.next_record()) is not None:
                message = await finish(operation)
            return _EOF if message is None else call.deserialize(message)
        except (Refusal, Error) as error:
            self._end_for(error)

    async def write(self, message: Any) -> None:
        call = self._check_running()
        try:
            serialized = call.serialize(message)
            call.has_sent_headers = True
            await finish(call.exchange.write(serialized))
        except (Refusal, Error) as error:
            self._end_for(error)
        if self._is_turn_over():
            await self._give_way()

    async def send_initial_metadata(self, initial_metadata: Any) -> None:
        if self._check_running().has_sent_headers:
            raise aio.UsageError("Send initial metadata failed: already sent")
        self._call.send_headers(initial_metadata)

    async def abort(
        self, code: grpc.StatusCode, details: str = "", trailing_metadata: Any = ()
    ) -> NoReturn:
        if self.abort_error is not None:
            raise aio.UsageError("Abort already called!")
        self.set_code(code)
        if details:
            self.set_details(details)
        if trailing_metadata:
            self.set_trailing_metadata(trailing_metadata)
        self.abort_status = self._call.code, self._call.details, self._call.trailers
        self.abort_error = aio.AbortError("Locally aborted.")
        raise self.abort_error

    async def abort_with_status(self, status: grpc.Status) -> NoReturn:
        await self.abort(status.code, status.details, status.trailing_metadata)

    def trailing_metadata(self) -> Any:
        return tuple(self._call.trailers or ())

    def details(self) -> str:
        return self._call.details or ""

    def time_remaining(self) -> Any:
        return self._call.exchange.time_remaining()

    def add_done_callback(self, callback: Callable[[Any], None]) -> None:
        if not self._call.add_callback(functools.partial(callback, self)):
            callback(self)

    def cancelled(self) -> bool:
        call = self._call
        return call.is_cancelled or (not call.is_over and call.exchange.is_cancelled())

    def done(self) -> bool:
        return self._call.is_over or self.abort_error is not None

    def _check_running(self) -> ServerCall:
        if self.abort_error is not None:
            raise self.abort_error
        if self._call.is_cancelled:
            raise asyncio.CancelledError()
        if self._call.is_over:
            raise aio.UsageError("RPC already finished.")
        return self._call

    def _end_for(self, error: Refusal | Error) -> NoReturn:
        if isinstance(error, Refusal):
            self._call.finish(error.code, error.details)
        elif error.code == Code.INVALID:
            raise aio.UsageError(error.message)
        else:
            self._call.end_for(error)
        raise asyncio.CancelledError()


class _Requests:
    """The iterator that a method with a stream of requests is given."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        if (request := await self._context.read()) is _EOF:
            raise StopAsyncIteration
        return request


async def serve(call: ServerCall, handler: Any) -> None:
    """Runs the method and answers. It leaves an exception that is not an abort to its caller."""
    context, behavior = Context(call), behavior_of(handler)
    call.request_deserializer = handler.request_deserializer
    call.response_serializer = handler.response_serializer
    message = None
    try:
        if handler.request_streaming:
            request: Any = _Requests(context)
        elif (only := call.take_only_request()) is not None:
            request = call.deserialize(only)
        elif (request := await context.read()) is _EOF:
            raise no_request(call)
        work = behavior(request, context)
        if inspect.isasyncgen(work):
            try:
                async for response in work:
                    await context.write(response)
            finally:
                await work.aclose()
        else:
            response = await work
            is_ok = call.number(OK) == OK and context.abort_error is None
            if is_ok and not handler.response_streaming:
                message = call.serialize(response)
                if call.must_wait_to_send(message):
                    await context.write(response)
                    message = None
    except Exception as error:
        if context.abort_error is None:
            raise
        if error is not context.abort_error:
            log.exception("the method %r raised after its abort", call.method)
    if context.abort_error is not None:
        # In grpcio the abort has sent its status, so nothing after it can change that.
        call.code, call.details, call.trailers = context.abort_status
    call.succeed(message)


def fail(call: ServerCall, error: BaseException) -> None:
    """Answers for a method or an interceptor that has raised."""
    log.error("the method %r raised", call.method, exc_info=error)
    call.finish(call.number(UNKNOWN) or UNKNOWN, f"Unexpected {type(error)}: {error}")
