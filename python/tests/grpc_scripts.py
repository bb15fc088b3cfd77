"""Random calls whose server follows a script, and all that a client can observe of them.

A script travels in its call's metadata. Only histories whose outcome no race decides are made.
"""

import asyncio
import json
import random
import threading

import grpc
from grpc_support import CODES

KINDS = ["unary_unary", "unary_stream", "stream_unary", "stream_stream"]
DETAILS = ["", "plain", "100% ☺\r\n", "x" * 3000]
SIZES = [0, 1, 100, 5000, 70_000, 1_100_000]


def _entries(dice):
    text = [["a", "1"], ["a", "2"], ["b.c_d-e", ""], ["long", "v" * 1000], ["k-bin", "00ff"]]
    return dice.sample(text, dice.randrange(4))


def _pairs(entries):
    return tuple((name, bytes.fromhex(it) if name.endswith("-bin") else it) for name, it in entries)


def make(seed):
    dice = random.Random(seed)
    kind = dice.choice(KINDS)
    has_requests, has_responses = (side == "stream" for side in kind.split("_"))
    requests = dice.choices(SIZES, k=dice.randrange(5) if has_requests else 1)
    steps = [["headers", _entries(dice)]] if dice.random() < 0.4 else []
    # Every request is read, since a write that races with the status has two outcomes in grpcio.
    middle = [["read", None]] * (len(requests) + 1) if has_requests else []
    middle += [["write", size] for size in dice.choices(SIZES, k=dice.randrange(5) * has_responses)]
    ending = dice.choice(["return"] * 4 + ["abort", "abort", "raise", "cancel", "deadline"])
    if ending not in ("cancel", "deadline"):
        code, details = dice.randrange(17), dice.choice(DETAILS)
        extras = [["trailers", _entries(dice)], ["code", code], ["details", details]]
        middle += [step for step in extras if dice.random() < 0.3]
    dice.shuffle(middle)
    last = {"abort": [dice.randrange(1, 17), dice.choice(DETAILS)], "return": dice.choice(SIZES)}
    # grpcio gives the headers of a unary call only with its status.
    is_silent = ending == "deadline" or (ending, kind) == ("cancel", "unary_unary")
    steps = [] if is_silent else steps + middle
    steps.append([ending, last.get(ending)])
    style = dice.choice(["call", "future"])
    return {
        "kind": kind,
        "requests": requests,
        "steps": steps,
        "sent": _entries(dice),
        "style": style,
    }


class _Run:
    """The server's side of one script. Each message that it sends says what it has seen so far."""

    def __init__(self, request, context):
        self.context, metadata = context, context.invocation_metadata()
        self.steps = json.loads(dict(metadata)["script"])
        self.seen = [
            repr(it) for it in _metadata(metadata) if it[0] not in ("script", "user-agent")
        ]
        self.seen.append(len(request) if isinstance(request, bytes) else "a stream")

    def message(self, size):
        return json.dumps(self.seen).encode() + bytes(size)

    def note(self, request):
        self.seen.append(len(request) if isinstance(request, bytes) else "the end")

    def apply(self, step, value):
        match step:
            case "trailers":
                self.context.set_trailing_metadata(_pairs(value))
            case "code":
                self.context.set_code(CODES[value])
            case "details":
                self.context.set_details(value)
            case "raise":
                raise ValueError("as scripted")


def _blocking_stream(request, context):
    run = _Run(request, context)
    for step, value in run.steps:
        match step:
            case "headers":
                context.send_initial_metadata(_pairs(value))
            case "read":
                run.note(next(request, None))
            case "write":
                yield run.message(value)
            case "abort":
                context.abort(CODES[value[0]], value[1])
            case "cancel" | "deadline":
                if context.add_callback((ended := threading.Event()).set):
                    ended.wait()
            case _:
                run.apply(step, value)
    return run.message(value or 0)


def _blocking_unary(request, context):
    try:
        next(_blocking_stream(request, context))
    except StopIteration as end:
        return end.value


async def _asyncio(request, context):
    run = _Run(request, context)
    for step, value in run.steps:
        match step:
            case "headers":
                await context.send_initial_metadata(_pairs(value))
            case "read":
                run.note(await context.read())
            case "write":
                await context.write(run.message(value))
            case "abort":
                await context.abort(CODES[value[0]], value[1])
            case "cancel" | "deadline":
                await asyncio.Event().wait()
            case _:
                run.apply(step, value)
    return run.message(value or 0)


