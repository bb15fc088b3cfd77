"""The keyword arguments of `connect` and `listen`. Times are in seconds, and sizes in bytes.

Each has the meaning and the default of the Rust setting of the same name. `None` is the default.
A client asks for one stage with `compress`, and a server offers both with `compression`.
"""

import os
import threading
from collections.abc import Sequence
from typing import Literal, TypeAlias, TypedDict

from ._errors import InvalidError

_Path: TypeAlias = str | os.PathLike[str] | None


class SessionOptions(TypedDict, total=False):
    """The options of one session."""

    label: str | None
    token: str | bytes | None
    admin: bool
    insecure: bool
    compress: Literal["zstd", "deflate"] | None
    tls_ca: _Path
    tls_cert: _Path
    tls_key: _Path
    connect_timeout: float | None
    keep_alive: float | None
    busy_wait: float | None


class ClientOptions(SessionOptions, total=False):
    """The options of `connect`."""

    reconnect: bool
    balance: bool
    reconnect_timeout: float | None


class ServerOptions(TypedDict, total=False):
    """The options of `listen`."""

    token: str | bytes | None
    admin_token: str | bytes | None
    no_auth: bool
    shared: bool
    insecure: bool
    allow_uids: Sequence[int]
    allow_gids: Sequence[int]
    tls_cert: _Path
    tls_key: _Path
    tls_client_ca: _Path
    status_board: bool
    compression: bool
    handshake_timeout: float | None
    keep_alive: float | None
    idle_timeout: float | None
    busy_wait: float | None
    stack_size: int | None
    max_sessions: int | None
    admin_sessions: int | None
    max_requests: int | None
    max_message: int | None
    session_memory: int | None
    stream_window: int | None
    ring_size: int | None
    max_blobs: int | None
    max_blob_bytes: int | None
    max_handlers: int | None
    session_handlers: int | None


def seconds(timeout: float | None) -> float | None:
    """A timeout, checked as the native module does it, for one of Python's own waits."""
    if timeout is not None and not timeout >= 0:
        raise InvalidError(f"a time must be 0 or more seconds, not {timeout}")
    return None if timeout is None or timeout >= threading.TIMEOUT_MAX else timeout
