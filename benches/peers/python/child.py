"""A child's side of a measurement, as in `rivals/src/child.rs`."""

import json
import os
import signal
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from time import monotonic_ns, process_time_ns
from typing import NoReturn

# Seconds after which a client that is stuck ends, and the run fails.
STUCK_SECONDS = 60


class Job:
    """A child's instructions, as in `rivals/src/job.rs`. A server's `address` is empty."""

    def __init__(self, order: str, harness: str) -> None:
        self._fields = json.loads(order)
        self._harness = harness
        self.size: int = self._fields["entry"]["size"]
        self.is_stream: bool = self._fields["entry"]["pattern"] == "Stream"
        self.folder: str = self._fields["folder"]
        self.address: str = self._fields["address"] or ""

    def exec_rust_contestant(self, contestant: str) -> NoReturn:
        """Replaces this process with the Rust harness, run as this variant of `Contestant`."""
        self._fields["entry"]["contestant"] = contestant
        os.execv(self._harness, [self._harness, "--job", json.dumps(self._fields)])


def tell_parent(message: object) -> None:
    """Tells the parent something. A server's only message is its address."""
    print(json.dumps(message), flush=True)


def steps() -> Iterator[int]:
    """Yields the number of each step that the parent orders, and times the loop's body."""
    overhead, first = _overhead(), 1
    signal.alarm(0)
    tell_parent(None)
    for line in sys.stdin:
        signal.alarm(STUCK_SECONDS)
        times = json.loads(line)
        readings: list[int] = []
        cpu_before = process_time_ns()
        yield from _repeat(first, times["end"], readings)
        cpu = process_time_ns() - cpu_before
        latencies = [max(0, span - overhead) for span in _spans(readings, times["record_from"])]
        client_round = {
            "steps": [len(latencies)],
            "elapsed": sum(latencies),
            "all_steps": len(readings) - 1,
            "cpu": cpu,
            "latencies": list(Counter(latencies).items()),
        }
        tell_parent(client_round)
        first += len(readings) - 1
        signal.alarm(0)


def _repeat(step: int, end: int, readings: list[int]) -> Iterator[int]:
    """Yields numbers from `step` until `end`, and reads the clock before and after each."""
    readings.append(now := monotonic_ns())
    while now < end:
        yield step
        step += 1
        readings.append(now := monotonic_ns())


def _spans(readings: list[int], record_from: int) -> list[int]:
    return [after - before for before, after in pairwise(readings) if after >= record_from]


def _overhead() -> int:
    """Nanoseconds that the loop and its clock add to a step."""
    readings: list[int] = []
    for _ in _repeat(0, monotonic_ns() + 2_000_000, readings):
        pass
    return min(_spans(readings, 0), default=0)
