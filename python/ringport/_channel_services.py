"""Services whose function is given a channel."""

import asyncio
import dataclasses
import inspect
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn, overload

from . import _aio_channel, _native
from ._channel import Channel
from ._errors import Code, InvalidError, printable
from ._request import Request


@dataclasses.dataclass(frozen=True)
class ChannelService:
    function: Callable[[Request, Any], Any]

    def __call__(self, request: Request) -> NoReturn:
        raise InvalidError("a service for channels must be given to `listen` as it is")

    def run(self, exchange: _native.Exchange, native: _native.Channel) -> None:
        channel = Channel(native)
        try:
            if inspect.iscoroutine(result := self.function(Request(exchange), channel)):
                result.close()
                raise TypeError("the function returned a coroutine; make it `async def` itself")
        except BaseException as error:
            if exchange.is_inherited():
                raise
            channel._fail(error, _service_label(exchange))


@overload
def channel_service(function: Callable[[Request, Channel], None]) -> ChannelService: ...
@overload
def channel_service(
    function: Callable[[Request, _aio_channel.Channel], Awaitable[None]],
) -> ChannelService: ...
def channel_service(function: Callable[[Request, Any], Any]) -> ChannelService:
    """Marks a function of a request and a channel, for `listen`. An async one gets `aio.Channel`.

    An exception closes the channel with an error. The function may also leave the channel to a
    callback, a thread or a task, and return.
    """
    is_generator = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    if is_generator or not callable(function):
        raise TypeError(f"a service for channels is a plain or async function, not {function!r}")
    return ChannelService(function)


@dataclasses.dataclass(slots=True)
class PendingChannel:
    """A channel on its way to a loop. If the loop ends first and drops it, it is refused."""

    service: ChannelService
    exchange: _native.Exchange
    native: _native.Channel
    has_begun: bool = False

    async def run(self) -> None:
        self.has_begun = True
        channel = _aio_channel.Channel(self.native)
        try:
            await self.service.function(Request(self.exchange), channel)
        except (asyncio.CancelledError, GeneratorExit):
            if channel.state != "closed":
                self.native.close((Code.CANCELLED, b"the service's task was cancelled"))
        except BaseException as error:
            if self.exchange.is_inherited():
                raise
            channel._fail(error, _service_label(self.exchange))

    def __del__(self) -> None:
        if not self.has_begun:
            self.native.close((Code.SESSION_CLOSED, b"the server's event loop has closed"))


def _service_label(exchange: _native.Exchange) -> str:
    return f"the service {printable(exchange.service())}"
