"""One call on a server, as far as the blocking server and the asyncio server treat it alike."""

import functools
import ssl
import urllib.parse
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import grpc

from .. import _native
from .._errors import Code, Error
from .._request import Session
from ._background import run_callback
from ._options import Options
from ._status import (
    INTERNAL,
    NUMBERS,
    OK,
    RESOURCE_EXHAUSTED,
    UNIMPLEMENTED,
    UNKNOWN,
    Metadatum,
    Refusal,
    log,
    to_metadata,
    too_large,
)

# Bytes up to which the responses of all a session's calls fit in its memory.
_SMALL = 4096
# zlib's `wbits` for each compression that gRPC has.
_WINDOW_BITS = {"gzip": 31, "deflate": 15}


class _CallDetails(NamedTuple):
    method: str
    invocation_metadata: tuple[Metadatum, ...]


class CallDetails(_CallDetails, grpc.HandlerCallDetails):  # type: ignore[misc]
    pass


class ServerCall:
    """It is in `active` until it has been answered, which any thread may do."""

    code: Any = None
    details: str | None = None
    trailers: Any = None
    has_sent_headers = False
    is_cancelled = False
    has_returned = False
    """Whether a method with a stream of requests has returned, before any cancel."""
    request_deserializer: Callable[[bytes], Any] | None = None
    response_serializer: Callable[[Any], bytes] | None = None
    _metadata: tuple[Metadatum, ...] | None = None
    _callbacks: list[Callable[[], object]] | None = None

    def __init__(
        self, exchange: _native.Exchange, options: Options, active: set["ServerCall"]
    ) -> None:
        self.exchange = exchange
        self._options = options
        self._active = active
        # The only request is `None` if there is a stream of them, and once it has been read.
        self.method, self._only_request, self._encoding, self.metadata_size = exchange.grpc_call()
        self._has_upload = self._only_request is None
        active.add(self)

    @property
    def is_over(self) -> bool:
        return self not in self._active

    def metadata(self) -> tuple[Metadatum, ...]:
        if self._metadata is None:
            pairs = self.exchange.grpc_metadata()
            if all(name != "user-agent" for name, _ in pairs):
                pairs.append(("user-agent", "ringport"))
            self._metadata = to_metadata(pairs)
        return self._metadata

    def take_only_request(self) -> bytes | None:
        message, self._only_request = self._only_request, None
        return message

    def next_record(self) -> _native.Operation[bytes | None] | None:
        """The wait for the next of a stream of requests, if they come as a stream."""
        return self.exchange.next_record() if self._has_upload else None

    def deserialize(self, message: bytes) -> Any:
        limit = self._options.max_receive
        if self._encoding is not None:
            message = _decompress(message, self._encoding, limit)
        if len(message) > limit:
            raise too_large("SERVER: ", "Received", len(message), limit)
        try:
            deserializer = self.request_deserializer
            return message if deserializer is None else deserializer(message)
        except Exception:
            log.exception("a request could not be deserialized")
            raise Refusal(INTERNAL, "Exception deserializing request!") from None

    def serialize(self, response: Any) -> bytes:
        try:
            serializer = self.response_serializer
            message = response if serializer is None else serializer(response)
            if type(message) is not bytes:
                message = bytes(memoryview(message))
        except Exception:
            log.exception("a response could not be serialized")
            raise Refusal(INTERNAL, "Failed to serialize response!") from None
        if len(message) > self._options.max_send:
            raise too_large("SERVER: ", "Sent", len(message), self._options.max_send)
        return message

    def send_headers(self, metadata: Iterable[Any] | None) -> None:
        self.exchange.grpc_send_headers(metadata or ())
        self.has_sent_headers = True

    def add_callback(self, callback: Callable[[], object]) -> bool:
        """Has `callback` run when the call is over, unless it is."""
        callbacks = self.__dict__.setdefault("_callbacks", [])
        callbacks.append(callback)
        if self.is_over:
            try:
                callbacks.remove(callback)
            except ValueError:
                return True  # Whoever has just ended the call has taken it.
            return False
        return True

    def must_wait_to_send(self, message: bytes | None) -> bool:
        """Whether a single response is to go as a record, which waits for a client that is behind."""
        return message is not None and len(message) > _SMALL and self.exchange.is_congested()

    def succeed(self, message: bytes | None = None) -> None:
        """Answers for a handler that has returned, with any status that it has set."""
        if self._has_upload and not self.is_over and not self.exchange.is_cancelled():
            self.has_returned = True
        if self.code is None and self.trailers is None and message is not None:
            if self._claim():
                self.exchange.reply(message, None)
                if self._callbacks:
                    self._run_callbacks()
        else:
            self.finish(self.number(OK), self.details or "", message)

    def number(self, default: int) -> int:
        """The number of the code that the handler has set."""
        if self.code is None:
            return default
        return NUMBERS[self.code] if isinstance(self.code, grpc.StatusCode) else UNKNOWN

    def finish(self, code: int, details: str, message: bytes | None = None) -> None:
        if self._claim():
            try:
                self.exchange.grpc_finish(
                    code, details.encode(errors="replace"), self.trailers, message
                )
            except (Error, TypeError) as error:
                log.exception("the trailing metadata of %r cannot be sent", self.method)
                self.exchange.grpc_finish(INTERNAL, str(error).encode(errors="replace"), None, None)
            self._run_callbacks()

    def abandon(self) -> None:
        """Answers a call that nobody waits for any more."""
        if self._claim():
            self.is_cancelled = True
            self.exchange.fail(Code.CANCELLED, b"the call was cancelled")
            self._run_callbacks()

    def end_for(self, error: Error) -> None:
        """Ends a call on which a read or a write has failed."""
        if error.code in (Code.TOO_LARGE, Code.BUSY):
            self.finish(RESOURCE_EXHAUSTED, error.message)
        else:
            self.abandon()

    def _claim(self) -> bool:
        """Whether this caller is the one to answer."""
        try:
            self._active.remove(self)
        except KeyError:
            return False
        return True

    def _run_callbacks(self) -> None:
        while self._callbacks:
            try:
                callback = self._callbacks.pop(0)
            except IndexError:
                return
            run_callback(callback)


