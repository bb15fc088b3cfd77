"""The private broker of a project that names no `address`: where it is, and how it is started."""

import contextlib
import hashlib
import importlib.util
import logging
import math
import os
import pwd
import re
import shutil
import socket
import stat
import sys
from pathlib import Path

from .. import _native

# Seconds without a session after which the broker exits, unless messages live longer.
IDLE_TIME = 600
_LONGEST_IDLE_TIME = 365 * 86400
# Seconds that a broker has to start.
START_TIMEOUT = 30
# All that the broker inherits. The rest may hold secrets, or speak to a service manager.
_VARIABLES = ("LD_LIBRARY_PATH", "PYTHONHOME")


def address(broker: object = None) -> str:
    """The path of the socket, which is the same for one user and one project or name of a `broker`."""
    if broker is not None and not (
        isinstance(broker, str) and re.fullmatch(r"[\w.-]{1,40}", broker, re.ASCII)
    ):
        raise ValueError(
            f"`broker` must be 1 to 40 letters, digits, `.`, `-` or `_`, not {broker!r}"
        )
    path = str(_folder() / (_name() if broker is None else f"django+{broker}.broker"))
    if "," in path:
        raise ValueError(f"a socket's path cannot have a comma, as {path} has; set RINGPORT_DIR")
    return path


def _folder() -> Path:
    """The socket's folder. A service and a login must agree, so XDG_RUNTIME_DIR is not used."""
    if chosen := os.environ.get("RINGPORT_DIR"):
        return Path(chosen).absolute()
    with contextlib.suppress(KeyError, OSError):
        home = Path(pwd.getpwuid(os.geteuid()).pw_dir)
        if home.stat().st_uid == os.geteuid() and os.access(home, os.W_OK):
            # Several machines may share a home.
            return home / ".local/state/ringport" / socket.gethostname()
    with contextlib.suppress(OSError):
        if b"/systemd-private-" in Path("/proc/self/mountinfo").read_bytes():
            logging.getLogger("ringport").warning(
                "the private broker is in this service's own /tmp, where no other process finds "
                "it; set RINGPORT_DIR, or `address` in the layer's CONFIG"
            )
    return _claim(Path(f"/tmp/ringport-{os.geteuid()}"))


def _claim(folder: Path) -> Path:
    """Makes or checks a private folder in /tmp, where another owner could pose as the broker."""
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError as cause:
        raise ValueError(f"no folder for the private broker: {cause}; set RINGPORT_DIR") from None
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise ValueError(f"{folder} is not this user's private folder; set RINGPORT_DIR")
    return folder


def _name() -> str:
    """The socket's name, from the project's path.

    That is the top package of its settings, or the folder of a lone settings module.
    """
    top = os.environ.get("DJANGO_SETTINGS_MODULE", "").partition(".")[0]
    spec = None
    with contextlib.suppress(ValueError):
        spec = importlib.util.find_spec(top) if top else None
    if spec is None:
        return "django"
    places = spec.submodule_search_locations or [os.path.dirname(spec.origin or "")]
    place = os.path.realpath(next(iter(places)))
    return f"django-{hashlib.sha256(os.fsencode(place)).hexdigest()[:12]}"


def command(address: str, expiry: float) -> tuple[str, list[str], list[tuple[str, str]]] | str:
    """The program, arguments and environment that start the broker, or why there are none."""
    idle_time = math.ceil(min(max(IDLE_TIME, expiry), _LONGEST_IDLE_TIME))
    native = os.path.abspath(_native.__file__)
    script = os.path.join(os.path.dirname(native), "django", "_daemon.py")
    environment = [(name, os.environ[name]) for name in _VARIABLES if name in os.environ]
    try:
        return _interpreter(), ["-P", "-S", script, native, address, str(idle_time)], environment
    except OSError as cause:
        return str(cause)


def _interpreter() -> str:
    """Under a host that embeds Python, such as uWSGI, `sys.executable` is the host or nothing."""
    name = f"python{sys.version_info.major}.{sys.version_info.minor}"
    own = [sys.executable] if os.path.basename(sys.executable or "").startswith("python") else []
    beside = [os.path.join(prefix, "bin", name) for prefix in (sys.prefix, sys.base_prefix)]
    for candidate in (*own, *beside, name):
        if found := shutil.which(candidate):
            return os.path.abspath(found)
    raise OSError(f"{sys.executable!r} is not Python; put {name} on PATH")
