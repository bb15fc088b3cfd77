"""pyzmq to Python

PAIR sockets are as fast as DEALER ones, and a little faster than REQ and REP.
"""
# mypy: disable-error-code=import-not-found

import child
import payload
import zmq


def serve(job: child.Job) -> None:
    socket = zmq.Context().socket(zmq.PAIR)
    socket.bind(address := f"ipc://{job.folder}/zmq")
    child.tell_parent(address)
    while True:
        socket.send(socket.recv())


def call(job: child.Job) -> None:
    socket = zmq.Context().socket(zmq.PAIR)
    socket.connect(job.address)
    for step in child.steps():
        socket.send(request := payload.small(step))
        payload.check(socket.recv(), request)
