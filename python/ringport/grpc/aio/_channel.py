"""The asyncio channel."""

from __future__ import annotations

import asyncio
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, Unpack

import grpc
from grpc import aio

from ..._errors import InvalidError
from ..._loop import attach_reactors
from ..._messages import Link
from ..._options import ClientOptions
from .._connection import POLL_WHILE_DOWN, POLL_WHILE_READY, Connection, refusal_of, time_left
from .._options import ChannelArguments, Options
from .._status import Refusal
from .._unattended import Unattended
from . import _call
from ._interception import intercept

_Function = Callable[[Any], Any] | None

_INTERCEPTOR_CLASSES = {
    "unary_unary": aio.UnaryUnaryClientInterceptor,
    "unary_stream": aio.UnaryStreamClientInterceptor,
    "stream_unary": aio.StreamUnaryClientInterceptor,
    "stream_stream": aio.StreamStreamClientInterceptor,
}


def insecure_channel(
    target: str,
    options: ChannelArguments = None,
    compression: grpc.Compression | None = None,
    interceptors: Sequence[aio.ClientInterceptor] | None = None,
    *,
    fallback: aio.Channel | None = None,
    **settings: Unpack[ClientOptions],
) -> Channel:
    """Stands in for `grpc.aio.insecure_channel`. See `ringport.grpc.insecure_channel`."""
    parsed, chain = Options.parse(options), tuple(interceptors or ())
    for interceptor in chain:
        if not isinstance(interceptor, tuple(_INTERCEPTOR_CLASSES.values())):
            raise ValueError(f"{interceptor!r} is no client interceptor of grpc.aio")  # noqa: TRY004

    def open_real(target: str) -> aio.Channel:
        return aio.insecure_channel(target, parsed.given, compression)

    return Channel(Connection(target, parsed, settings, fallback, open_real), chain)


