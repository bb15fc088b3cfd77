"""What the blocking server and the asyncio server have in common: handlers, ports and limits."""

import functools
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import grpc

from .. import _native
from .._base_server import BaseServer as RunningServer
from .._errors import Code, Error
from .._options import ServerOptions
from ._background import Background
from ._options import Options
from ._server_call import CallDetails, ServerCall
from ._status import RESOURCE_EXHAUSTED, UNAVAILABLE, UNIMPLEMENTED, Refusal, log

# The name of the ringport service that takes every call.
SERVICE = "grpc"

_DEFAULT_MESSAGE, _MAX_MESSAGE = 64 << 20, 1 << 30
_DEFAULT_MEMORY = 512 << 20
_MAX_CALLS = 1 << 16


class BaseServer:
    """As in grpcio, a server stops when the program lets it go.

    So nothing that it owns, the native servers included, may refer to it strongly.
    """

    def __init__(
        self,
        handlers: Iterable[grpc.GenericRpcHandler] | None,
        options: Options,
        maximum_concurrent_rpcs: int | None,
        settings: ServerOptions,
        make_real: Callable[[], Any],
    ) -> None:
        self._options = options
        self._max_calls = maximum_concurrent_rpcs
        self._settings = settings
        self._make_real = make_real
        self._real: Any = None
        self._entries: list[str] = []
        self._generic: list[grpc.GenericRpcHandler] = []
        self._registered: dict[str, Any] = {}
        self._registrations: list[tuple[str, Mapping[str, Any]]] = []
        self._find_handler = functools.partial(_find_handler, self._registered, self._generic)
        self._servers: list[Any] = []
        self._active: set[ServerCall] = set()
        self._background = Background()
        # As in gRPC, a port is bound when it is added. Its calls wait here for `start` or `stop`.
        self._gate = threading.Event()
        self._is_started = False
        self.add_generic_rpc_handlers(handlers or ())
        weakref.finalize(self, _stop_abandoned, self._servers, self._gate).atexit = False

    @property
    def address(self) -> str:
        """The address to give to `insecure_channel`, with the real port in place of each 0."""
        targets = [entry for entry in self._entries if entry.startswith(("grpc://", "unix:"))]
        return ",".join([*(entry for entry in self._entries if entry not in targets), *targets[:1]])

    def add_generic_rpc_handlers(self, generic_rpc_handlers: Iterable[Any]) -> None:
        handlers = tuple(generic_rpc_handlers)
        for handler in handlers:
            if not hasattr(handler, "service"):
                raise AttributeError(
                    f"{handler!r} is no grpc.GenericRpcHandler: it has no `service`"
                )
        self._generic += handlers
        if self._real is not None:
            self._real.add_generic_rpc_handlers(handlers)

    def add_registered_method_handlers(
        self, service_name: str, method_handlers: Mapping[str, Any]
    ) -> None:
        self._registrations.append((service_name, method_handlers))
        self._registered |= {f"/{service_name}/{name}": it for name, it in method_handlers.items()}
        if self._real is not None:
            self._real.add_registered_method_handlers(service_name, method_handlers)

    def add_insecure_port(self, address: str) -> int:
        """Listens on a ringport address, which may end in `grpc://host:port`, or on one of gRPC's.

        A real gRPC server with the same servicers takes that. Returns its port, or else that of a
        `tcp://` entry, or else 1.
        """
        parsed, port = _native.GrpcAddress(address), None
        if (target := parsed.target()) is not None:
            port = self._real_server().add_insecure_port(target)
            is_unix = target.startswith("unix:")
            self._entries.append(
                target if is_unix else f"grpc://{target.rpartition(':')[0]}:{port}"
            )
        if (entries := parsed.entries(port)) is None:
            return port or 1
        is_companion = parsed.may_have_companion()
        # Processes that share gRPC's port share its companion.
        is_shared = is_companion and self._options.reuses_port and not address.startswith("unix:")
        try:
            bound = self._listen(entries, {**self._limits(), "shared": is_shared, **self._settings})
        except Error as error:
            if not is_companion:
                raise RuntimeError(f"Failed to bind to address {address}: {error}") from error
            log.warning("serving %s by real gRPC only: %s", address, error)
            return port or 1
        self._entries += bound.split(",")
        own_ports = (int(it.rpartition(":")[2]) for it in bound.split(",") if "://" in it)
        return port or next(own_ports, 1)

    def add_secure_port(self, address: str, server_credentials: grpc.ServerCredentials) -> int:
        """Has a real gRPC server listen on `address`. No call gets round its credentials."""
        parsed = _native.GrpcAddress(address)
        if not parsed.may_have_companion() and parsed.entries(None) is not None:
            raise ValueError(
                "add_secure_port: gRPC's credentials cannot apply over ringport; give "
                "add_insecure_port a tls:// address, and the server tls_cert and tls_key"
            )
        return int(self._real_server().add_secure_port(parsed.target(), server_credentials))

    def _listen(self, entries: str, settings: ServerOptions) -> str:
        """Starts a ringport server, and returns its address."""
        raise NotImplementedError

    def _limits(self) -> ServerOptions:
        options = self._options
        largest = max(options.max_receive, options.max_send if options.has_max_send else 0)
        message = min(max(largest, _DEFAULT_MESSAGE), _MAX_MESSAGE)
        return {
            "max_message": message,
            "session_memory": max(_DEFAULT_MEMORY, 2 * message),
            "max_requests": min(options.max_streams or _MAX_CALLS, _MAX_CALLS),
        }

    def _real_server(self) -> Any:
        if self._real is None:
            self._real = self._make_real()
            self._real.add_generic_rpc_handlers(tuple(self._generic))
            for registration in self._registrations:
                self._real.add_registered_method_handlers(*registration)
        return self._real

    def _details(self, call: ServerCall) -> CallDetails:
        return CallDetails(call.method, call.metadata())

    def _check(self, call: ServerCall, handler: Any) -> None:
        if handler is None:
            raise Refusal(UNIMPLEMENTED, "Method not found!")
        if self._max_calls is not None and len(self._active) > self._max_calls:
            raise Refusal(RESOURCE_EXHAUSTED, "Concurrent RPC limit exceeded!")
        if call.metadata_size > self._options.max_metadata:
            sizes = f"{call.metadata_size} vs. {self._options.max_metadata}"
            raise Refusal(RESOURCE_EXHAUSTED, f"received metadata size exceeds limit ({sizes})")

    def _cancel_all_calls(self) -> None:
        for call in list(self._active):
            call.is_cancelled = True
            call.finish(UNAVAILABLE, "Cancelling all calls")


def _find_handler(
    registered: Mapping[str, Any],
    generic: Iterable[grpc.GenericRpcHandler],
    details: grpc.HandlerCallDetails,
) -> Any:
    if (handler := registered.get(details.method)) is not None:
        return handler
    found = (it.service(details) for it in generic)
    return next((handler for handler in found if handler is not None), None)


def refuse_as_stopped(exchange: _native.Exchange) -> None:
    exchange.fail(Code.SESSION_CLOSED, b"the server is not running", False)


def _stop_abandoned(servers: list[RunningServer], gate: threading.Event) -> None:
    """Gives up the addresses and lets the calls finish. It may run on any thread, so never waits."""

    def wait_for_calls() -> None:
        gate.set()
        for running in servers:
            if native := running._running_native:
                native.wait().wait()
            running._mark_stopped()

    if any(running._running_native for running in servers):
        for running in servers:
            running.start_shutdown()
        threading.Thread(target=wait_for_calls, name="ringport", daemon=True).start()
