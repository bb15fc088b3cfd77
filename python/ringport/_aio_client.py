"""The asyncio client."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from typing import Any, Self, TypeVar, Unpack, overload

from . import _native
from ._aio_channel import Channel
from ._base_client import BaseCall, BaseClient, BaseUploadWriter
from ._errors import Error
from ._loop import attach_reactors, finish
from ._messages import Arrays, Data, Reply, received
from ._metadata import Metadata, MetadataLike
from ._opening import AsyncClosing, Opening, OpeningStream
from ._options import ClientOptions

T = TypeVar("T")


def connect(address: str, **options: Unpack[ClientOptions]) -> Opening[Client]:
    """Connects to the first entry of `address` that works. Use `await` or `async with`."""

    async def opened() -> Client:
        native = await finish(_native.connect(address, options))
        attach_reactors(native)
        return Client(native)

    return Opening(opened())


class Client(BaseClient, AsyncClosing):
    """A session with a server: see `ringport.Client`. Cancelling a task cancels its request."""

    async def call(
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
        return received(await finish(operation))

    @overload
    async def call_json(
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
    async def call_json(
        self,
        service: str,
        value: object = ...,
        *,
        returns: Any = ...,
        timeout: float | None = ...,
        idempotent: bool = ...,
        metadata: MetadataLike | None = ...,
    ) -> Any: ...
    async def call_json(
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
        reply = await self.call(
            service, body, timeout=timeout, idempotent=idempotent, metadata=metadata
        )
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
    ) -> OpeningStream[Call]:
        """Sends a request and gives its call. Use `async for`, `async with` or `await`."""

        async def opened() -> Call:
            operation = self._request_operation(
                self._native.stream, service, body, timeout, blobs, arrays, idempotent, metadata
            )
            return Call(await finish(operation))

        return OpeningStream(opened())

    async def duplex(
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
        upload, call = await finish(operation)
        return UploadWriter(upload), Call(call)

    def channel(self, service: str, body: Data = b"") -> Opening[Channel]:
        """Opens a channel to a `channel_service`. Use `await` or `async with`."""

        async def opened() -> Channel:
            return Channel(await finish(self._native.channel(service, body)))

        return Opening(opened())

    async def wait_connected(self, timeout: float | None = None) -> None:
        """Waits until the client is connected. One that does not reconnect raises if it is not."""
        await finish(self._native.wait_connected(timeout))

    async def shutdown(self, *, force: bool = False, timeout: float | None = None) -> None:
        """Refuses new requests, and waits until those in flight have been answered.

        With `force` they are cancelled first. After a timeout the shutdown goes on.
        """
        await finish(self._native.shutdown(force), timeout)


class Call(BaseCall, AsyncClosing):
    """A request in flight. Iterating gives its records, and then raises its error if it has one.

    One task at a time may read it. Closing it, or letting it go, cancels the request.
    """

    async def next_record(self, timeout: float | None = None) -> bytes | None:
        """The next record, or `None` at the end. After this `timeout` the request goes on."""
        if self._answer is not None:
            self._stored_reply()  # Raises the request's error, if it had one.
            return None
        try:
            return await finish(self._native.next_record(), timeout)
        except asyncio.CancelledError:
            self.cancel()
            raise

    async def headers(self, timeout: float | None = None) -> Metadata:
        """The headers that the service sends first. They are empty if a record or the reply comes first."""
        if (headers := self._stored_headers()) is not None:
            return headers
        pairs = await finish(self._native.headers(), timeout)
        return Metadata(pairs)

    async def wait(self) -> Reply:
        """Waits for the reply. Records that have not been read are dropped."""
        if (reply := self._stored_reply()) is not None:
            return reply
        operation = self._native.wait()
        try:
            return self._store_reply(await finish(operation))
        except Error as error:
            self._store_error(error)
            raise

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if (record := await self.next_record()) is None:
            await self.wait()
            raise StopAsyncIteration
        return record


class UploadWriter(BaseUploadWriter, AsyncClosing):
    """Streams records to the service. A `with` block finishes it, or abandons it on an error."""

    async def write(self, record: Data, *, timeout: float | None = None) -> None:
        """Writes a record, waiting while the service is a window behind."""
        try:
            await finish(self._native.write(record), timeout)
        except asyncio.CancelledError:
            self._native.cancel()
            raise
