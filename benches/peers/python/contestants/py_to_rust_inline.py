"""ringport to Rust, inline"""

import child

from . import py_to_py

call = py_to_py.call


def serve(job: child.Job) -> None:
    job.exec_rust_contestant("RingportInline")
