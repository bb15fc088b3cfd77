"""A request, as its service sees it."""

import dataclasses
from typing import Any, Self

from . import _json, _native
from ._arrays import unpack
from ._errors import TimedOutError
from ._loop import finish
from ._messages import Link
from ._metadata import Metadata


@dataclasses.dataclass(frozen=True, kw_only=True)
class Session:
    """Who is calling.

    A local client has `uid`, `gid` and `pid`, as the kernel gave them. One from the network has an
    `address`, and a `certificate` in DER if it was asked for one. The `label` is whatever the
    client chose to say, so decide nothing by it.
    """

    id: int
    label: str
    link: Link
    is_admin: bool
    uid: int | None = None
    gid: int | None = None
    pid: int | None = None
    address: tuple[str, int] | None = None
    certificate: bytes | None = None


class UploadReader:
    """The records that a client streams with its request. Read them with `for` or `async for`.

    The loop ends only if the client finished its upload, and raises if the client gave up.
    """

    def __init__(self, exchange: _native.Exchange) -> None:
        self._exchange = exchange

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        if (record := self._exchange.next_record().wait()) is None:
            raise StopIteration
        return record

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if (record := await finish(self._exchange.next_record())) is None:
            raise StopAsyncIteration
        return record


class Request:
    """What a client sent, and the means to learn that it is no longer wanted.

    A request is *cancelled* when the client cancels it, dies or is shut down by force. It is
    *stopping* when it is cancelled or a graceful shutdown has begun. Work that ends by itself
    should watch for the first; work that never would, such as a subscription, for the second.
    """

    __slots__ = ("_exchange", "body")

    def __init__(self, exchange: _native.Exchange) -> None:
        self._exchange = exchange
        self.body: bytes = exchange.body()

    def json(self, expected: Any = Any, /) -> Any:
        """The body as JSON, of the type `expected` if that is given: see `typed_json`."""
        return _json.decode(self.body, expected)

    @property
    def metadata(self) -> Metadata:
        """The metadata that the client gave."""
        return Metadata(self._exchange.metadata())

    @property
    def time_remaining(self) -> float | None:
        """Seconds for which the caller will go on waiting, if it has set a timeout."""
        return self._exchange.time_remaining()

    def add_header(self, name: str, value: str | bytes) -> None:
        """Adds to the answer's headers. They go before the first record; later ones are trailers."""
        self._exchange.add_headers([(name, value)])

    def send_headers(self) -> None:
        """Sends the headers now, even if there are none, for a client that waits for them."""
        self._exchange.send_headers()

    def add_trailer(self, name: str, value: str | bytes) -> None:
        """Adds to the answer's trailers, which go with an error as with a reply."""
        self._exchange.add_trailers([(name, value)])

    @property
    def blobs(self) -> tuple[memoryview, ...]:
        """The blobs that the client attached: read-only, and valid for as long as they are kept."""
        return self._exchange.blobs()

    @property
    def arrays(self) -> Any:
        """The NumPy array, or the dict of them, that the client gave as `arrays`. They are read-only."""
        return unpack(self.blobs)

    @property
    def upload(self) -> UploadReader | None:
        """The stream of records from the client, if the request has one."""
        return UploadReader(self._exchange) if self._exchange.has_upload() else None

    @property
    def service(self) -> str:
        """The name of the service that was called."""
        return self._exchange.service()

    @property
    def session(self) -> Session:
        """The session that the request came in on."""
        return Session(**self._exchange.session())

    @property
    def is_cancelled(self) -> bool:
        """Whether the request is cancelled. An async service is also cancelled as a task."""
        return self._exchange.is_cancelled()

    @property
    def is_stopping(self) -> bool:
        """Whether the request is stopping."""
        return self._exchange.is_stopping()

    def wait_cancelled(self, timeout: float | None = None) -> bool:
        """Blocks until the request is cancelled, and returns `False` if `timeout` comes first."""
        return self._wait(False, timeout)

    def wait_stopping(self, timeout: float | None = None) -> bool:
        """Blocks until the request is stopping, and returns `False` if `timeout` comes first."""
        return self._wait(True, timeout)

    async def stopping(self) -> None:
        """Returns when the request is stopping."""
        await finish(self._exchange.signalled(True))

    def _wait(self, stopping: bool, timeout: float | None) -> bool:
        try:
            self._exchange.signalled(stopping).wait(timeout)
        except TimedOutError:
            return False
        return True

    def __repr__(self) -> str:
        return f"<ringport.Request for {self.service!r}, {len(self.body)} bytes>"
