"""Running a servicer's blocking method."""

from collections.abc import Callable
from typing import Any, NoReturn, Self

import grpc

from .._errors import Code, Error, describe
from .._services import exit_child
from ._background import Background
from ._connection import iterate
from ._server_call import BaseContext, ServerCall, behavior_of, no_request
from ._status import CANCELLED, UNKNOWN, Refusal, log

# What grpcio's `time_remaining` starts from if there is no deadline.
_NO_DEADLINE = float(2**63)


class _Ended(grpc.RpcError):
    """What a read or a write raises in a call that is over."""


class Context(BaseContext, grpc.ServicerContext):  # type: ignore[misc]
    is_aborted = False
    _is_watched = False

    def __init__(self, call: ServerCall, background: Background) -> None:
        self._call = call
        self._background = background

    def is_active(self) -> bool:
        call = self._call
        return not (call.is_over or call.exchange.is_cancelled() or self.time_remaining() == 0)

    def time_remaining(self) -> float:
        remaining = self._call.exchange.time_remaining()
        return _NO_DEADLINE if remaining is None else remaining

    def cancel(self) -> None:  # type: ignore[override]
        self._call.finish(CANCELLED, "CANCELLED")

    def add_callback(self, callback: Callable[[], object]) -> bool:
        self.watch_for_cancel()
        return self._call.add_callback(callback)

    def watch_for_cancel(self) -> None:
        """Has the call end as soon as it is cancelled, whatever its handler is doing."""
        if not self._is_watched:
            self._is_watched = True
            self._background.after(self._call.exchange.signalled(False), self._call.abandon)

    def send_initial_metadata(self, initial_metadata: Any) -> None:
        if self._call.exchange.is_cancelled():
            raise _Ended()
        if self._call.has_sent_headers:
            raise ValueError("Initial metadata no longer allowed!")
        self._call.send_headers(initial_metadata)

    def trailing_metadata(self) -> Any:
        return self._call.trailers

    def details(self) -> Any:
        return None if self._call.details is None else self._call.details.encode()

    def abort(self, code: grpc.StatusCode, details: str) -> NoReturn:
        if code == grpc.StatusCode.OK:
            log.error("abort() was called with StatusCode.OK, so the status is UNKNOWN")
            code, details = grpc.StatusCode.UNKNOWN, ""
        self.set_code(code)
        self.set_details(details)
        self.is_aborted = True
        # Interceptors tell an abort from a failure by its being exactly this class.
        raise Exception()  # noqa: TRY002

    def abort_with_status(self, status: grpc.Status) -> NoReturn:
        self._call.trailers = status.trailing_metadata
        self.abort(status.code, status.details)


class _Requests:
    """The iterator that a method with a stream of requests is given."""

    def __init__(self, call: ServerCall) -> None:
        self._call = call

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        call = self._call
        try:
            message = call.take_only_request()
            if message is None and (operation := call.next_record()) is not None:
                message = operation.wait()
            if message is None:
                raise StopIteration
            return call.deserialize(message)
        except Refusal as refusal:
            call.finish(refusal.code, refusal.details)
        except Error as error:
            if error.code == Code.INVALID:
                raise
            if call.has_returned:
                raise StopIteration from None
            call.end_for(error)
        raise _Ended()

    next = __next__


def serve(call: ServerCall, handler: Any, background: Background) -> None:
    """Runs the method, and answers unless that is non-blocking and will do so itself."""
    context, doing = Context(call, background), "calling application"
    try:
        if call.exchange.is_given_up():
            return call.abandon()
        call.request_deserializer = handler.request_deserializer
        call.response_serializer = handler.response_serializer
        if handler.request_streaming:
            request: Any = _Requests(call)
        elif (message := call.take_only_request()) is not None:
            request = call.deserialize(message)
        elif (request := next(_Requests(call), call)) is call:
            raise no_request(call)
        behavior = behavior_of(handler)
        if not handler.response_streaming:
            response = behavior(request, context)
            _exit_if_forked(call, None)
            message = call.serialize(response) if call.number(0) == 0 else None
            if not call.must_wait_to_send(message):
                call.succeed(message)
            elif _send(call, response):
                call.succeed()
        elif getattr(behavior, "experimental_non_blocking", False):
            context.watch_for_cancel()
            behavior(request, context, lambda response: _send(call, response))
        else:
            responses = iterate(behavior(request, context))
            doing = "iterating responses"
            while _send(call, next(responses, None)):
                pass
    except Refusal as refusal:
        call.finish(refusal.code, refusal.details)
    except BaseException as error:
        _exit_if_forked(call, error)
        if isinstance(error, _Ended):
            return call.abandon()
        details = f"Exception {doing}: {_text(error)}"
        if not context.is_aborted:
            log.error("the method %r raised", call.method, exc_info=error)
        call.finish(call.number(UNKNOWN), details if call.details is None else call.details)


def _send(call: ServerCall, response: Any) -> bool:
    """Sends one of a stream of responses, or ends it for `None`. Returns whether it goes on."""
    if response is None:
        call.succeed()
        return False
    try:
        message = call.serialize(response)
        call.has_sent_headers = True
        call.exchange.write(message).wait()
    except Refusal as refusal:
        call.finish(refusal.code, refusal.details)
    except Error as error:
        call.end_for(error)
    else:
        return True
    return False


def _exit_if_forked(call: ServerCall, error: BaseException | None) -> None:
    if call.exchange.is_inherited():
        exit_child(error)


def _text(error: BaseException) -> str:
    return describe(error).partition(": ")[2]
