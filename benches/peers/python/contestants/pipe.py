"""Pipe, send_bytes

Nothing is pickled, each side keeps one array for all steps, and the socket has a larger buffer.
"""

import socket
from multiprocessing import Pipe
from multiprocessing.connection import Connection

import child
import payload

SEND_BUFFER = 1 << 20


def accept(job: child.Job) -> Connection:
    """Makes a pipe, and passes one end to the client, which is not this process's child."""
    ours, theirs = Pipe()
    with theirs, socket.create_server(f"{job.folder}/pipe", family=socket.AF_UNIX) as listener:
        child.tell_parent(listener.getsockname())
        with listener.accept()[0] as client:
            socket.send_fds(client, [b"."], [theirs.fileno()])
    return ours


def connect(job: child.Job) -> Connection:
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(job.address)
        end = socket.socket(fileno=socket.recv_fds(server, 1, 1)[1][0])
    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER)
    return Connection(end.detach())


def serve(job: child.Job) -> None:
    pipe, array = accept(job), payload.empty(job.size)
    while True:
        pipe.recv_bytes_into(array.data)
        pipe.send_bytes(payload.digest(array))


def call(job: child.Job) -> None:
    pipe, array = connect(job), payload.empty(job.size)
    for step in child.steps():
        digest = payload.fill(array, step)
        pipe.send_bytes(array.data.cast("B"))
        payload.check(pipe.recv_bytes(), digest)
