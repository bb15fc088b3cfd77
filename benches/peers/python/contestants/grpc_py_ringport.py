"""ringport.grpc"""

import child
import grpc_echo
import ringport.grpc


def serve(job: child.Job) -> None:
    grpc_echo.serve(ringport.grpc, f"{job.folder}/grpc")


def call(job: child.Job) -> None:
    grpc_echo.call(ringport.grpc, job)
