"""Call another process in a microsecond: shared memory, with TCP fallback.

    with ringport.connect("db,tcp://127.0.0.1:7400") as db:
        db.call("echo", b"hi", timeout=1.0)
        for record in db.stream("count", b"10"):
            ...

`listen` starts a server, and `ringport.aio` has both for asyncio. `ringport.graph` is for a
served cell graph, and `ringport.grpc`, which has to be imported, for code that was written for gRPC.
"""

from . import aio, graph
from ._base_client import Fallback
from ._channel import Channel, Selector
from ._channel_services import ChannelService, channel_service
from ._client import Call, Client, UploadWriter, connect
from ._errors import (
    BusyError,
    CancelledError,
    Code,
    ConflictError,
    DeniedError,
    Error,
    InvalidError,
    ServiceError,
    SessionError,
    TimedOutError,
    VoidError,
)
from ._intercept import Interceptor
from ._items import End, Item
from ._messages import Arrays, Data, Reply
from ._metadata import Metadata
from ._native import VERSION as __version__
from ._native import Blob
from ._options import ClientOptions, ServerOptions
from ._request import Request, Session, UploadReader
from ._server import Server, listen
from ._services import Handler, inline, pooled
from ._typed import typed_json

__all__ = [
    "Arrays",
    "Blob",
    "BusyError",
    "Call",
    "CancelledError",
    "Channel",
    "ChannelService",
    "Client",
    "ClientOptions",
    "Code",
    "ConflictError",
    "Data",
    "DeniedError",
    "End",
    "Error",
    "Fallback",
    "Handler",
    "Interceptor",
    "InvalidError",
    "Item",
    "Metadata",
    "Reply",
    "Request",
    "Selector",
    "Server",
    "ServerOptions",
    "ServiceError",
    "Session",
    "SessionError",
    "TimedOutError",
    "UploadReader",
    "UploadWriter",
    "VoidError",
    "__version__",
    "aio",
    "channel_service",
    "connect",
    "graph",
    "inline",
    "listen",
    "pooled",
    "typed_json",
]

# Tracebacks and pickles name the public place, not the private module.
for _name in __all__:
    if isinstance(_public := globals()[_name], type) and _public is not object:
        _public.__module__ = __name__
