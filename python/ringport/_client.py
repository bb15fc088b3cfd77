"""The blocking client."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self, TypeVar, Unpack, overload

from . import _native
from ._base_client import BaseCall, BaseClient, BaseUploadWriter
from ._channel import Channel
from ._errors import Error
from ._messages import Arrays, Data, Reply, received
from ._metadata import Metadata, MetadataLike
from ._options import ClientOptions

T = TypeVar("T")


def connect(address: str, **options: Unpack[ClientOptions]) -> Client:
    """Connects to the first entry of `address` that works, such as `db,tcp://127.0.0.1:7400`.

    With `reconnect` the client outlives its sessions: it may be made before its server and before
    a fork, and a request waits for a server. With `balance` it also uses every server there is.
    """
    return Client(_native.connect(address, options).wait())


class Client(BaseClient):
    """A session with a server, which any number of threads may share.

    A request's `timeout` covers all of it, streams included; when it passes, the request is
    cancelled and raises `TimedOutError`. An exception that interrupts a wait, such as
    `KeyboardInterrupt`, cancels the request too.

    A client that reconnects sends a request again if its session ended before it ran. One that
    may have run is sent again only if it is `idempotent`.
    """

    def call(
        self,
        service: str,
        body: Data = b"",
        *,
        timeout: float | None = None,
        blobs: Iterable[Data] = (),
        arrays: Arrays | None = None,
        idempotent: bool = False,
        metadata: MetadataLike | None = None,
    ) -> Reply:
        """Calls `service` and waits for its reply."""
        operation = self._request_operation(
            self._native.call, service, body, timeout, blobs, arrays, idempotent, metadata
        )
        return received(operation.wait())

    @overload
    def call_json(
        self,
        service: str,
        value: object = ...,
        *,
        returns: type[T],
        timeout: float | None = ...,
        idempotent: bool = ...,
        metadata: MetadataLike | None = ...,
    ) -> T: ...
    @overload
    def call_json(
        self,
        service: str,
        value: object = ...,
        *,
        returns: Any = ...,
        timeout: float | None = ...,
        idempotent: bool = ...,
        metadata: MetadataLike | None = ...,
    ) -> Any: ...
    def call_json(
        self,
        service: str,
        value: object = None,
        *,
        returns: Any = Any,
        timeout: float | None = None,
        idempotent: bool = False,
        metadata: MetadataLike | None = None,
    ) -> Any:
        """Calls `service` with `value` in JSON, and reads its reply as the type `returns`."""
        body = self._json_body(value)
        reply = self.call(service, body, timeout=timeout, idempotent=idempotent, metadata=metadata)
        return reply.json(returns)

    def stream(
        self,
        service: str,
        body: Data = b"",
        *,
        timeout: float | None = None,
        blobs: Iterable[Data] = (),
        arrays: Arrays | None = None,
        idempotent: bool = False,
        metadata: MetadataLike | None = None,
    ) -> Call:
        """Sends a request, and returns the call from which to read its records and its reply."""
        operation = self._request_operation(
            self._native.stream, service, body, timeout, blobs, arrays, idempotent, metadata
        )
        return Call(operation.wait())

    def duplex(
        self,
        service: str,
        body: Data = b"",
        *,
        timeout: float | None = None,
        blobs: Iterable[Data] = (),
        arrays: Arrays | None = None,
        idempotent: bool = False,
        metadata: MetadataLike | None = None,
    ) -> tuple[UploadWriter, Call]:
        """Like `stream`, for a request that goes on with a stream of records to the server."""
        operation = self._request_operation(
            self._native.duplex, service, body, timeout, blobs, arrays, idempotent, metadata
        )
        upload, call = operation.wait()
        return UploadWriter(upload), Call(call)

    def channel(self, service: str, body: Data = b"") -> Channel:
        """Opens a channel to a `channel_service`."""
        return Channel(self._native.channel(service, body).wait())

    def wait_connected(self, timeout: float | None = None) -> None:
        """Waits until the client is connected. One that does not reconnect raises if it is not."""
        self._native.wait_connected(timeout).wait()

    def shutdown(self, *, force: bool = False, timeout: float | None = None) -> None:
        """Refuses new requests, and waits until those in flight have been answered.

        With `force` they are cancelled first. After a timeout the shutdown goes on.
        """
        self._native.shutdown(force).wait(timeout)


class Call(BaseCall):
    """A request in flight. Iterating gives its records, and then raises its error if it has one.

    One thread at a time may read it. Closing it, or letting it go, cancels the request.
    """

    def next_record(self, timeout: float | None = None) -> bytes | None:
        """The next record, or `None` at the end. After this `timeout` the request goes on."""
        if self._answer is not None:
            self._stored_reply()  # Raises the request's error, if it had one.
            return None
        try:
            return self._native.next_record().wait(timeout)
        except (Error, TypeError):
            raise
        except BaseException:  # The wait was interrupted, as by Ctrl-C.
            self.cancel()
            raise

    def headers(self, timeout: float | None = None) -> Metadata:
        """The headers that the service sends first. They are empty if a record or the reply comes first."""
        if (headers := self._stored_headers()) is not None:
            return headers
        return Metadata(self._native.headers().wait(timeout))

    def wait(self) -> Reply:
        """Waits for the reply. Records that have not been read are dropped."""
        if (reply := self._stored_reply()) is not None:
            return reply
        operation = self._native.wait()
        try:
            return self._store_reply(operation.wait())
        except Error as error:
            self._store_error(error)
            raise

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        if (record := self.next_record()) is None:
            self.wait()
            raise StopIteration
        return record


class UploadWriter(BaseUploadWriter):
    """Streams records to the service. A `with` block finishes it, or abandons it on an error."""

    def write(self, record: Data, *, timeout: float | None = None) -> None:
        """Writes a record, waiting while the service is a window behind."""
        writing = self._native.write(record)
        try:
            writing.wait(timeout)
        except (Error, TypeError):
            raise
        except BaseException:  # The wait was interrupted, as by Ctrl-C.
            self._native.cancel()
            raise
