"""The command line. The server's options are spelt as those of `ringport serve`."""

import argparse
import dataclasses
import grp
import pwd
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

MAX_WORKERS = 512
"""Half of the members that an address can have, which leaves room to replace the whole command."""

_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600}
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmg", 1)
    for suffix, base in [("", 1000), ("b", 1000), ("ib", 1024)]
}

_NOTES = """\
It prints `listening on ADDRESS` when every worker is ready, and starts a worker again if it dies.
SIGHUP replaces the workers one by one, with the code as it is then. Ctrl-C or SIGTERM lets running
requests finish, and a second one ends them.

example:
  ringport-serve model:services model --workers 4"""


@dataclasses.dataclass(frozen=True)
class Settings:
    target: str
    address: str
    workers: int
    app_dir: str
    intercept: str | None
    drain_timeout: float
    options: dict[str, Any]
    """For `listen`."""
    supervisor: int | None
    """In a worker, the descriptor of its socket to the supervisor."""


def parse(arguments: Sequence[str]) -> Settings:
    """Exits with 2 and a message if the arguments make no sense."""
    parser = argparse.ArgumentParser(
        prog="ringport-serve",
        usage="%(prog)s MODULE[:NAME] ADDRESS [--workers N] [OPTIONS]",
        description="Serve a module's services from several processes that share one address.",
        epilog=_NOTES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "target",
        metavar="MODULE[:NAME]",
        type=_target,
        help="a dict of services, or a function that returns one (NAME's default: services)",
    )
    add("address", metavar="ADDRESS", help="such as model or model,tcp://127.0.0.1:7400")
    add("--workers", metavar="N", type=_workers, default=1, help="processes (default: 1)")
    add("--app-dir", metavar="FOLDER", default=".", help="where MODULE is (default: .)")
    add(
        "--intercept",
        metavar="MODULE[:NAME]",
        type=lambda text: _target(text, "intercept"),
        help="a function to put around every service (NAME's default: intercept)",
    )
    add(
        "--drain-timeout",
        metavar="TIME",
        type=_time,
        default=10.0,
        help="how long the requests of a worker that is stopping get (default: 10s)",
    )
    add("--supervisor", type=int, help=argparse.SUPPRESS)
    add("--bound", help=argparse.SUPPRESS)
    _add_server_options(parser.add_argument_group("the options of ringport.listen").add_argument)

    given = vars(parser.parse_args(arguments))
    given["address"] = given.pop("bound") or given["address"]
    own = [field.name for field in dataclasses.fields(Settings) if field.name != "options"]
    settings = {name: given.pop(name) for name in own}
    options = {name: value for name, value in given.items() if value is not None}
    return Settings(**settings, options=options)


def _add_server_options(add: Callable[..., object]) -> None:
    add("--token-file", dest="token", metavar="FILE", type=_token)
    add("--admin-token-file", dest="admin_token", metavar="FILE", type=_token)
    add("--allow-uid", dest="allow_uids", metavar="USER", type=_list(_user), action="extend")
    add("--allow-gid", dest="allow_gids", metavar="GROUP", type=_list(_group), action="extend")
    add("--no-board", dest="status_board", action="store_false")
    add("--no-compression", dest="compression", action="store_false")
    add("--no-auth", action="store_true")
    add("--insecure", action="store_true")
    valued: list[tuple[str, Callable[[str], object], str]] = [
        ("FILE", str, "tls-cert tls-key tls-client-ca"),
        ("TIME", _time, "handshake-timeout keep-alive busy-wait"),
        ("TIME", lambda text: _time(text) or None, "idle-timeout"),
        ("SIZE", _size, "stack-size max-message session-memory stream-window"),
        ("SIZE", _size, "ring-size max-blob-bytes"),
        ("N", _count, "max-sessions admin-sessions max-requests max-blobs"),
        ("N", _count, "max-handlers session-handlers"),
    ]
    for metavar, kind, names in valued:
        for name in names.split():
            add(f"--{name}", metavar=metavar, type=kind)


def _target(text: str, default_name: str = "services") -> str:
    module, _, name = text.partition(":")
    parts = [*module.split("."), *(name.split(".") if ":" in text else [])]
    if module.endswith(".py") or not all(part.isidentifier() for part in parts):
        raise argparse.ArgumentTypeError(
            f"write a module and a name in it, such as model:services, not {text!r}"
        )
    return f"{module}:{name or default_name}"


def _list(item: Callable[[str], int]) -> Callable[[str], list[int]]:
    return lambda text: [item(part) for part in text.split(",")]


def _count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", text):
        raise argparse.ArgumentTypeError(f"write a whole number, such as 4, not {text!r}")
    return int(text)


def _workers(text: str) -> int:
    if not 1 <= (count := _count(text)) <= MAX_WORKERS:
        raise argparse.ArgumentTypeError(f"it must be from 1 to {MAX_WORKERS}")
    return count


def _amount(text: str, units: Mapping[str, float], example: str) -> float:
    parts = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]+)?) *([a-z]*)", text.lower())
    if not parts or parts[2] not in units:
        raise argparse.ArgumentTypeError(f"write {example}, not {text!r}")
    return float(parts[1]) * units[parts[2]]


def _time(text: str) -> float:
    return _amount(text, _SECONDS, "seconds, such as 2.5, or a time such as 500ms or 2m")


def _size(text: str) -> int:
    return int(_amount(text, _BYTES, "bytes, such as 4096, or a size such as 64KiB or 1GiB"))


def _token(path: str) -> bytes:
    try:
        content = Path(path).read_bytes()
        is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return content.decode("utf-16" if is_utf16 else "utf-8-sig").encode()
    except (OSError, UnicodeError) as error:
        raise argparse.ArgumentTypeError(f"cannot read {path!r}: {error}") from None


def _user(text: str) -> int:
    return _id(text, lambda name: pwd.getpwnam(name).pw_uid)


def _group(text: str) -> int:
    return _id(text, lambda name: grp.getgrnam(name).gr_gid)


def _id(text: str, look_up: Callable[[str], int]) -> int:
    try:
        return _count(text) if text.isdigit() else look_up(text)
    except (KeyError, ValueError):
        raise argparse.ArgumentTypeError(f"this machine does not know {text!r}") from None
