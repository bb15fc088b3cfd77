"""ringport.grpc.aio"""

import child
import grpc_echo
import ringport.grpc


def serve(job: child.Job) -> None:
    grpc_echo.serve_async(ringport.grpc, f"{job.folder}/grpc")


def call(job: child.Job) -> None:
    grpc_echo.call_async(ringport.grpc, job)
