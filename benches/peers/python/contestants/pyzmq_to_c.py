"""pyzmq to libzmq's own echo

A proxy from a socket to itself runs no Python.
"""
# mypy: disable-error-code=import-not-found

import child
import zmq

from . import pyzmq

call = pyzmq.call


def serve(job: child.Job) -> None:
    socket = zmq.Context().socket(zmq.PAIR)
    socket.bind(address := f"ipc://{job.folder}/zmq")
    child.tell_parent(address)
    zmq.proxy(socket, socket)
