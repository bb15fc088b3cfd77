"""Python's Unix socket

Both sides block, and know the size of a message, so they pay for no framing.
"""

import socket

import child
import payload


def serve(job: child.Job) -> None:
    with socket.create_server(f"{job.folder}/unix", family=socket.AF_UNIX) as listener:
        child.tell_parent(listener.getsockname())
        client, size = listener.accept()[0], job.size
        while request := client.recv(size):
            client.sendall(request)


def call(job: child.Job) -> None:
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(job.address)
        size = job.size
        for step in child.steps():
            server.sendall(request := payload.small(step))
            payload.check(server.recv(size), request)
