"""A process that serves. It sends its address when it is ready, and drains when the socket ends."""

import contextlib
import functools
import importlib
import os
import signal
import socket
import sys
from collections.abc import Mapping
from typing import Any

from .._errors import Error, printable
from .._server import listen
from ._arguments import Settings


class _BadTarget(Exception):
    """A mistake that needs no traceback."""


def work(settings: Settings, descriptor: int) -> int:
    os.set_inheritable(descriptor, False)
    if os.environ.get("LISTEN_PID") == str(os.getppid()):
        os.environ["LISTEN_PID"] = str(os.getpid())
    with socket.socket(fileno=descriptor) as supervisor:
        try:
            sys.path.insert(0, os.path.abspath(settings.app_dir))
            services, intercept = (
                _load_services(settings.target),
                _load_interceptor(settings.intercept),
            )
            _drain_on_signals(supervisor)
            server = listen(
                settings.address, services, intercept=intercept, shared=True, **settings.options
            )
        except (_BadTarget, Error) as error:
            print(f"ringport-serve: {printable(str(error))}", file=sys.stderr)
            return 1
        with server:
            with contextlib.suppress(ConnectionError):
                supervisor.sendall(os.fsencode(server.address) + b"\0")
                supervisor.recv(1)
            server.start_shutdown()
            server.wait(settings.drain_timeout)
    return 0


def _load(target: str) -> Any:
    module_name, name = target.split(":")
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise
        raise _BadTarget(f"there is no module `{module_name}`; see --app-dir") from None
    try:
        return functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        raise _BadTarget(f"the module `{module_name}` has no `{name}`") from None


def _load_interceptor(target: str | None) -> Any:
    if target is None:
        return None
    if not callable(found := _load(target)):
        raise _BadTarget(f"`{target}` must be a function, not a {type(found).__name__}")
    return found


def _load_services(target: str) -> Mapping[str, Any]:
    found = _load(target)
    services = found() if callable(found) else found
    if not isinstance(services, Mapping):
        kind = type(services).__name__
        raise _BadTarget(f"`{target}` must give a dict of functions, not a {kind}")
    return services


def _drain_on_signals(supervisor: socket.socket) -> None:
    """A service manager sends SIGTERM to every process. A child that a service forks dies of it."""
    numbers = signal.SIGINT, signal.SIGTERM

    def hang_up(*_: object) -> None:
        with contextlib.suppress(OSError):
            supervisor.shutdown(socket.SHUT_RDWR)

    earlier = [signal.signal(number, hang_up) for number in numbers]

    def restore() -> None:
        for number, handler in zip(numbers, earlier):
            signal.signal(number, handler)

    os.register_at_fork(after_in_child=restore)
