"""gRPC's channel arguments: those that ringport carries out, passes by, or refuses."""

import dataclasses
import sys
from collections.abc import Iterable
from typing import Any, NoReturn, TypeAlias

ChannelArguments: TypeAlias = Iterable[tuple[str, Any]] | None

UNLIMITED = sys.maxsize

# These tune HTTP/2, TCP or gRPC's own upkeep. They decide neither who may call nor what a call does.
_TUNING = (
    "grpc.census",
    "grpc.channel_id",
    "grpc.channel_pool_domain",
    "grpc.client_idle_timeout_ms",
    "grpc.compression_enabled_algorithms_bitset",
    "grpc.default_compression_",
    "grpc.dns_",
    "grpc.enable_channelz",
    "grpc.enable_http_proxy",
    "grpc.enable_retries",
    "grpc.experimental.tcp_",
    "grpc.http2.",
    "grpc.initial_reconnect_backoff_ms",
    "grpc.keepalive_",
    "grpc.max_channel_trace_",
    "grpc.max_connection_idle_ms",
    "grpc.max_reconnect_backoff_ms",
    "grpc.min_reconnect_backoff_ms",
    "grpc.optimization_target",
    "grpc.per_rpc_retry_buffer_size",
    "grpc.service_config_disable_resolution",
    "grpc.tcp_",
    "grpc.use_local_subchannel_pool",
    "SingleThreadedUnaryStream",
)


@dataclasses.dataclass
class Options:
    """What a channel's or a server's arguments ask of ringport."""

    given: tuple[tuple[str, Any], ...]
    max_receive: int = 4 << 20
    max_send: int = UNLIMITED
    has_max_send: bool = False
    max_metadata: int = UNLIMITED
    max_streams: int | None = None
    user_agent: str = ""
    balances: bool = False
    reuses_port: bool = True

    @classmethod
    def parse(cls, arguments: ChannelArguments) -> "Options":
        options = cls(tuple((name, value) for name, value in arguments or ()))
        for name, value in options.given:
            options._take(name.decode() if isinstance(name, bytes) else name, value)
        return options

    def _take(self, name: str, value: Any) -> None:
        match name:
            case "grpc.max_receive_message_length" | "grpc.max_message_length":
                self.max_receive = _size(name, value)
            case "grpc.max_send_message_length":
                self.max_send, self.has_max_send = _size(name, value), True
            case "grpc.max_metadata_size" | "grpc.absolute_max_metadata_size":
                self.max_metadata = min(self.max_metadata, _size(name, value))
            case "grpc.max_concurrent_streams":
                self.max_streams = _size(name, value)
            case "grpc.primary_user_agent" | "grpc.secondary_user_agent":
                self.user_agent = f"{self.user_agent} {value}".strip()
            case "grpc.lb_policy_name" if value in ("pick_first", "round_robin"):
                self.balances = value == "round_robin"
            case "grpc.so_reuseport":
                self.reuses_port = bool(value)
            case _ if not name.startswith(_TUNING):
                raise ValueError(f"the option {name!r} cannot apply over ringport; leave it out")


def _size(name: str, value: Any) -> int:
    if not isinstance(value, int):
        raise TypeError(f"the option {name!r} takes an int, not {value!r}")
    return UNLIMITED if value < 0 else value


def secure_channel(*_: object, **__: object) -> NoReturn:
    """Refuses, since ringport cannot use gRPC's credentials and must not drop them."""
    raise ValueError(
        "secure_channel: gRPC's credentials cannot apply over ringport; give insecure_channel a "
        "tls:// address and tls_ca, or a grpc.secure_channel as its fallback"
    )
