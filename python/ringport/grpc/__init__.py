"""Runs the stubs and the servicers that gRPC generates over ringport.

    channel = ringport.grpc.insecure_channel("localhost:50051")  # was grpc.insecure_channel
    server = ringport.grpc.server(pool)                           # was grpc.server

Everything else, such as `grpc.RpcError` and `grpc.intercept_channel`, stays grpcio's.
`ringport.grpc.aio` stands in for `grpc.aio` in the same way.
"""

import importlib.util

if importlib.util.find_spec("grpc") is None:
    raise ImportError("ringport.grpc needs grpcio; install ringport[grpc]")

from . import aio
from ._channel import Channel, insecure_channel
from ._options import secure_channel
from ._server import Server, server
from ._server_call import session

__all__ = ["Channel", "Server", "aio", "insecure_channel", "secure_channel", "server", "session"]
