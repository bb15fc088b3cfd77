"""Services and interceptors from PyPI, unchanged."""

from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import ringport.grpc
from google.rpc import code_pb2, error_details_pb2, status_pb2
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_interceptor import AsyncExceptionToStatusInterceptor, ExceptionToStatusInterceptor
from grpc_interceptor.exceptions import NotFound
from grpc_reflection.v1alpha import reflection
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from grpc_status import rpc_status
from grpc_support import (
    Asyncio,
    Blocking,
    Empty,
    Request,
    Stub,
    fresh_address,
    serving,
    serving_async,
)
from opentelemetry.instrumentation import grpc as telemetry
from opentelemetry.instrumentation.grpc.grpcext import intercept_channel
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from ringport.grpc import aio, insecure_channel
from support import eventually

SERVING, NOT_SERVING = (
    health_pb2.HealthCheckResponse.SERVING,
    health_pb2.HealthCheckResponse.NOT_SERVING,
)


class Traces:
    def __init__(self):
        self._spans, self.provider = InMemorySpanExporter(), TracerProvider()
        self.provider.add_span_processor(SimpleSpanProcessor(self._spans))

    def check(self, *methods):
        """Each method has a span on the server, whose parent is its span on the client."""
        eventually(lambda: len(self._spans.get_finished_spans()) == 2 * len(methods))
        spans = {(it.name, it.kind.name): it for it in self._spans.get_finished_spans()}
        for name in (f"/interop.TestService/{method}" for method in methods):
            assert spans[name, "SERVER"].parent.span_id == spans[name, "CLIENT"].context.span_id
        assert (
            spans["/interop.TestService/UnaryCall", "SERVER"].attributes["rpc.grpc.status_code"]
            == 5
        )


def test_opentelemetry_follows_a_call(link):
    traces = Traces()
    chain = [telemetry.server_interceptor(traces.provider)]
    with serving(fresh_address(link), interceptors=chain) as server:
        tracing = telemetry.client_interceptor(traces.provider)
        with intercept_channel(insecure_channel(server.address), tracing) as channel:
            stub = Stub(channel)
            stub.EmptyCall(Empty())
            assert len(list(stub.FullDuplexCall(iter([Request(response_sizes=[1, 2])])))) == 2
            with pytest.raises(grpc.RpcError):
                stub.UnaryCall(Request(code=5))
    traces.check("EmptyCall", "FullDuplexCall", "UnaryCall")


async def test_opentelemetry_follows_an_asyncio_call(link):
    traces = Traces()
    chain = [telemetry.aio_server_interceptor(traces.provider)]
    async with serving_async(fresh_address(link), interceptors=chain) as server:
        chain = telemetry.aio_client_interceptors(traces.provider)
        async with aio.insecure_channel(server.address, interceptors=chain) as channel:
            stub = Stub(channel)
            await stub.EmptyCall(Empty())
            assert (
                len([it async for it in stub.StreamingOutputCall(Request(response_sizes=[1]))]) == 1
            )
            with pytest.raises(grpc.RpcError):
                await stub.UnaryCall(Request(code=5))
    traces.check("EmptyCall", "StreamingOutputCall", "UnaryCall")


def test_health_checking_and_reflection(link):
    with ThreadPoolExecutor(2) as pool:
        server, checks = ringport.grpc.server(pool), health.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        reflection.enable_server_reflection([health.SERVICE_NAME], server)
        server.add_insecure_port(fresh_address(link))
        server.start()
        with insecure_channel(server.address) as channel:
            stub, request = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckRequest()
            # More watches than workers: they take none.
            watches = [stub.Watch(request) for _ in range(5)]
            assert [next(watch).status for watch in watches] == [SERVING] * 5
            checks.set("", NOT_SERVING)
            assert [next(watch).status for watch in watches] == [NOT_SERVING] * 5
            assert stub.Check(request).status == NOT_SERVING
            assert ProtoReflectionDescriptorDatabase(channel).get_services() == [
                health.SERVICE_NAME
            ]
        eventually(lambda: not checks._send_response_callbacks[""])
        server.stop(None).wait()


async def test_health_checking_in_asyncio(link):
    server, checks = aio.server(), health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    server.add_insecure_port(fresh_address(link))
    await server.start()
    async with aio.insecure_channel(server.address) as channel:
        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
        assert (await watch.read()).status == SERVING
        await checks.set("", NOT_SERVING)
        assert (await watch.read()).status == NOT_SERVING
    await server.stop(None)


def test_rich_statuses_and_exceptions_that_become_statuses(link):
    status = status_pb2.Status(code=code_pb2.RESOURCE_EXHAUSTED, message="too many")
    status.details.add().Pack(error_details_pb2.ErrorInfo(reason="QUOTA"))

    class Failing(Blocking):
        def EmptyCall(self, request, context):
            raise NotFound("no such thing")

        def UnaryCall(self, request, context):
            context.abort_with_status(rpc_status.to_status(status))

    chain = [ExceptionToStatusInterceptor()]
    with (
        serving(fresh_address(link), Failing(), interceptors=chain) as server,
        insecure_channel(server.address) as channel,
    ):
        call = Stub(channel).EmptyCall.future(Empty())
        assert (call.code(), call.details()) == (grpc.StatusCode.NOT_FOUND, "no such thing")
        assert rpc_status.from_call(Stub(channel).UnaryCall.future(Request())) == status


async def test_exceptions_become_statuses_in_asyncio(link):
    class Failing(Asyncio):
        async def EmptyCall(self, request, context):
            raise NotFound("no such thing")

    chain = [AsyncExceptionToStatusInterceptor()]
    async with (
        serving_async(fresh_address(link), Failing(), interceptors=chain) as server,
        aio.insecure_channel(server.address) as channel,
    ):
        assert await Stub(channel).EmptyCall(Empty()).code() == grpc.StatusCode.NOT_FOUND
        responses = Stub(channel).StreamingOutputCall(Request(response_sizes=[1, 2]))
        assert [len(response.payload) async for response in responses] == [1, 2]
