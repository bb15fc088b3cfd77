"""Stands in for `grpc.aio.insecure_channel` and `grpc.aio.server`. See `ringport.grpc`."""

from .._options import secure_channel
from ._channel import Channel, insecure_channel
from ._server import Server, server

__all__ = ["Channel", "Server", "insecure_channel", "secure_channel", "server"]
