"""The process that starts, watches and replaces the workers. It never imports the services."""

import contextlib
import dataclasses
import enum
import logging
import math
import os
import re
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence

from .._errors import printable
from ._arguments import Settings

_log = logging.getLogger("ringport")

_TIME_TO_CLOSE = 10.0
"""Seconds after the drain timeout before a worker is killed. Cancelled requests get 6 of them."""
_SHORT_LIFE = 1.0
"""A worker that ends within this many seconds of being ready delays its replacement."""
_LONGEST_DELAY = 30.0


class _State(enum.Enum):
    STARTING = enum.auto()
    SERVING = enum.auto()
    STOPPING = enum.auto()


@dataclasses.dataclass(eq=False)
class _WorkerProcess:
    process: subprocess.Popen[bytes]
    control: socket.socket
    """The worker sends its address on this when it is ready, and drains when this is closed."""
    state: _State = _State.STARTING
    received: bytes = b""
    has_hung_up: bool = False
    is_outdated: bool = False
    ready_at: float = math.inf
    kill_at: float = math.inf


def supervise(settings: Settings, arguments: Sequence[str]) -> int:
    signals, signal_writer = socket.socketpair()
    signal_writer.setblocking(False)
    signal.set_wakeup_fd(signal_writer.fileno(), warn_on_full_buffer=False)
    for number in signal.SIGCHLD, signal.SIGHUP, signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: None)
    with signals, signal_writer:
        return _Supervisor(settings, arguments).run(signals)


