"""A call of the blocking channel."""

from __future__ import annotations

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Any, Self

import grpc

from .._errors import Error, InvalidError, TimedOutError
from .._native import GrpcCall
from ._background import Background
from ._connection import Connection, deserialize, iterate, refusal_of
from ._status import (
    CANCELLED,
    CANCELLED_BY_CALLER,
    CODES,
    OK,
    UNKNOWN,
    Refusal,
    Status,
    log,
    to_metadata,
)

_NOT_TAKEN = object()


class Call(grpc.RpcError, grpc.Call, grpc.Future):  # type: ignore[type-arg]
    """As in grpcio, one object is the call, its future, its stream of responses and its error.

    Letting it go cancels the call.
    """

    _native: GrpcCall | None = None
    _status: Status | None = None
    _response: Any = _NOT_TAKEN
    _deadline: float | None = None
    _is_cancelled = False

    def __init__(
        self,
        native: GrpcCall,
        connection: Connection[grpc.Channel],
        background: Background,
        deserializer: Callable[[bytes], Any] | None,
        timeout: float | None,
    ) -> None:
        super().__init__()
        self._native = native
        self._connection = connection
        self._background = background
        self._deserializer = deserializer
        self._lock = threading.RLock()
        if timeout is not None:
            self._deadline = time.monotonic() + timeout

    @classmethod
    def ended(cls, status: Status, response: Any = None) -> Self:
        call = cls.__new__(cls)
        call._status, call._response = status, response
        return call

    def keep_starting(self) -> None:
        """Has a request that could not be sent at once sent as soon as it can be."""
        if self._native is not None and not self._native.is_started():
            self._background.after(self._native.started(), lambda: None)

    def keep_receiving(self) -> None:
        if self._status is None and self._native is not None and not self.done():
            self._background.after(self._native.status(), lambda: None)

    def send_all(self, requests: Iterable[Any], serializer: Callable[[Any], bytes] | None) -> None:
        """Sends a stream from a thread of its own, since the iterator may wait for a response."""
        serialize = functools.partial(self._connection.serialize, serializer=serializer)
        arguments = (self._native, requests, serialize)
        threading.Thread(target=_send_all, args=arguments, name="ringport", daemon=True).start()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        if (native := self._native) is not None:
            if (message := native.take_message()) is None:
                message = native.next_message().wait()
            if message is not None:
                try:
                    return deserialize(message, self._deserializer)
                except Refusal as refusal:
                    native.cancel(refusal.code, refusal.details)
                    self._status = refusal.status
        if self._wait()[0] == OK:
            raise StopIteration
        raise self

    next = __next__

    def initial_metadata(self) -> Any:
        if self._native is None:
            return to_metadata(self._wait()[2])
        return to_metadata(self._native.headers().wait())

    def trailing_metadata(self) -> Any:
        return to_metadata(self._wait()[3])

    def code(self) -> grpc.StatusCode:
        return CODES[self._wait()[0]]

    def details(self) -> str:
        return self._wait()[1]

    def debug_error_string(self) -> str:
        return f"{self.code().name}: {self.details()}"

    def time_remaining(self) -> Any:
        return None if self._deadline is None else max(self._deadline - time.monotonic(), 0)

    def done(self) -> bool:
        return self._native is None or self._native.status_if_done() is not None

    def running(self) -> bool:
        return not self.done()

    is_active = running

    def cancel(self) -> bool:
        if self._native is None:
            return False
        with self._lock:
            is_cancelled = self._native.cancel(CANCELLED, CANCELLED_BY_CALLER)
            if is_cancelled:
                self._is_cancelled, self._status = True, None
        return is_cancelled

    def cancelled(self) -> bool:
        if self._native is None:
            return False
        with self._lock:
            return self._is_cancelled

    def add_callback(self, callback: Callable[[], None]) -> bool:
        if self._native is None or self.done():
            return False
        self._background.after(self._native.done(), callback)
        return True

    def add_done_callback(self, fn: Callable[[Any], None]) -> None:
        if not self.add_callback(functools.partial(fn, self)):
            fn(self)

    def result(self, timeout: float | None = None) -> Any:
        if (error := self.exception(timeout)) is not None:
            raise error
        return None if self._response is _NOT_TAKEN else self._response

    def exception(self, timeout: float | None = None) -> Exception | None:
        try:
            code = self._wait(timeout)[0]
        except TimedOutError:
            raise grpc.FutureTimeoutError() from None
        if self.cancelled():
            raise grpc.FutureCancelledError()
        return None if code == OK else self

    def traceback(self, timeout: float | None = None) -> TracebackType | None:
        try:
            self.result(timeout)
        except grpc.RpcError:
            return sys.exc_info()[2]
        return None

    def _wait(self, timeout: float | None = None) -> Status:
        """The status. A single response is taken and checked first."""
        if (status := self._status) is not None:
            return status
        assert self._native is not None
        status = self._native.status().wait(None if timeout is None else max(timeout, 0))
        with self._lock:
            if self._status is None:
                if self._is_cancelled:
                    status = self._native.status_if_done() or status
                try:
                    if (message := self._native.take_response()) is not None:
                        self._response = deserialize(message, self._deserializer)
                except Refusal as refusal:
                    status = refusal.status
                self._status = self._connection.as_seen(status)
            return self._status

    def __reduce__(self) -> tuple[Any, ...]:
        return Call.ended, (self._wait(),)

    def __repr__(self) -> str:
        if not self.done():
            return "<ringport.grpc call that is running>"
        code, details = self.code(), self.details()
        return f'<RPC that terminated with:\n\tstatus = {code}\n\tdetails = "{details}"\n>'

    __str__ = __repr__

    def __del__(self) -> None:
        # The thread that sends a stream of requests has the native call too.
        if self._native is not None:
            self._native.cancel(CANCELLED, "Cancelled upon garbage collection!")


def _send_all(native: GrpcCall, requests: Iterable[Any], serialize: Callable[[Any], bytes]) -> None:
    native.started().wait()
    if (upload := native.take_upload()) is None:
        return
    try:
        for request in iterate(requests):
            try:
                upload.write(serialize(request)).wait()
            except InvalidError as error:
                raise refusal_of(error) from None
            except Error:
                return  # The call has ended, and its status says why.
        upload.finish()
    except Refusal as refusal:
        native.cancel(refusal.code, refusal.details)
    except Exception:
        log.exception("the iterator of a call's requests raised")
        native.cancel(UNKNOWN, "Exception iterating requests!")
    finally:
        upload.close()
