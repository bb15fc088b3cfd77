"""execnet, popen gateway

The gateway's worker has to be the harness's server, which has its own core and whose CPU time is
counted. So what execnet starts only passes its pipes and arguments on, and the server becomes that.
"""
# mypy: disable-error-code=import-not-found

import os
import shlex
import socket
import sys

import child
import execnet
import payload

ECHO = """
for item in channel:
    channel.send(item)
"""
PASS_ON = """
import socket, sys
server = socket.socket(socket.AF_UNIX)
server.connect(sys.argv[1])
socket.send_fds(server, [chr(0).join(sys.argv[2:]).encode()], [0, 1])
"""


def serve(job: child.Job) -> None:
    with socket.create_server(f"{job.folder}/execnet", family=socket.AF_UNIX) as listener:
        child.tell_parent(listener.getsockname())
        arguments, pipes, _, _ = socket.recv_fds(listener.accept()[0], 4096, 2)
    for number, pipe in enumerate(pipes):
        os.dup2(pipe, number)
    os.execv(sys.executable, [sys.executable, *arguments.decode().split("\0")])


def call(job: child.Job) -> None:
    spec = execnet.XSpec("popen")
    spec.python = shlex.join([sys.executable, "-c", PASS_ON, job.address])
    channel = execnet.makegateway(spec).remote_exec(ECHO)
    for step in child.steps():
        item = payload.small(step)
        channel.send(item)
        payload.check(channel.receive() or b"", item)
