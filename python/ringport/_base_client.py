"""What the blocking client and the asyncio client have in common: all that never waits."""

import dataclasses
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Self, TypeVar

from . import _json, _native
from ._errors import Error, from_code
from ._messages import Arrays, Data, Link, Reply, ReplyParts, attachments, received
from ._metadata import AnswerPairs, Metadata, MetadataLike, pairs_of

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Fallback:
    """An entry of the address that was passed over, and why."""

    address: str
    error: Error


class Closing:
    """Something that a `with` block closes. That never waits, so asyncio code can do it too."""

    __slots__ = ()

    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self.close()


class BaseClient(Closing):
    def __init__(self, native: _native.Client) -> None:
        self._native = native

    def _request_operation(
        self,
        start: Callable[..., T],
        service: str,
        body: Data,
        timeout: float | None,
        blobs: Iterable[Data],
        arrays: Arrays | None,
        idempotent: bool,
        metadata: MetadataLike | None,
    ) -> T:
        """Checks a request's arguments, and gives the operation that `start` makes of them.

        Nothing is sent until the operation is waited for, so a failure here has not run.
        """
        try:
            pairs = None if metadata is None else pairs_of(metadata)
            return start(service, body, timeout, attachments(blobs, arrays), idempotent, pairs)
        except Error as error:
            error.may_have_run = False
            raise

    @staticmethod
    def _json_body(value: object) -> bytes:
        try:
            return _json.encode(value)
        except Error as error:
            error.may_have_run = False
            raise

    @property
    def is_connected(self) -> bool:
        """Whether there is a session that takes requests, as far as this side can tell."""
        return self._native.is_connected()

    @property
    def link(self) -> Link:
        """The kind of link that the session got."""
        return self._native.link()

    @property
    def address(self) -> str:
        """The entry of the address that gave the session."""
        return self._native.address()

    @property
    def fallbacks(self) -> list[Fallback]:
        """The entries that were tried before the one in `address`, and why each failed."""
        entries = self._native.fallbacks()
        return [Fallback(address, from_code(code, why, False)) for address, code, why in entries]

    @property
    def max_message(self) -> int:
        """The most bytes that the server allows in a body or a record."""
        return self._native.max_message()

    @property
    def session_id(self) -> int:
        """The id by which the server knows the session."""
        return self._native.session_id()

    @property
    def services(self) -> list[str]:
        """The names of the server's services, in alphabetical order."""
        return self._native.services()

    @property
    def stages(self) -> list[str]:
        """The names of the stages in force, such as the one that `compress` asked for."""
        return self._native.stages()

    def close(self) -> None:
        """Closes the link now. Requests in flight are cancelled, and raise `SessionError`."""
        self._native.close()

    def __repr__(self) -> str:
        return f"<ringport client of {self.address!r}, session {self.session_id}>"


class BaseCall(Closing):
    def __init__(self, native: _native.Call) -> None:
        self._native = native
        # The reply, or the arguments of `from_code`. An exception would keep its frames alive.
        self._answer: Reply | tuple[int, str, bool, AnswerPairs] | None = None

    def cancel(self) -> None:
        """Asks the service to stop, from any thread. It still answers, usually with an error."""
        self._native.cancel()

    def close(self) -> None:
        """Cancels the request unless it has been answered, and drops what has not been read."""
        self._native.close()

    def _store_reply(self, parts: ReplyParts) -> Reply:
        self._answer = reply = received(parts)
        return reply

    def _store_error(self, error: Error) -> None:
        metadata = list(error.headers.pairs), list(error.trailers.pairs)
        self._answer = error.code, error.message, error.may_have_run, metadata

    def _stored_headers(self) -> Metadata | None:
        """The headers of the answer that an earlier `wait` got, if any."""
        try:
            return None if (reply := self._stored_reply()) is None else reply.headers
        except Error as error:
            if not error.headers:
                raise
            return error.headers

    def _stored_reply(self) -> Reply | None:
        """The reply that an earlier `wait` got, if any. If it got an error, raises that again."""
        if isinstance(self._answer, tuple):
            raise from_code(*self._answer)
        return self._answer


class BaseUploadWriter(Closing):
    def __init__(self, native: _native.UploadWriter) -> None:
        self._native = native
        self._has_ended = False

    def finish(self) -> None:
        """Ends the stream: these were all the records."""
        if not self._has_ended:
            self._native.finish()
            self._has_ended = True

    def close(self) -> None:
        """Unless the stream is finished, tells the service that the records are not all there."""
        self._has_ended = True
        self._native.close()

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if kind is None:
            self.finish()
        self.close()
