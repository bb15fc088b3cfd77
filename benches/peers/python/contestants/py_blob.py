"""ringport, a Blob filled in place"""

import child
import payload
import ringport

from . import py_to_py


def serve(job: child.Job) -> None:
    py_to_py.listen(job, lambda request: payload.digest(payload.view(request.blobs[0])))


def call(job: child.Job) -> None:
    with ringport.connect(job.address) as client:
        for step in child.steps():
            blob = ringport.Blob(job.size)
            digest = payload.fill(payload.view(memoryview(blob)), step)
            payload.check(client.call("bench", blobs=[blob]), digest)
            del blob
