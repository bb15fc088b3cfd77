"""The blocking channel."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any, ClassVar, Literal, Self, Unpack

import grpc

from .. import _native
from .._errors import InvalidError
from .._messages import Link
from .._options import ClientOptions
from ._background import Background
from ._call import Call
from ._connection import Connection, deserialize, refusal_of, time_left
from ._options import ChannelArguments, Options
from ._status import OK, UNAUTHENTICATED, Refusal, Status
from ._subscriptions import Subscriptions
from ._unattended import Unattended

_Function = Callable[[Any], Any] | None


def insecure_channel(
    target: str,
    options: ChannelArguments = None,
    compression: grpc.Compression | None = None,
    *,
    fallback: grpc.Channel | None = None,
    **settings: Unpack[ClientOptions],
) -> Channel:
    """Stands in for `grpc.insecure_channel`.

    `target` is a ringport address, which may end in `grpc://host:port`, or a target of gRPC's own.
    While there is no session, calls go to that over real gRPC, or to the channel `fallback`, which
    this one then owns. `settings` are those of `ringport.connect`, but it always reconnects.
    """
    parsed = Options.parse(options)

    def open_real(target: str) -> grpc.Channel:
        return grpc.insecure_channel(target, parsed.given, compression)

    return Channel(Connection(target, parsed, settings, fallback, open_real))


class Channel(grpc.Channel):
    """A `grpc.Channel` whose calls go over ringport. It reconnects, and may be used after a fork."""

    def __init__(self, connection: Connection[grpc.Channel]) -> None:
        self._connection = connection
        self._subscriptions = Subscriptions(connection)
        self._background = Background()
        self._calls: set[weakref.ref[Call]] = set()
        self._unattended = Unattended()

    @property
    def link(self) -> Link | None:
        """The link of ringport's that a call would take now, if it has one."""
        return self._connection.link()

    def unary_unary(
        self,
        method: str,
        request_serializer: _Function = None,
        response_deserializer: _Function = None,
        _registered_method: bool | None = False,
    ) -> Any:
        return _UnaryUnary(self, method, request_serializer, response_deserializer)

    def unary_stream(
        self,
        method: str,
        request_serializer: _Function = None,
        response_deserializer: _Function = None,
        _registered_method: bool | None = False,
    ) -> Any:
        return _UnaryStream(self, method, request_serializer, response_deserializer)

    def stream_unary(
        self,
        method: str,
        request_serializer: _Function = None,
        response_deserializer: _Function = None,
        _registered_method: bool | None = False,
    ) -> Any:
        return _StreamUnary(self, method, request_serializer, response_deserializer)

    def stream_stream(
        self,
        method: str,
        request_serializer: _Function = None,
        response_deserializer: _Function = None,
        _registered_method: bool | None = False,
    ) -> Any:
        return _StreamStream(self, method, request_serializer, response_deserializer)

    def subscribe(
        self, callback: Callable[[grpc.ChannelConnectivity], None], try_to_connect: bool = False
    ) -> None:
        self._subscriptions.add(callback)

    def unsubscribe(self, callback: Callable[[grpc.ChannelConnectivity], None]) -> None:
        self._subscriptions.remove(callback)

    def close(self) -> None:
        # A call takes its answer only when asked, and closing drops those that are not taken.
        for reference in self._calls.copy():
            if (call := reference()) is not None:
                call.done()
        self._connection.close()
        if (real := self._connection.real_if_open) is not None:
            real.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> Literal[False]:
        self.close()
        return False


class _MultiCallable:
    """One method of a stub."""

    kind: ClassVar[str]

    def __init__(
        self, channel: Channel, method: str | bytes, serializer: _Function, deserializer: _Function
    ) -> None:
        self._connection = channel._connection
        self._background = channel._background
        self._calls = channel._calls
        self._unattended = channel._unattended
        self._method = method.decode() if isinstance(method, bytes) else method
        self._serializer = serializer
        self._deserializer = deserializer
        self._real_method: Any = None

    def _choose(self) -> _native.GrpcChannel | None:
        if self._connection.is_closed:
            raise ValueError("Cannot invoke RPC on closed channel!")
        return self._connection.choose()

    def _real(self) -> Any:
        if self._real_method is None:
            make = getattr(self._connection.real(), self.kind)
            self._real_method = make(self._method, self._serializer, self._deserializer)
        return self._real_method

    def _start(
        self,
        request: Any,
        timeout: float | None = None,
        metadata: Any = None,
        credentials: grpc.CallCredentials | None = None,
        wait_for_ready: bool | None = None,
        compression: grpc.Compression | None = None,
    ) -> Any:
        has_one_request, has_one_response = (it == "unary" for it in self.kind.split("_"))
        if (native := self._choose()) is None:
            start = self._real().future if has_one_response else self._real()
            return start(request, timeout, metadata, credentials, wait_for_ready, compression)
        connection = self._connection
        try:
            _refuse_credentials(credentials)
            message = connection.serialize(request, self._serializer) if has_one_request else None
            try:
                started = native.start(
                    self._method,
                    message,
                    time_left(timeout),
                    connection.metadata(metadata),
                    bool(wait_for_ready),
                    has_one_response,
                )
            except InvalidError as error:
                raise refusal_of(error) from None
        except Refusal as refusal:
            return Call.ended(refusal.status)
        call = Call(started, connection, self._background, self._deserializer, timeout)
        self._calls.add(weakref.ref(call, self._calls.discard))
        if has_one_response:
            self._unattended.add(call, os.getpid(), self._background.call_later)
        if has_one_request:
            call.keep_starting()
        else:
            call.send_all(request, self._serializer)
        return call


