"""grpcio"""

import child
import grpc_echo

grpc_echo.keep_freed_memory()
import grpc


def serve(job: child.Job) -> None:
    grpc_echo.serve(grpc, f"unix:{job.folder}/grpc")


def call(job: child.Job) -> None:
    grpc_echo.call(grpc, job)