def handler(flavour):
    def method(kind):
        blocking = _blocking_stream if kind.endswith("stream") else _blocking_unary
        make_handler = getattr(grpc, f"{kind}_rpc_method_handler")
        return make_handler(_asyncio if flavour == "asyncio" else blocking)

    return grpc.method_handlers_generic_handler("scripted", {kind: method(kind) for kind in KINDS})


def _start(channel, script):
    """The method, its request or requests, and its options."""
    kind, requests = script["kind"], [bytes(size) for size in script["requests"]]
    metadata = (("script", json.dumps(script["steps"])), *_pairs(script["sent"]))
    options = {
        "metadata": metadata,
        "timeout": 0.01 if script["steps"][-1][0] == "deadline" else 60,
    }
    if script["steps"][-1][0] == "deadline" and kind.startswith("stream"):
        requests = []
    request = iter(requests) if kind.startswith("stream") else requests[0]
    return getattr(channel, kind)(f"/scripted/{kind}"), request, options


def _cancel_point(script):
    """The number of responses after which the client cancels, if it does."""
    steps = [step for step, _ in script["steps"]]
    return steps.count("write") if steps[-1] == "cancel" else None


def _summary(message):
    return message.rstrip(b"\0").decode(), len(message)


def _metadata(pairs):
    """gRPC keeps the order only among the values of one name."""
    return sorted(map(tuple, pairs or ()), key=lambda pair: pair[0])


def _details(text):
    """grpcio has two texts for a deadline, and a race picks one."""
    return "Deadline Exceeded" if "Deadline Exceeded" in text else text


def observe(channel, script):
    """Makes the call with a blocking client."""
    method, request, options = _start(channel, script)
    seen, cancel_at, has_one = [], _cancel_point(script), script["kind"].endswith("unary")
    call = ended = None
    try:
        if has_one and script["style"] == "call" and cancel_at is None:
            response, call = method.with_call(request, **options)
            seen.append(_summary(response))
        else:
            call = (method.future if has_one else method)(request, **options)
            ended = threading.Event()
            call.add_done_callback(lambda _: ended.set())
            if cancel_at is not None:
                seen += [_summary(next(call)) for _ in range(cancel_at)]
                if script["steps"][0][0] == "headers":
                    call.initial_metadata()
                seen += [call.done(), call.is_active(), call.cancel()]
            for response in [call.result()] if has_one else call:
                seen.append(_summary(response))
    except grpc.RpcError as error:
        seen.append(["RpcError", call is None or error is call])
        call = error
    except grpc.FutureCancelledError:
        seen.append("FutureCancelledError")
    assert ended is None or ended.wait(60)
    seen += [call.code(), _details(call.details()), call.done(), call.cancelled(), call.cancel()]
    return [*seen, _metadata(call.initial_metadata()), _metadata(call.trailing_metadata())]


async def observe_async(channel, script):
    """Makes the call with an asyncio client."""
    method, request, options = _start(channel, script)
    seen, cancel_at, ended = [], _cancel_point(script), asyncio.Event()
    call = method(request, **options)
    call.add_done_callback(lambda _: ended.set())
    try:
        if cancel_at is not None:
            seen += [_summary(await call.read()) for _ in range(cancel_at)]
            if script["steps"][0][0] == "headers":
                await call.initial_metadata()
            seen += [call.done(), call.cancel()]
        if script["kind"].endswith("unary"):
            seen.append(_summary(await call))
        elif script["style"] == "call" and cancel_at is None:
            async for response in call:
                seen.append(_summary(response))
        else:
            while (response := await call.read()) is not grpc.aio.EOF:
                seen.append(_summary(response))
    except grpc.aio.AioRpcError as error:
        seen += [error.code(), _details(error.details()), _metadata(error.trailing_metadata())]
    except asyncio.CancelledError:
        seen.append("CancelledError")
    await ended.wait()
    # grpc.aio drops the headers if it happens to handle the status first, which it can when no
    # message came between them.
    has_messages = script["kind"].endswith("unary") or "write" in dict(script["steps"])
    seen += [
        await call.code(),
        _details(await call.details()),
        call.done(),
        call.cancelled(),
        call.cancel(),
    ]
    return [
        *seen,
        _metadata(await call.initial_metadata()) if has_messages else None,
        _metadata(await call.trailing_metadata()),
    ]
