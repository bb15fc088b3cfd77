"""Child processes, and waiting for things to happen."""

import contextlib
import os
import queue
import signal
import subprocess
import sys
import textwrap
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path

import ringport

TESTS = Path(__file__).parent
REPOSITORY = TESTS.parent.parent
COMMAND = str(Path(sys.executable).with_name("ringport"))
# Not `-X dev`, with which asyncio complains on stderr whenever the machine is slow.
PYTHON = [sys.executable, "-u", "-Xfaulthandler", "-Wdefault", "-Wignore:This process"]
# How long anything may take before it counts as never happening, in seconds.
PATIENCE = 20.0


def unique() -> str:
    return uuid.uuid4().hex[:12]


def both_links() -> str:
    """An address for a new server."""
    return f"{unique()},tcp://127.0.0.1:0"


def lasting_address(link: str) -> str:
    """An address for one server after another, on a loopback address that nothing else uses."""
    host = "127.{}.{}.{}".format(*(1 + byte % 254 for byte in os.urandom(3)))
    return unique() if link == "shm" else f"tcp://{host}:7400"


def entry(address: str, link: str) -> str:
    """One link's entry of an address that `both_links` began."""
    return address.split(",")[["shm", "tcp"].index(link)]


def eventually(condition: Callable[[], object], patience: float = PATIENCE) -> None:
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)


class Process:
    """A child whose output is read line by line. Leaving a `with` block kills it and its own."""

    def __init__(self, *command: str, cwd: Path | None = None, pass_fds=()) -> None:
        self.errors = open(os.memfd_create("stderr"), "a+")  # noqa: SIM115
        pipe = subprocess.PIPE
        self.child = subprocess.Popen(
            command,
            stdin=pipe,
            stdout=pipe,
            stderr=self.errors,
            text=True,
            cwd=cwd,
            pass_fds=pass_fds,
            process_group=0,
        )
        self.pid = self.child.pid
        self.signal = self.child.send_signal
        self._lines: queue.Queue[str | None] = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        with self.child.stdout as lines:
            for line in lines:
                self._lines.put(line.rstrip("\n"))
        self._lines.put(None)

    def line(self) -> str:
        line = self._lines.get(timeout=PATIENCE)
        assert line is not None, f"the process ended early:\n{self.stderr()}"
        return line

    def tell(self, line: str = "") -> None:
        print(line, file=self.child.stdin, flush=True)

    def stderr(self) -> str:
        return Path(f"/proc/self/fd/{self.errors.fileno()}").read_text()

    def wait(self) -> int:
        return self.child.wait(PATIENCE)

    def finish(self, code: int = 0) -> list[str]:
        """The rest of the output of a process that exits with `code` and nothing on stderr."""
        assert (self.wait(), self.stderr()) == (code, "")
        return list(iter(lambda: self._lines.get(timeout=PATIENCE), None))

    def __enter__(self):
        return self

    def __exit__(self, *_) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self.child.wait()
        self.child.stdin.close()
        self.errors.close()


def python(*parts: str, **variables: object) -> Process:
    """Runs a program, with these variables set and the usual modules imported."""
    lines = ["import asyncio, os, signal, sys, threading, time, ringport"]
    lines += [f"{name} = {value!r}" for name, value in variables.items()]
    lines += map(textwrap.dedent, parts)
    return Process(*PYTHON, "-c", "\n".join(lines))


class ServerProcess(Process):
    """A child that listens on both links. It is asked to stop before it is killed."""

    def __init__(self, *command: str) -> None:
        super().__init__(*command, both_links())
        self.address = self.line().removeprefix("listening on ")

    def __exit__(self, *_) -> None:
        self.child.terminate()
        try:
            self.wait()
        finally:
            super().__exit__()


class Witness:
    """Learns what `worker.py` did with a request whose body is `tag`, through another session."""

    def __init__(self, client: ringport.Client) -> None:
        self._client = client
        self.tag = unique().encode()

    def saw(self, event: str) -> None:
        self._client.call("await_event", self.tag + b" " + event.encode(), timeout=PATIENCE)
