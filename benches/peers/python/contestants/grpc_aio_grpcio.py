"""grpc.aio"""

import child
import grpc_echo
import grpc


def serve(job: child.Job) -> None:
    grpc_echo.serve_async(grpc, f"unix:{job.folder}/grpc")


def call(job: child.Job) -> None:
    grpc_echo.call_async(grpc, job)
