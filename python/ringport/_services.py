"""Turning what a function returns, yields or raises into a request's answer."""

import asyncio
import contextlib
import contextvars
import dataclasses
import inspect
import logging
import os
import sys
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeAlias

from . import _native
from ._channel_services import ChannelService, PendingChannel
from ._errors import Code, Error, SessionError, describe, printable
from ._intake import IntakeReader
from ._intercept import Interceptor, intercepted
from ._loop import cancel_after, finish
from ._messages import Data, Reply
from ._options import ServerOptions
from ._request import Request

if TYPE_CHECKING:
    # What a service answers with. The values of a dict are arrays.
    _Answer: TypeAlias = Data | Mapping[str, Data] | None
    _Result: TypeAlias = _Answer | Iterator[Data] | AsyncIterator[Data]
    Handler: TypeAlias = Callable[[Request], _Result | Awaitable[_Result]]
else:
    Handler = Callable[[Request], object]
_Placement: TypeAlias = Literal["default", "inline", "pool", "loop"]
_Entry: TypeAlias = tuple[str, _Placement, Callable[..., object], bool]

_log = logging.getLogger("ringport")


@dataclasses.dataclass(frozen=True)
class _PlacedHandler:
    handler: Handler
    placement: _Placement

    def __call__(self, request: Request) -> Any:
        return self.handler(request)


def inline(handler: Handler) -> Handler:
    """Marks a quick function to run on its session's own thread, however long it takes.

    The session reads nothing else meanwhile, so the function cannot wait for the client.
    """
    return _PlacedHandler(handler, "inline")


def pooled(handler: Handler) -> Handler:
    """Marks a function to run on the pool even when it is quick, at some microseconds a call.

    This suits one that keeps something costly in a `threading.local`, such as a database
    connection. The pool has a thread for each function that runs, not for each session.
    """
    return _PlacedHandler(handler, "pool")


@dataclasses.dataclass(slots=True)
class _PendingRequest:
    """A request on its way to a loop. If the loop ends first and drops it, it is refused."""

    exchange: _native.Exchange
    handler: Callable[[Request], object]
    refusal: Code
    has_run: bool = False
    """Whether the service has run on a thread, so that `handler` only gives what it returned."""
    has_begun: bool = False

    def __del__(self) -> None:
        if not self.has_begun:
            self.exchange.fail(self.refusal, b"the server's event loop has closed", self.has_run)


