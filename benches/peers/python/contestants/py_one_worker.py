"""ringport-serve, one worker"""

import os
import subprocess
import sys
import time
from collections import deque
from pathlib import Path

import child
import payload
import ringport

IN_FLIGHT = 4
CPU_SECONDS = 0.005


def compute(request: ringport.Request) -> bytes:
    end = time.thread_time() + CPU_SECONDS
    while time.thread_time() < end:
        sum(range(1000))
    return request.body


services = {"bench": compute}


def serve_from(workers: int, job: child.Job) -> None:
    command = [sys.executable, "-m", "ringport.serve", __name__, f"{job.folder}/ringport"]
    options = [f"--workers={workers}", f"--app-dir={Path(child.__file__).parent}"]
    # It stops when this process is killed, and so do its workers.
    tied = ["setpriv", "--pdeathsig=TERM", *command, *options]
    with subprocess.Popen(tied, stdout=subprocess.PIPE) as server:
        assert server.stdout is not None
        ready = os.fsdecode(server.stdout.readline())
        child.tell_parent(ready.removeprefix("listening on ").strip())


def serve(job: child.Job) -> None:
    serve_from(1, job)


def call(job: child.Job) -> None:
    with ringport.connect(job.address, balance=True) as client:
        calls: deque[tuple[bytes, ringport.Call]] = deque()
        for step in child.steps():
            while len(calls) < IN_FLIGHT:
                request = payload.small(step + len(calls))
                calls.append((request, client.stream("bench", request)))
            request, oldest = calls.popleft()
            payload.check(oldest.wait(), request)
