"""The work of every Django channel layer. A job's `size` is the group's, or 0 for no group.

The server has the consumers, each a task that waits in `receive`. The client sends one message, to
the only consumer or to the group, and the last consumer to get it replies.
"""
# mypy: disable-error-code="import-not-found,import-untyped"

import asyncio
import ctypes
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import child
import payload
import uvloop

Layer = Any

_PR_SET_PDEATHSIG = 1

run: Callable[[Any], object] = uvloop.run
"""A contestant for asyncio's own loop replaces this."""


def start_broker(program: str, *arguments: str, ready: str) -> None:
    """Runs a program, preferably this environment's, until this process ends, on both cores."""
    cores = sorted(os.sched_getaffinity(os.getppid()))[:2]

    def before_exec() -> None:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        os.sched_setaffinity(0, cores)

    own = os.path.join(sys.prefix, "bin", program)
    command = [own if os.path.exists(own) else program, *arguments]
    # This process has no other thread yet.
    broker = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=before_exec)  # noqa: PLW1509
    if not any(ready in line for line in broker.stdout or ()):
        raise RuntimeError(f"{program} did not start")
    _brokers.append(broker)


_brokers: list[subprocess.Popen[str]] = []


def start_redis(job: child.Job) -> str:
    """A Redis on loopback that keeps nothing on disk."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    options = ["--bind", "127.0.0.1", "--port", str(port), "--dir", job.folder, "--save", ""]
    start_broker("redis-server", *options, ready="Ready to accept connections")
    return f"redis://127.0.0.1:{port}"


def redis_hosts(address: str) -> list[dict[str, object]]:
    """With no timeout, which would cost a timer for each command and trip between turns."""
    return [{"address": address, "socket_timeout": None}]


def serve(job: child.Job, address: str, connect: Callable[[str], Layer]) -> None:
    run(_serve(job, address, connect(address)))


def call(job: child.Job, connect: Callable[[str], Layer]) -> None:
    address, channel = json.loads(job.address)
    run(_call(job, channel, connect(address)))


async def _serve(job: child.Job, address: str, layer: Layer) -> None:
    channels = [await layer.new_channel() for _ in range(job.size or 1)]
    for channel in channels[: job.size]:
        await layer.group_add("room", channel)
    received = 0

    async def consume(channel: str) -> None:
        nonlocal received
        step = 0
        while True:
            message = await layer.receive(channel)
            step += 1
            if message["step"] != step:
                raise ValueError("a message was lost or repeated")
            received += 1
            if received == step * len(channels):
                await layer.send(message["reply"], {"type": "reply", "text": message["text"]})

    consumers = asyncio.gather(*map(consume, channels))
    child.tell_parent(json.dumps([address, channels[0]]))
    await consumers


async def _call(job: child.Job, channel: str, layer: Layer) -> None:
    reply = await layer.new_channel()
    send, target = (layer.group_send, "room") if job.size else (layer.send, channel)
    for step in child.steps():
        text = payload.small(step)
        await send(target, {"type": "chat.message", "step": step, "text": text, "reply": reply})
        payload.check((await layer.receive(reply))["text"], text)