class _Supervisor:
    def __init__(self, settings: Settings, arguments: Sequence[str]) -> None:
        self._settings = settings
        self._arguments = arguments
        self._workers: list[_WorkerProcess] = []
        # The address with its real ports, once a worker has reported it.
        self._bound: str | None = None
        self._has_announced = False
        self._exit_code: int | None = None
        self._delay = 0.0
        self._start_at = 0.0

    def run(self, signals: socket.socket) -> int:
        while True:
            self._start_workers(now := time.monotonic())
            if self._exit_code is not None and not self._workers:
                return self._exit_code
            for number in self._wait(signals, now):
                if number == signal.SIGHUP:
                    self._reload()
                elif number != signal.SIGCHLD:
                    self._stop_all(0)
            for worker in list(self._workers):
                if worker.process.poll() is not None:
                    self._handle_exit(worker)
                elif worker.kill_at <= time.monotonic():
                    _log.warning("worker %d has not stopped, and is killed", worker.process.pid)
                    worker.process.kill()
                    worker.kill_at = math.inf

    def _workers_in(self, *states: _State) -> list[_WorkerProcess]:
        return [worker for worker in self._workers if worker.state in states]

    def _wait(self, signals: socket.socket, now: float) -> bytes:
        """Waits for a signal, a worker's socket or the next deadline.

        Returns the numbers of the signals that came. If none did, it reads the workers' sockets.
        """
        times = [worker.kill_at for worker in self._workers]
        left = min([*times, self._start_at if self._start_at > now else math.inf]) - now
        active = self._workers_in(_State.STARTING, _State.SERVING)
        listened = {it.control.fileno(): it for it in active if not it.has_hung_up}
        poll = select.poll()
        for descriptor in signals.fileno(), *listened:
            poll.register(descriptor, select.POLLIN)
        ready = dict(poll.poll(max(0, min(left, 3600)) * 1000 if left < math.inf else None))
        if signals.fileno() in ready:
            # Signals come first: a service manager sends SIGTERM to the workers too.
            return signals.recv(4096)
        for descriptor in ready:
            if listened[descriptor].state is not _State.STOPPING:
                self._read_from(listened[descriptor])
        return b""

    def _start_workers(self, now: float) -> None:
        if self._exit_code is not None or now < self._start_at:
            return
        wanted = self._settings.workers
        if self._bound is None and re.search(r":0+\s*(,|$)", self._settings.address):
            wanted = 1
        # A replacement waits for the one before it, so that only one worker more needs memory.
        is_steady = self._workers == self._workers_in(_State.SERVING)
        if is_steady and any(worker.is_outdated for worker in self._workers):
            wanted += 1
        try:
            for _ in range(wanted - len(self._workers_in(_State.STARTING, _State.SERVING))):
                self._workers.append(self._spawn())
        except OSError as error:
            self._fail_to_start(f"cannot start a worker: {error}")

    def _spawn(self) -> _WorkerProcess:
        control, theirs = socket.socketpair()
        with theirs:
            own = [f"--supervisor={theirs.fileno()}", f"--bound={self._bound or ''}"]
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "ringport.serve", *own, *self._arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *_passed_by_systemd()],
                # Ctrl-C is for the supervisor alone.
                process_group=0,
            )
        return _WorkerProcess(process, control)

    def _read_from(self, worker: _WorkerProcess) -> None:
        more = b""
        with contextlib.suppress(ConnectionError):
            more = worker.control.recv(4096)
        worker.received, worker.has_hung_up = worker.received + more, not more
        if worker.state is _State.SERVING and worker.has_hung_up:
            # It has died, or has been sent a signal of its own and is draining.
            _log.warning("worker %d has stopped serving; starting another", worker.process.pid)
            self._update_delay(worker)
            self._stop(worker)
        if worker.state is not _State.STARTING or not worker.received.endswith(b"\0"):
            return
        self._bound = os.fsdecode(worker.received[:-1])
        worker.state, worker.ready_at = _State.SERVING, time.monotonic()
        serving = self._workers_in(_State.SERVING)
        if len(serving) > self._settings.workers:
            oldest = serving[0]
            _log.info("worker %d replaces %d", worker.process.pid, oldest.process.pid)
            self._stop(oldest)
        elif len(serving) == self._settings.workers and not self._has_announced:
            self._has_announced = True
            with contextlib.suppress(OSError):
                os.write(1, f"listening on {printable(self._bound)}\n".encode())
            _notify_systemd("READY=1")

    def _reload(self) -> None:
        if self._exit_code is None:
            _log.info("replacing the workers")
            self._delay = self._start_at = 0.0
            for worker in self._workers_in(_State.STARTING):
                self._stop(worker)
            for worker in self._workers_in(_State.SERVING):
                worker.is_outdated = True

    def _stop_all(self, exit_code: int) -> None:
        if self._exit_code is not None:
            for worker in self._workers:
                worker.process.kill()
            return
        self._exit_code = exit_code
        _notify_systemd("STOPPING=1")
        for worker in self._workers_in(_State.STARTING, _State.SERVING):
            self._stop(worker)

    def _stop(self, worker: _WorkerProcess) -> None:
        # A worker that is still importing its module does not watch the socket yet.
        if worker.state is _State.STARTING:
            worker.process.terminate()
        worker.control.close()
        worker.state = _State.STOPPING
        worker.kill_at = time.monotonic() + self._settings.drain_timeout + _TIME_TO_CLOSE

    def _handle_exit(self, worker: _WorkerProcess) -> None:
        self._workers.remove(worker)
        worker.control.close()
        code = worker.process.returncode
        how = f"exited with {code}" if code >= 0 else f"was killed by signal {-code}"
        if worker.state is _State.STARTING:
            self._fail_to_start(f"worker {worker.process.pid} {how} before it was ready")
        elif worker.state is _State.SERVING:
            _log.warning("worker %d %s; starting another", worker.process.pid, how)
            self._update_delay(worker)
        elif code != 0 and worker.ready_at < math.inf:
            _log.warning("worker %d %s", worker.process.pid, how)

    def _update_delay(self, worker: _WorkerProcess) -> None:
        if time.monotonic() - worker.ready_at < _SHORT_LIFE:
            self._back_off()
        else:
            self._delay = 0.0

    def _fail_to_start(self, cause: str) -> None:
        if not self._has_announced:
            _log.error("%s", cause)
            self._stop_all(1)
        elif len(self._workers_in(_State.SERVING)) >= self._settings.workers:
            _log.error("%s; the old workers stay", cause)
            for worker in self._workers:
                worker.is_outdated = False
        else:
            self._back_off()
            _log.error("%s; trying again in %g s", cause, self._delay)

    def _back_off(self) -> None:
        self._delay = min(max(2 * self._delay, 0.1), _LONGEST_DELAY)
        self._start_at = time.monotonic() + self._delay


def _passed_by_systemd() -> range:
    count = os.environ.get("LISTEN_FDS", "")
    is_ours = os.environ.get("LISTEN_PID") == str(os.getpid()) and count.isdecimal()
    return range(3, 3 + int(count) if is_ours else 3)


def _notify_systemd(state: str) -> None:
    if place := os.environ.get("NOTIFY_SOCKET"):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.sendto(f"{state}\n".encode(), re.sub("^@", "\0", place))
        except OSError as error:
            _log.warning("cannot notify the service manager; check NOTIFY_SOCKET: %s", error)
