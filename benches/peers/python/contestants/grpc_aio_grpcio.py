"""grpc.aio"""

import child
import grpc_echo

grpc_echo.keep_freed_memory()
import grpc


def serve(job: child.Job) -> None:
    grpc_echo.serve_async(grpc, f"unix:{job.folder}/grpc")


def call(job: child.Job) -> None:
    grpc_echo.call_async(grpc, job)