class Dispatcher:
    """Runs one server's services. Async ones run as tasks on the loop that `get_loop` gives."""

    def __init__(
        self,
        get_loop: Callable[[], asyncio.AbstractEventLoop],
        intercept: Interceptor | None = None,
    ) -> None:
        if intercept is not None and not callable(intercept):
            raise TypeError(f"`intercept` must be a function of a request, not {intercept!r}")
        self._intercept = intercept
        self._get_loop = get_loop
        self._context = contextvars.copy_context()
        # A loop keeps only weak references to its tasks.
        self._tasks: set[asyncio.Task[None]] = set()

    def listen(
        self, address: str, services: Mapping[str, Handler], options: ServerOptions
    ) -> _native.Server:
        """Starts the server."""
        if not isinstance(services, Mapping):
            raise TypeError("`services` must be a dict from names to functions")
        entries = [self._entry(name, handler) for name, handler in services.items()]
        functions = [function for _, _, function, _ in entries]

        def start_task(service: int, exchange: _native.Exchange) -> asyncio.Task[None]:
            return self._create_task(
                _run(_PendingRequest(exchange, functions[service], Code.SESSION_CLOSED))
            )

        def start_intake(intake: _native.Intake) -> None:
            self._call_on_loop(IntakeReader(intake, start_task, self._supervise).start)

        return _native.listen(address, entries, start_intake, options)

    def _entry(self, name: str, handler: Handler) -> _Entry:
        placed = (
            handler if isinstance(handler, _PlacedHandler) else _PlacedHandler(handler, "default")
        )
        function, placement = placed.handler, placed.placement
        if not isinstance(name, str):
            raise TypeError(f"a service's name must be a str, not {name!r}")
        if not callable(function):
            raise TypeError(f"the service {name!r} is not a function")
        if isinstance(function, ChannelService):
            if self._intercept is not None:
                function = ChannelService(intercepted(function.function, self._intercept))
            return self._channel_entry(name, function, placement)
        if self._intercept is not None:
            function = intercepted(function, self._intercept)
        if inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function):
            return name, "loop", function, False

        def run(exchange: _native.Exchange) -> _PendingRequest | None:
            try:
                result = function(Request(exchange))
                if type(result) is not bytes:
                    return _handle_result(exchange, result)
                exchange.reply(result, None)
            except BaseException as error:  # noqa: BLE001 - every request must be answered
                _fail(exchange, error)
            return None

        def run_in_clean_context(exchange: _native.Exchange) -> None:
            context = contextvars.Context()
            if (pending := context.run(run, exchange)) is not None:
                # An interceptor has to be left in the context in which it was entered.
                own = None if self._intercept is None else context
                try:
                    self._call_on_loop(self._start, pending, own)
                except Exception as error:  # noqa: BLE001 - the loop could not be started
                    _fail(exchange, error)

        return name, placement, run_in_clean_context, False

    def _channel_entry(self, name: str, service: ChannelService, placement: _Placement) -> _Entry:
        def hand_over(exchange: _native.Exchange, channel: _native.Channel) -> None:
            self._call_on_loop(self._start_channel, PendingChannel(service, exchange, channel))

        # Handing over is quick, so it needs no thread from the pool.
        if inspect.iscoroutinefunction(service.function):
            return name, "inline", hand_over, True
        return name, placement, _in_clean_context(service.run), True

    def _call_on_loop(self, function: Callable[..., None], *arguments: object) -> None:
        loop = self._get_loop()
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(function, *arguments)

    def _start(self, pending: _PendingRequest, context: contextvars.Context | None) -> None:
        task = self._create_task(_run(pending), context)
        task.get_loop().call_soon(self._supervise, task, pending.exchange)

    def _start_channel(self, pending: PendingChannel) -> None:
        self._keep_alive(self._create_task(_run_channel(pending)))

    def _create_task(
        self, work: Coroutine[Any, Any, None], context: contextvars.Context | None = None
    ) -> asyncio.Task[None]:
        context = self._context.copy() if context is None else context
        return asyncio.get_running_loop().create_task(work, context=context)

    def _supervise(self, task: asyncio.Task[None], exchange: _native.Exchange) -> None:
        """Has a cancel of the request cancel `task`, unless that finished in its first step."""
        if not task.done():
            self._keep_alive(task)
            cancel_after(exchange.signalled(False), task)

    def _keep_alive(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


def _in_clean_context(function: Callable[..., None]) -> Callable[..., None]:
    """Gives each call an empty context, so that no request sees the variables of the one before."""
    return lambda *arguments: contextvars.Context().run(function, *arguments)


def _handle_result(exchange: _native.Exchange, result: object) -> _PendingRequest | None:
    """Answers, unless the `result` of a plain function has to be finished on the loop."""
    if isinstance(result, Awaitable | AsyncIterator):
        return _PendingRequest(exchange, lambda _: result, Code.CANCELLED, has_run=True)
    _reply(exchange, _stream(exchange, result) if isinstance(result, Iterator) else result)
    return None


def _stream(exchange: _native.Exchange, records: Iterator[Any]) -> object:
    """Writes the records, and returns what the generator does."""
    try:
        while True:
            exchange.write(next(records)).wait()
    except StopIteration as end:
        return end.value
    finally:
        if inspect.isgenerator(records):
            records.close()


async def _run(pending: _PendingRequest) -> None:
    pending.has_begun = True
    exchange = pending.exchange
    if not pending.has_run and exchange.refuse_if_late():
        return
    try:
        result: Any = pending.handler(Request(exchange))
        if inspect.isawaitable(result):
            result = await result
        if type(result) is not bytes and isinstance(result, AsyncIterator):
            await _stream_async(exchange, result)
            result = None
        if exchange.is_inherited():
            exit_child(None)
        _reply(exchange, result)
    except (asyncio.CancelledError, GeneratorExit):
        exchange.fail(Code.CANCELLED, b"the request was cancelled")
    except BaseException as error:  # noqa: BLE001 - every request must be answered
        _fail(exchange, error)


async def _run_channel(pending: PendingChannel) -> None:
    try:
        await pending.run()
    except BaseException as error:
        if pending.exchange.is_inherited():
            exit_child(error)
        raise
    if pending.exchange.is_inherited():
        exit_child(None)


async def _stream_async(exchange: _native.Exchange, records: AsyncIterator[Any]) -> None:
    try:
        async for record in records:
            await finish(exchange.write(record))
            # A client that keeps up never makes a write wait, and other tasks need their turns.
            await asyncio.sleep(0)
    finally:
        if inspect.isasyncgen(records):
            await records.aclose()


def _reply(exchange: _native.Exchange, result: Any) -> None:
    if isinstance(result, dict):
        if not all(hasattr(value, "dtype") for value in result.values()):
            raise TypeError("a service's dict holds NumPy arrays; for JSON use ringport.typed_json")
        result = Reply(arrays=result)
    blobs = result.blobs if isinstance(result, Reply) else None
    exchange.reply(b"" if result is None else result, blobs)


def _fail(exchange: _native.Exchange, error: BaseException) -> None:
    if exchange.is_inherited():
        exit_child(error)
    # The end of a session that the service opened says nothing about its caller's.
    if isinstance(error, Error) and (
        exchange.is_cancelled() or not isinstance(error, SessionError)
    ):
        code, message = error.code, error.message
    else:
        code, message = Code.FAILED, describe(error)
        _log.error("the service %s raised", printable(exchange.service()), exc_info=error)
    exchange.fail(code, message.encode(errors="backslashreplace"))


def exit_child(error: BaseException | None) -> NoReturn:
    """Ends a process that was forked in a service, and has come out of it with `error`."""
    status = 0 if error is None else 1
    if isinstance(error, SystemExit) and isinstance(error.code, int | None):
        status = error.code or 0
    elif error is not None:
        traceback.print_exception(error)
    with contextlib.suppress(Exception):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)
