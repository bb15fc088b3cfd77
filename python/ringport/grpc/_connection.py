"""What the blocking channel and the asyncio channel have in common: the choice of a way to a server."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import grpc

from .. import _native
from .._errors import Code, InvalidError
from .._messages import Link
from .._options import ClientOptions
from ._options import Options
from ._status import (
    CANCELLED,
    INTERNAL,
    RESOURCE_EXHAUSTED,
    UNAVAILABLE,
    Refusal,
    Status,
    log,
    too_large,
)

RealChannel = TypeVar("RealChannel")

# Seconds between two looks at the state, for somebody who waits for that to change.
POLL_WHILE_DOWN, POLL_WHILE_READY = 0.02, 0.2


class Connection(Generic[RealChannel]):
    """A client that reconnects and a real gRPC channel, of which an address may have either or both."""

    def __init__(
        self,
        target: str,
        options: Options,
        settings: ClientOptions,
        fallback: RealChannel | None,
        open_real: Callable[[str], RealChannel],
    ) -> None:
        address = _native.GrpcAddress(target)
        self.options = options
        self.is_closed = False
        self.real_if_open = fallback
        self.has_fallback = fallback is not None or address.target() is not None
        self._open_real = functools.partial(open_real, address.target() or "")
        self._lock = threading.Lock()
        self._has_tried = False
        self.native: _native.GrpcChannel | None = None
        if entries := address.entries(None):
            settings = {"balance": options.balances, **settings}
            self.native = _native.GrpcChannel(entries, settings, options.max_receive)

    def choose(self) -> _native.GrpcChannel | None:
        """The native channel, unless a call that starts now should go to the real one."""
        native = self.native
        if not self.has_fallback or native is None or native.has_session():
            return native
        if not self._has_tried:
            native.wait_first_dials()
            self._has_tried = True
        return native if native.has_session() else None

    def real(self) -> RealChannel:
        if (real := self.real_if_open) is not None:
            return real
        with self._lock:
            if self.real_if_open is None:
                log.info("ringport has no server at this address, so calls go by real gRPC")
                self.real_if_open = self._open_real()
            return self.real_if_open

    def link(self) -> Link | None:
        if self.native is None or self.is_closed:
            return None
        self.native.wait_first_dials()
        return self.native.client().link() if self.native.has_session() else None

    def state(
        self, real_state: Callable[[RealChannel], grpc.ChannelConnectivity]
    ) -> grpc.ChannelConnectivity:
        if self.is_closed:
            return grpc.ChannelConnectivity.SHUTDOWN
        if (native := self.choose()) is None:
            return real_state(self.real())
        if native.has_session():
            return grpc.ChannelConnectivity.READY
        if native.has_failed():
            return grpc.ChannelConnectivity.TRANSIENT_FAILURE
        return grpc.ChannelConnectivity.CONNECTING

    def close(self) -> None:
        """Ends the calls that are on ringport. The caller closes any real channel."""
        self.is_closed = True
        if self.native is not None:
            self.native.client().close()

    def as_seen(self, status: Status) -> Status:
        """`status`, unless that only says that the channel's own user has closed it."""
        is_own_doing = self.is_closed and status[0] == UNAVAILABLE
        return (CANCELLED, "Channel closed!", [], []) if is_own_doing else status

    def metadata(self, given: Iterable[Any] | None) -> Iterable[Any] | None:
        if not self.options.user_agent:
            return given
        return [*(given or ()), ("user-agent", self.options.user_agent)]

    def serialize(self, request: Any, serializer: Callable[[Any], bytes] | None) -> bytes:
        try:
            message = request if serializer is None else serializer(request)
            if type(message) is not bytes:
                message = bytes(memoryview(message))
        except Exception:
            log.exception("a request could not be serialized")
            raise Refusal(INTERNAL, "Exception serializing request!") from None
        if len(message) > self.options.max_send:
            raise too_large("CLIENT: ", "Sent", len(message), self.options.max_send)
        return message


def deserialize(message: bytes, deserializer: Callable[[bytes], Any] | None) -> Any:
    try:
        return message if deserializer is None else deserializer(message)
    except Exception:
        log.exception("a response could not be deserialized")
        raise Refusal(INTERNAL, "Exception deserializing response!") from None


def iterate(messages: Any) -> Iterator[Any]:
    """An iterator over a stream of the user's, of which grpcio asks only `__next__`."""
    if hasattr(messages, "__next__") and not hasattr(messages, "__iter__"):
        return iter(messages.__next__, object())
    iterator: Iterator[Any] = iter(messages)
    return iterator


def time_left(timeout: float | None) -> float | None:
    """A call's timeout, which gRPC allows to have run out already."""
    return timeout if timeout is None or timeout > 0 else 0


def refusal_of(error: InvalidError) -> Refusal:
    """The status for a message or metadata that cannot be sent."""
    return Refusal(RESOURCE_EXHAUSTED if error.code == Code.TOO_LARGE else INTERNAL, error.message)