class _UnaryUnary(_MultiCallable, grpc.UnaryUnaryMultiCallable):  # type: ignore[type-arg]
    kind = "unary_unary"

    def __call__(
        self,
        request: Any,
        timeout: float | None = None,
        metadata: Any = None,
        credentials: grpc.CallCredentials | None = None,
        wait_for_ready: bool | None = None,
        compression: grpc.Compression | None = None,
    ) -> Any:
        if (native := self._choose()) is None:
            return self._real()(
                request, timeout, metadata, credentials, wait_for_ready, compression
            )
        return self._call(native, request, timeout, metadata, credentials, wait_for_ready)[0]

    def with_call(
        self,
        request: Any,
        timeout: float | None = None,
        metadata: Any = None,
        credentials: grpc.CallCredentials | None = None,
        wait_for_ready: bool | None = None,
        compression: grpc.Compression | None = None,
    ) -> tuple[Any, Any]:
        if (native := self._choose()) is None:
            options = (timeout, metadata, credentials, wait_for_ready, compression)
            outcome: tuple[Any, Any] = self._real().with_call(request, *options)
            return outcome
        response, status = self._call(
            native, request, timeout, metadata, credentials, wait_for_ready
        )
        return response, Call.ended(status or (OK, "", [], []), response)

    future = _MultiCallable._start

    def _call(
        self,
        native: _native.GrpcChannel,
        request: Any,
        timeout: float | None,
        metadata: Any,
        credentials: grpc.CallCredentials | None,
        wait_for_ready: bool | None,
    ) -> tuple[Any, Status | None]:
        """The response, and the status if there is more to it than success."""
        connection = self._connection
        try:
            if credentials is not None:
                _refuse_credentials(credentials)
            message = connection.serialize(request, self._serializer)
            timeout, metadata = time_left(timeout), connection.metadata(metadata)
            try:
                operation = native.unary(
                    self._method, message, timeout, metadata, bool(wait_for_ready)
                )
            except InvalidError as error:
                raise refusal_of(error) from None
            if isinstance(outcome := operation.wait(), bytes):
                return deserialize(outcome, self._deserializer), None
            response, status = outcome
            if response is not None and status[0] == OK:
                return deserialize(response, self._deserializer), status
        except Refusal as refusal:
            status = refusal.status
        raise Call.ended(connection.as_seen(status))


class _UnaryStream(_MultiCallable, grpc.UnaryStreamMultiCallable):  # type: ignore[type-arg]
    kind = "unary_stream"
    __call__ = _MultiCallable._start


class _StreamUnary(_MultiCallable, grpc.StreamUnaryMultiCallable):  # type: ignore[type-arg]
    kind = "stream_unary"

    def __call__(self, request_iterator: Iterator[Any], *options: Any, **keywords: Any) -> Any:
        return self.with_call(request_iterator, *options, **keywords)[0]

    def with_call(
        self, request_iterator: Iterator[Any], *options: Any, **keywords: Any
    ) -> tuple[Any, Any]:
        call = self._start(request_iterator, *options, **keywords)
        try:
            return call.result(), call
        except BaseException:  # As by Ctrl-C. The traceback would keep the call running.
            call.cancel()
            raise

    def future(self, request_iterator: Iterator[Any], *options: Any, **keywords: Any) -> Any:
        return self._start(request_iterator, *options, **keywords)


class _StreamStream(_MultiCallable, grpc.StreamStreamMultiCallable):  # type: ignore[type-arg]
    kind = "stream_stream"

    def __call__(self, request_iterator: Iterator[Any], *options: Any, **keywords: Any) -> Any:
        return self._start(request_iterator, *options, **keywords)


def _refuse_credentials(credentials: grpc.CallCredentials | None) -> None:
    if credentials is not None:
        cause = "call credentials cannot apply over ringport; send the secret as metadata"
        raise Refusal(UNAUTHENTICATED, cause)
