"""Starts the private broker in the background: `_daemon.py NATIVE_MODULE ADDRESS IDLE_SECONDS`.

It writes one line, which is empty once a broker listens, and otherwise the cause. It is run by its
path, so any interpreter will do. A first test may give it less than a second on a busy machine, so it
imports only what is built in.
"""

import _imp
import _signal  # type: ignore[import-not-found]
import _socket
import fcntl
import os
import select
import sys
from importlib.machinery import ModuleSpec

# Seconds that a broker has to start.
START_TIMEOUT = 30
# Bytes of log past which the next start empties it.
MAX_LOG = 1 << 20


def close_descriptors() -> None:
    """Closes all but the standard ones."""
    os.closerange(3, max(map(int, os.listdir("/proc/self/fd"))) + 1)


def leave_starter() -> None:
    """Gives up whatever the starter has passed on."""
    close_descriptors()
    os.setsid()
    os.umask(0o077)
    for number in _signal.valid_signals() - {_signal.SIGKILL, _signal.SIGSTOP, _signal.SIGPIPE}:
        _signal.signal(number, _signal.SIG_DFL)
    _signal.pthread_sigmask(_signal.SIG_SETMASK, ())


def is_listening(address: str) -> bool:
    probe = _socket.socket(_socket.AF_UNIX)
    try:
        probe.setblocking(False)
        # A socket's address holds only 107 bytes, so it is reached through a descriptor.
        handle = os.open(address, os.O_PATH)
        try:
            probe.connect(f"/proc/self/fd/{handle}")
        finally:
            os.close(handle)
    except OSError:
        return False
    finally:
        probe.close()
    return True


def serve(native_path: str, address: str, idle_time: str) -> int:
    native = _imp.create_dynamic(ModuleSpec("ringport._native", None, origin=native_path))
    _imp.exec_dynamic(native)
    arguments = ["serve", address, f"--exit-when-idle={idle_time}s"]
    return int(native.run_command(arguments, (sys.executable, ["-P", "-m", "ringport"])))


def start(native_path: str, address: str, idle_time: str) -> None:
    """Returns once a broker listens. Of several that start at once, one starts it."""
    os.makedirs(os.path.dirname(address), 0o700, exist_ok=True)
    flags = os.O_RDWR | os.O_CREAT | os.O_APPEND
    lock, log = (os.open(f"{address}.log", flags, 0o600) for _ in range(2))
    fcntl.flock(lock, fcntl.LOCK_EX)
    if is_listening(address):
        return
    if os.fstat(log).st_size > MAX_LOG:
        os.ftruncate(log, 0)
    logged, (output, broker_output) = os.fstat(log).st_size, os.pipe()
    if (broker := os.fork()) == 0:
        os.dup2(broker_output, 1)
        os.dup2(log, 2)
        close_descriptors()
        try:
            os._exit(serve(native_path, address, idle_time))
        except BaseException as error:  # noqa: BLE001 - this process must not return from here
            print(error, file=sys.stderr, flush=True)
            os._exit(1)
    os.close(broker_output)
    if not select.select([output], [], [], START_TIMEOUT)[0]:
        os.kill(broker, _signal.SIGKILL)
        raise OSError(f"it was not ready after {START_TIMEOUT} s; see {address}.log")
    if not os.read(output, 4096).startswith(b"listening on ") and not is_listening(address):
        said = os.pread(log, MAX_LOG, logged).decode(errors="replace")
        raise OSError(said.strip().rpartition("\n")[2] or "it ended without a word")


if __name__ == "__main__":
    try:
        leave_starter()
        start(*sys.argv[1:])
    except OSError as cause:
        os.write(1, str(cause).encode(errors="replace"))
    os.write(1, b"\n")
    # The starter reaps this process, and init adopts the broker.
    os._exit(0)
