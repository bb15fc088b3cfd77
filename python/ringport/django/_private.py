"""The private broker of a project that names no `address`: where it is, and how it is started."""

import contextlib
import fcntl
import hashlib
import importlib.util
import logging
import math
import os
import pwd
import select
import shutil
import socket
import stat
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# Seconds without a session after which the broker exits, unless messages live longer.
IDLE_TIME = 600
_LONGEST_IDLE_TIME = 365 * 86400
# Seconds that a broker has to start.
START_TIMEOUT = 30
# Bytes of log past which the next start empties it.
_MAX_LOG = 1 << 20
# All that the broker inherits. The rest may hold secrets, or speak to a service manager.
_VARIABLES = ("LD_LIBRARY_PATH", "PYTHONHOME")
_ADVICE = "Or run `ringport serve ADDRESS` yourself, and set `address` in the layer's CONFIG"


def address() -> str:
    """The path of the socket, which is the same for every process of one user and project."""
    path = str(_folder() / _name())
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


def start(address: str, expiry: float) -> None:
    """Starts the broker, unless another process is doing so or has just done it."""
    idle_time = math.ceil(min(max(IDLE_TIME, expiry), _LONGEST_IDLE_TIME))
    try:
        Path(address).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _try_lock(f"{address}.log") as is_locked:
            if is_locked and not _is_listening(address):
                _launch(address, idle_time)
    except OSError as cause:
        raise OSError(f"{cause}. {_ADVICE}") from None


@contextlib.contextmanager
def _try_lock(path: str) -> Iterator[bool]:
    """Tries to lock the log at `path` during a `with` block, and gives whether it did."""
    with _open_log(path) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            yield False
            return
        try:
            yield True
        finally:
            # Closing is not enough, since a child that was forked meanwhile shares the lock.
            fcntl.flock(file, fcntl.LOCK_UN)


def _open_log(path: str) -> BinaryIO:
    return open(path, "ab+", 0, opener=lambda path, flags: os.open(path, flags, 0o600))


def _is_listening(address: str) -> bool:
    # A socket's address holds only 107 bytes, so it is reached through a descriptor.
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        handle = os.open(address, os.O_PATH)
        try:
            probe.connect(f"/proc/self/fd/{handle}")
        finally:
            os.close(handle)
        return True
    return False


def _launch(address: str, idle_time: int) -> None:
    script = str(Path(__file__).absolute().with_name("_daemon.py"))
    arguments = ["serve", address, f"--exit-when-idle={idle_time}s"]
    with _open_log(f"{address}.log") as log:
        if log.tell() > _MAX_LOG:
            log.truncate(0)
        logged = log.seek(0, os.SEEK_END)
        with subprocess.Popen(
            [_interpreter(), "-P", "-S", script, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            cwd="/",
            env={name: os.environ[name] for name in _VARIABLES if name in os.environ},
            start_new_session=True,
            umask=0o077,
        ) as launcher:
            assert launcher.stdout is not None
            output = select.poll()
            output.register(launcher.stdout, select.POLLIN)
            if not output.poll(START_TIMEOUT * 1000):
                launcher.kill()
                raise OSError(f"it was not ready after {START_TIMEOUT} s; see {address}.log")
            is_ready = launcher.stdout.readline().startswith(b"listening on ")
        if not is_ready and not _is_listening(address):
            log.seek(logged)
            last_line = log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise OSError(last_line or f"{_interpreter()} ended without a word")


def _interpreter() -> str:
    """Under a host that embeds Python, such as uWSGI, `sys.executable` is the host or nothing."""
    name = f"python{sys.version_info.major}.{sys.version_info.minor}"
    own = [sys.executable] if os.path.basename(sys.executable or "").startswith("python") else []
    beside = [os.path.join(prefix, "bin", name) for prefix in (sys.prefix, sys.base_prefix)]
    for candidate in (*own, *beside, name):
        if found := shutil.which(candidate):
            return os.path.abspath(found)
    raise OSError(f"{sys.executable!r} is not Python; put {name} on PATH")
