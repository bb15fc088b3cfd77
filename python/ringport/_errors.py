"""The error codes, and the few exceptions that sort them."""

import contextlib
import dataclasses
import enum
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, TypeAlias

from ._metadata import EMPTY, AnswerPairs, Metadata

Reason: TypeAlias = Literal[
    "unset", "invalid", "failed", "interrupted", "lost", "runaway", "not_run", "removed"
]


class Code(enum.IntEnum):
    """The exact kind of an `Error`. Numbers and names never change."""

    UNKNOWN = 1
    FAILED = 2
    CANCELLED = 3
    SESSION_CLOSED = 4
    UNKNOWN_SERVICE = 5
    TOO_LARGE = 6
    BUSY = 7
    INVALID = 8
    DENIED = 9
    NOT_FOUND = 10
    TIMED_OUT = 11
    CONNECTION_LOST = 12
    UNREACHABLE = 13
    PROTOCOL = 14
    VERSION = 15
    STREAM_CLOSED = 16
    WOULD_BLOCK = 17
    WOULD_DEADLOCK = 18
    FORKED = 19
    ADDRESS_IN_USE = 20
    SYSTEM = 21
    FULL = 22
    VOID = 23
    CONFLICT = 24


class Error(Exception):
    """Any failure of ringport's. A service that raises one passes its code on to the caller.

    `message` may be a peer's text, so `str()` shows it with control characters escaped.

    `may_have_run` says whether the request that failed may have reached its function. If not, it
    is safe to send again. Go by this and not by the class, since a service can raise any.

    `headers` and `trailers` are those of the answer that it came as.
    """

    headers: Metadata = EMPTY
    trailers: Metadata = EMPTY
    _codes: ClassVar[tuple[Code, ...]] = (Code.FAILED,)

    def __init__(self, message: str, code: Code | None = None) -> None:
        super().__init__(message)
        self.message = str(message)
        self.code = self._codes[0] if code is None else Code(code)
        self.may_have_run = True

    def __str__(self) -> str:
        return printable(self.message)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.message, self.code), self.__dict__


class ServiceError(Error):
    """The service could not do what was asked."""

    _codes: ClassVar[tuple[Code, ...]] = (Code.FAILED, Code.UNKNOWN, Code.NOT_FOUND)


@dataclasses.dataclass(frozen=True)
class Cause:
    """A cell that is void for a reason of its own. `log` is what its job printed, not escaped."""

    cell: str
    reason: Reason
    message: str
    log: str


class VoidError(ServiceError):
    """A graph's cell has no value, because of `causes`. A traceback shows their logs."""

    _codes = (Code.VOID,)

    def __init__(
        self, message: str, code: Code | None = None, *, causes: Iterable[Cause] = ()
    ) -> None:
        super().__init__(message, code)
        self.causes = tuple(causes)
        for cause in self.causes:
            if lines := cause.log.splitlines():
                self.add_note("\n  ".join(map(printable, [f"The log of `{cause.cell}`:", *lines])))


class ConflictError(ServiceError):
    """Nothing was set, because a cell was not as the edit required."""

    _codes = (Code.CONFLICT,)


class InvalidError(Error, ValueError):
    """An argument makes no sense, is too large, or names no service."""

    _codes = (Code.INVALID, Code.TOO_LARGE, Code.UNKNOWN_SERVICE)


class DeniedError(Error, PermissionError):
    """The caller's user, token or certificate does not allow this."""

    _codes = (Code.DENIED,)


class BusyError(Error):
    """A limit is reached. The same thing may work later."""

    _codes = (Code.BUSY, Code.FULL)


class TimedOutError(Error, TimeoutError):
    """A timeout has passed."""

    _codes = (Code.TIMED_OUT,)


class CancelledError(Error):
    """The request was cancelled, or the other side wants no more of a stream."""

    _codes = (Code.CANCELLED, Code.STREAM_CLOSED)


class SessionError(Error, ConnectionError):
    """There is no session, or it has ended."""

    _codes = (
        Code.CONNECTION_LOST,
        Code.SESSION_CLOSED,
        Code.UNREACHABLE,
        Code.PROTOCOL,
        Code.VERSION,
        Code.FORKED,
    )


_CLASSES = {
    code: kind
    for kind in (*Error.__subclasses__(), *ServiceError.__subclasses__())
    for code in kind._codes
}


def from_code(
    number: int, message: str, may_have_run: bool = True, metadata: AnswerPairs = None
) -> Error:
    """The exception for an error that the native module reports."""
    code = Code(number)
    error = _CLASSES.get(code, Error)(message, code)
    error.may_have_run = may_have_run
    if metadata is not None:
        error.headers, error.trailers = map(Metadata, metadata)
    return error


def describe(error: BaseException) -> str:
    """The type and the text of any exception, for a peer."""
    with contextlib.suppress(Exception):
        if text := str(error):
            return f"{type(error).__name__}: {text}"
    return type(error).__name__


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that could drive a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
