"""ringport-serve, two workers"""

import child

from . import py_one_worker

call = py_one_worker.call


def serve(job: child.Job) -> None:
    py_one_worker.serve_from(2, job)