class Channel(aio.Channel):
    """A `grpc.aio.Channel` whose calls go over ringport. It reconnects."""

    def __init__(self, connection: Connection[aio.Channel], interceptors: Sequence[Any]) -> None:
        self._connection = connection
        self._interceptors = interceptors
        self._calls: weakref.WeakSet[Any] = weakref.WeakSet()
        self._unattended = Unattended()
        self._is_closing = False
        self._reads_link = False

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

    def get_state(self, try_to_connect: bool = False) -> grpc.ChannelConnectivity:
        return self._connection.state(lambda real: real.get_state(try_to_connect))

    async def wait_for_state_change(self, last_observed_state: grpc.ChannelConnectivity) -> None:
        is_ready = last_observed_state is grpc.ChannelConnectivity.READY
        while self.get_state() is last_observed_state:
            await asyncio.sleep(POLL_WHILE_READY if is_ready else POLL_WHILE_DOWN)

    async def channel_ready(self) -> None:
        while (state := self.get_state(True)) is not grpc.ChannelConnectivity.READY:
            if state is grpc.ChannelConnectivity.SHUTDOWN:
                raise aio.UsageError("Channel is closed.")
            await self.wait_for_state_change(state)

    async def close(self, grace: float | None = None) -> None:
        self._is_closing = True
        try:
            if grace and (running := [call for call in self._calls if not call.done()]):
                ends = [asyncio.ensure_future(call.code()) for call in running]
                await asyncio.wait(ends, timeout=grace)
        finally:
            for call in list(self._calls):
                call.cancel()
            self._connection.close()
        if (real := self._connection.real_if_open) is not None:
            await real.close(None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class _MultiCallable:
    """One method of a stub."""

    kind: ClassVar[str]
    call_class: ClassVar[Any]

    def __init__(
        self, channel: Channel, method: str, serializer: _Function, deserializer: _Function
    ) -> None:
        self._channel = channel
        self._method = method
        self._serializer = serializer
        self._deserializer = deserializer
        self._has_one_request, self._has_one_response = (
            it == "unary" for it in self.kind.split("_")
        )
        wanted = _INTERCEPTOR_CLASSES[self.kind]
        self._interceptors = [it for it in channel._interceptors if isinstance(it, wanted)]

    def _invoke(
        self,
        request: Any,
        timeout: float | None,
        metadata: Any,
        credentials: grpc.CallCredentials | None,
        wait_for_ready: bool | None,
        compression: grpc.Compression | None,
    ) -> Any:
        channel, loop = self._channel, _current_loop()
        if channel._is_closing:
            raise aio.UsageError("Channel is closed.")
        if not self._interceptors:
            options = (timeout, metadata, credentials, wait_for_ready, compression)
            call = self._start(loop, self._method, request, *options)
        else:

            def start(it: Any, request: Any) -> Any:
                method = it.method.decode() if isinstance(it.method, bytes) else it.method
                options = (it.timeout, it.metadata, it.credentials, it.wait_for_ready, compression)
                return self._start(loop, method, request, *options)

            method: Any = self._method.encode()
            metadata = aio.Metadata(*(metadata or ()))
            details = aio.ClientCallDetails(method, timeout, metadata, credentials, wait_for_ready)
            call = intercept(self.kind, self._interceptors, details, request, start, loop)
        channel._calls.add(call)
        return call

    def _start(
        self,
        loop: asyncio.AbstractEventLoop,
        method: str,
        request: Any,
        timeout: float | None,
        metadata: Any,
        credentials: grpc.CallCredentials | None,
        wait_for_ready: bool | None,
        compression: grpc.Compression | None,
    ) -> Any:
        channel, connection = self._channel, self._channel._connection
        if (native := connection.choose()) is None:
            real = getattr(connection.real(), self.kind)(
                method, self._serializer, self._deserializer
            )
            return real(
                request,
                timeout=timeout,
                metadata=metadata,
                credentials=credentials,
                wait_for_ready=wait_for_ready,
                compression=compression,
            )
        if credentials is not None:
            raise aio.UsageError(
                "call credentials cannot apply over ringport; send the secret as metadata"
            )
        if not channel._reads_link and loop.is_running():
            channel._reads_link = True
            attach_reactors(native.client())
        started: Any
        try:
            message = None
            if self._has_one_request:
                message = connection.serialize(request, self._serializer)
            timeout, metadata = time_left(timeout), connection.metadata(metadata)
            started = native.start(
                method, message, timeout, metadata, bool(wait_for_ready), self._has_one_response
            )
        except InvalidError as error:
            started = refusal_of(error)
        except Refusal as refusal:
            started = refusal
        call = self.call_class(started, loop, self._deserializer, timeout)
        if self._has_one_response:
            channel._unattended.add(call, loop, loop.call_later)
        if not self._has_one_request:
            call.begin(
                request, functools.partial(connection.serialize, serializer=self._serializer)
            )
        return call


def _current_loop() -> asyncio.AbstractEventLoop:
    """As in grpcio, a call may be made before its loop runs, for `run_until_complete`."""
    return asyncio._get_running_loop() or asyncio.get_event_loop()


class _OneRequest(_MultiCallable):
    def __call__(
        self,
        request: Any,
        *,
        timeout: float | None = None,
        metadata: Any = None,
        credentials: grpc.CallCredentials | None = None,
        wait_for_ready: bool | None = None,
        compression: grpc.Compression | None = None,
    ) -> Any:
        return self._invoke(request, timeout, metadata, credentials, wait_for_ready, compression)


class _Requests(_MultiCallable):
    def __call__(
        self,
        request_iterator: Any = None,
        timeout: float | None = None,
        metadata: Any = None,
        credentials: grpc.CallCredentials | None = None,
        wait_for_ready: bool | None = None,
        compression: grpc.Compression | None = None,
    ) -> Any:
        options = (timeout, metadata, credentials, wait_for_ready, compression)
        return self._invoke(request_iterator, *options)


class _UnaryUnary(_OneRequest, aio.UnaryUnaryMultiCallable):  # type: ignore[type-arg]
    kind, call_class = "unary_unary", _call.UnaryUnaryCall


class _UnaryStream(_OneRequest, aio.UnaryStreamMultiCallable):  # type: ignore[type-arg]
    kind, call_class = "unary_stream", _call.UnaryStreamCall


class _StreamUnary(_Requests, aio.StreamUnaryMultiCallable):  # type: ignore[type-arg]
    kind, call_class = "stream_unary", _call.StreamUnaryCall


class _StreamStream(_Requests, aio.StreamStreamMultiCallable):  # type: ignore[type-arg]
    kind, call_class = "stream_stream", _call.StreamStreamCall
