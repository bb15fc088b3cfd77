"""What requests and replies are made of."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, TypeAlias

from . import _json, _native
from ._arrays import pack, unpack
from ._metadata import EMPTY, AnswerPairs, Metadata

if TYPE_CHECKING:
    from typing_extensions import Buffer

    # Before Python 3.12, NumPy's stubs do not declare that an array is a buffer.
    class _Array(Protocol):
        @property
        def __array_interface__(self) -> Any: ...

    Data: TypeAlias = Buffer | _Array
    Arrays: TypeAlias = _Array | Mapping[str, _Array]
else:
    Data = Arrays = object

Link: TypeAlias = Literal["shm", "tcp", "tls"]
ReplyParts: TypeAlias = tuple[bytes, tuple[memoryview, ...], AnswerPairs]


class Reply(bytes):
    """The body of a reply, as `bytes`, with its `blobs`, `arrays`, `headers` and `trailers`.

    The blobs of a reply that has arrived are read-only memoryviews of the sender's own memory. A
    service returns a `Reply` to attach some: any buffers, of which a `Blob` is not copied. Its
    headers and trailers go by `Request.add_header` and `add_trailer`, and not by the `Reply`.
    """

    blobs: tuple[memoryview, ...] = ()
    headers: Metadata = EMPTY
    trailers: Metadata = EMPTY

    def __new__(
        cls, body: Data = b"", *, blobs: Iterable[Data] = (), arrays: Arrays | None = None
    ) -> Self:
        _native.check_buffer(body)
        reply = super().__new__(cls, memoryview(body))  # type: ignore[arg-type]
        reply.blobs = attachments(blobs, arrays) or ()  # type: ignore[assignment]
        return reply

    @functools.cached_property
    def arrays(self) -> Any:
        """The NumPy array, or the dict of them, that was given as `arrays`. They are read-only."""
        return unpack(self.blobs)

    def json(self, expected: Any = Any, /) -> Any:
        """The body as JSON, of the type `expected` if that is given: see `typed_json`."""
        return _json.decode(self, expected)

    def __reduce__(self) -> tuple[Any, ...]:
        metadata = list(self.headers.pairs), list(self.trailers.pairs)
        return _unpickle, (bytes(self), [bytes(blob) for blob in self.blobs], metadata)


def _unpickle(body: bytes, blobs: list[bytes], metadata: AnswerPairs = None) -> Reply:
    return received((body, tuple(map(memoryview, blobs)), metadata))


def received(parts: ReplyParts) -> Reply:
    """The reply with this body, these blobs, and these headers and trailers."""
    reply = bytes.__new__(Reply, parts[0])
    if parts[1]:
        reply.blobs = parts[1]
    if parts[2]:
        reply.headers, reply.trailers = map(Metadata, parts[2])
    return reply


def attachments(blobs: Iterable[Data], arrays: Arrays | None) -> tuple[Data, ...] | None:
    """The arguments `blobs` and `arrays`, in the form that the native module takes."""
    if arrays is not None:
        return (*(attachments(blobs, None) or ()), pack(arrays))
    if type(blobs) is tuple:
        return blobs or None
    try:
        memoryview(blobs).release()  # type: ignore[arg-type]
    except TypeError:
        return tuple(blobs)
    # An array would otherwise be sent as one blob for each row.
    raise TypeError("`blobs` takes a list of buffers; put this one in a list")
