"""A gRPC server. Its arguments are `blocking` or `asyncio`, `ringport` or `grpcio`, and an address."""

import asyncio
import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc_scripts
from grpc_support import Asyncio, Blocking, library, services

flavour, module, address = sys.argv[1:]
# Scripts make their methods raise.
logging.disable()


def prepare(server, servicer):
    services.add_TestServiceServicer_to_server(servicer, server)
    server.add_generic_rpc_handlers([grpc_scripts.handler(flavour)])
    if module == "grpcio":
        return f"grpc://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.add_insecure_port(f"{address},grpc://127.0.0.1:0")
    return server.address


async def serve_async():
    server = library(module).aio.server()
    bound = prepare(server, Asyncio())
    await server.start()
    print("listening on", bound, flush=True)
    await server.wait_for_termination()


if flavour == "asyncio":
    asyncio.run(serve_async())
else:
    server = library(module).server(ThreadPoolExecutor(8))
    bound = prepare(server, Blocking())
    server.start()
    print("listening on", bound, flush=True)
    server.wait_for_termination()