class BaseContext:
    """The methods that both kinds of servicer context have."""

    def __init__(self, call: ServerCall) -> None:
        self._call = call

    def invocation_metadata(self) -> Any:
        return self._call.metadata()

    def set_trailing_metadata(self, trailing_metadata: Any) -> None:
        self._call.trailers = trailing_metadata

    def set_code(self, code: grpc.StatusCode) -> None:
        self._call.code = code

    def set_details(self, details: str | bytes) -> None:
        if isinstance(details, bytes):
            details = details.decode(errors="replace")
        # An exception is often given in place of its text.
        self._call.details = "" if details is None else str(details)

    def code(self) -> Any:
        return self._call.code

    def set_compression(self, compression: grpc.Compression) -> None:
        """Does nothing: messages are not compressed one by one."""

    def disable_next_message_compression(self) -> None:
        """Does nothing: messages are not compressed one by one."""

    @functools.cached_property
    def session(self) -> Session:
        """Who is calling, as ringport knows it: with a `uid` and a `pid` over shared memory."""
        return Session(**self._call.exchange.session())

    def peer(self) -> str:
        if self.session.address is None:
            return "unix:"
        host, port = self.session.address
        if ":" in host:
            return f"ipv6:{urllib.parse.quote(f'[{host}]', safe=':')}:{port}"
        return f"ipv4:{host}:{port}"

    def peer_identities(self) -> None:
        return None

    def peer_identity_key(self) -> None:
        return None

    def auth_context(self) -> Mapping[str, list[bytes]]:
        is_tls, certificate = self.session.link == "tls", self.session.certificate
        context = {
            "transport_security_type": [b"ssl" if is_tls else b"insecure"],
            "security_level": [b"TSI_PRIVACY_AND_INTEGRITY" if is_tls else b"TSI_SECURITY_NONE"],
        }
        if certificate is not None:
            context["x509_pem_cert"] = [ssl.DER_cert_to_PEM_cert(certificate).encode()]
        return context


def _decompress(message: bytes, encoding: str, limit: int) -> bytes:
    """Stops one byte past `limit`, so that a small message cannot take much memory."""
    if encoding not in _WINDOW_BITS:
        raise Refusal(UNIMPLEMENTED, f"the compression {encoding!r} is not known")
    try:
        decompressor = zlib.decompressobj(_WINDOW_BITS[encoding])
        plain = decompressor.decompress(message, min(limit, 1 << 31) + 1)
    except zlib.error as error:
        raise Refusal(INTERNAL, f"a request could not be decompressed: {error}") from None
    if not decompressor.eof and len(plain) <= limit:
        raise Refusal(INTERNAL, "a compressed request is cut short")
    return plain


def behavior_of(handler: Any) -> Any:
    """The function in a `grpc.RpcMethodHandler`."""
    if handler.request_streaming:
        return handler.stream_stream if handler.response_streaming else handler.stream_unary
    return handler.unary_stream if handler.response_streaming else handler.unary_unary


def no_request(call: ServerCall) -> Refusal:
    return Refusal(UNIMPLEMENTED, f'"{call.method}" requires exactly one request message.')


def session(context: object) -> Session | None:
    """Who is calling a servicer that has this `context`, or `None` if the call came by real gRPC."""
    found = getattr(context, "session", None)
    return found if isinstance(found, Session) else None
