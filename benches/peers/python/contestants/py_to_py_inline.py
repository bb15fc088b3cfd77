"""ringport to Python, inline"""

import child
import ringport

from . import py_to_py

call = py_to_py.call


def serve(job: child.Job) -> None:
    py_to_py.listen(job, ringport.inline(lambda request: request.body))
