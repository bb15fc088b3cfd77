"""The channel layer. Django's channels are the broker's queues."""
# mypy: disable-error-code=import-untyped

import asyncio
import copy
import functools
import logging
import math
import os
import re
import time
from collections.abc import Awaitable, Mapping
from typing import Any, ClassVar, Self, TypeAlias, Unpack

import msgpack
from channels.exceptions import ChannelFull, InvalidChannelLayerError, MessageTooLarge
from channels.layers import BaseChannelLayer

from .. import _native
from .._errors import Code, Error, InvalidError
from .._loop import finish, listeners_of
from .._options import SessionOptions
from . import _config, _private, _sites
from ._reading import Reading

if not hasattr(BaseChannelLayer, "require_valid_channel_name"):
    raise InvalidChannelLayerError("ringport.django needs channels 4.2.2 or later")

Message: TypeAlias = dict[str, Any]

# Seconds between two warnings about messages that were dropped.
_WARNING_INTERVAL = 10
# Bytes that packing a message starts with. msgpack would allocate 256 KiB each time.
_FIRST_BUFFER = 512

_OF_SESSION = ("_groups", "_reading")

_NAME_RULES = (
    "require_valid_channel_name",
    "match_type_and_length",
    "channel_name_regex",
    "MAX_NAME_LENGTH",
)

_is_plain_name = _native.Groups.is_plain_name
_log = logging.getLogger("ringport")


class _NotADictError(TypeError, AssertionError):
    """The other layers assert that a message is a dict, and callers may catch that."""


class _ForeignChannelError(InvalidError, AssertionError):
    """channels_redis asserts that a channel is this process's, and callers may catch that."""


def _prepare_private(address: str, broker: str | None, prefix: str, expiry: float) -> Any:
    """Warns of sites that merge or split, and gives the command that starts the broker."""
    if (record := _sites.Record.of_this_site(address, broker, prefix)) is not None:
        record.hold()
        for conflict in [*_sites.alias_conflicts(), *record.conflicts()]:
            _log.warning("%s: %s. To cure this, %s", conflict.id, conflict.text, conflict.cure)
    return _private.command(address, expiry)


class ChannelLayer(BaseChannelLayer):  # type: ignore[misc]
    """Channels and groups in the broker at `address`, or without one in a private local broker.

    That is the project's, unless `broker` gives it a name.

    It connects at its first use in each process, and serves any number of threads and loops.
    Times are in seconds. `options` are those of `ringport.connect`, such as `token`.
    """

    extensions: ClassVar[list[str]] = ["groups", "flush"]
    _is_ringport = True
    ChannelFull = ChannelFull
    MessageTooLarge = MessageTooLarge

    def __init__(
        self,
        address: str | os.PathLike[str] | None = None,
        prefix: str = "asgi",
        expiry: float = 60,
        group_expiry: float = 86400,
        capacity: int = 100,
        channel_capacity: Mapping[str | re.Pattern[str], int] | None = None,
        *,
        broker: str | None = None,
        evict_on_expiry: bool = False,
        reconnect_timeout: float | None = None,
        **options: Unpack[SessionOptions],
    ) -> None:
        try:
            _config.refuse_redis_keys(options)
            self.prefix = prefix
            self.expiry = _config.seconds("expiry", expiry)
            self.group_expiry = _config.seconds("group_expiry", group_expiry)
            self.capacity = _config.capacity("capacity", capacity)
            self.channel_capacity = [
                (pattern, _config.capacity("channel_capacity", limit))
                for pattern, limit in self.compile_capacities(dict(channel_capacity or {}))
            ]
            if address is not None and broker is not None:
                raise ValueError(
                    "`broker` names a private broker, so leave it out beside `address`"
                )
            self.address = _private.address(broker) if address is None else os.fspath(address)
            prepare = None
            if address is None:
                prepare = functools.partial(
                    _prepare_private, self.address, broker, prefix, self.expiry
                )
                if reconnect_timeout is None:
                    reconnect_timeout = _private.START_TIMEOUT
            elif isinstance(reconnect_timeout, int | float):
                options.setdefault("connect_timeout", min(max(reconnect_timeout, 1), 5))
            self._native_options = {**options, "reconnect_timeout": reconnect_timeout}
            self._native_keywords: dict[str, Any] = {
                "namespace": _config.namespace(prefix),
                "expiry": self.expiry,
                "group_expiry": self.group_expiry,
                "evicts": evict_on_expiry,
                "prepare": prepare,
            }
            self._make_session()
        except (TypeError, ValueError) as mistake:
            raise InvalidChannelLayerError(f"in CONFIG: {mistake}") from None
        self._warned_at = -math.inf
        rules = (
            (getattr(type(self), it, None), getattr(BaseChannelLayer, it, None))
            for it in _NAME_RULES
        )
        self._has_own_rules = any(own is not usual for own, usual in rules)

    def _make_session(self) -> None:
        self._groups = _native.Groups(self.address, self._native_options, **self._native_keywords)
        self._reading: Reading | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A layer that is unpickled has a session and a `client_prefix` of its own."""
        return {name: value for name, value in vars(self).items() if name not in _OF_SESSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._make_session()

    def __copy__(self) -> Self:
        """A copy shares the session, so that it receives on the same channels."""
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        memo[id(self)] = other = self.__copy__()
        other.__dict__.update(copy.deepcopy(self.__getstate__(), memo))
        return other

    @property
    def client_prefix(self) -> str:
        """What stands for this process in the names from `new_channel`."""
        return self._groups.process()

    async def new_channel(self, prefix: str = "specific") -> str:
        """Makes up the name of a channel from which only this process receives."""
        self.require_valid_channel_name(f"{prefix}.!")
        channel = self._groups.new_queue(f"{prefix}!")
        self.require_valid_channel_name(channel)
        return channel

    async def send(self, channel: str, message: Message) -> None:
        """Returns once the broker has the message, or raises `ChannelFull` or `MessageTooLarge`."""
        if self._has_own_rules or not _is_plain_name(channel):
            self.require_valid_channel_name(channel)
        try:
            body, capacity = self._encode(message), self.get_capacity(channel)
            await self._ask(self._groups.send(channel, body, capacity))
        except Error as error:
            if error.code is Code.FULL:
                raise ChannelFull(str(error)) from None
            if error.code is Code.TOO_LARGE:
                raise MessageTooLarge(str(error)) from None
            raise

    async def receive(self, channel: str) -> Message:
        """Waits for the next message. A receive that is cancelled takes none."""
        if self._has_own_rules or not _is_plain_name(channel):
            self.require_valid_channel_name(channel)
        loop, reading = asyncio.get_running_loop(), self._reading
        if reading is None or reading.loop() is not loop:
            reading = self._reading = Reading(self._groups, loop)
        listeners = reading.listeners() or listeners_of(loop)
        while True:
            if (operation := self._groups.receive(channel)) is None:
                raise _ForeignChannelError(
                    f"only the process that made {channel!r} receives from it"
                )
            # This is `finish`, without a frame of its own for each of thousands of members.
            ticket = next(listeners.tickets)
            try:
                while not (result := operation.poll(listeners.wake_list, ticket, False)):
                    if result is None:
                        listeners.by_ticket[ticket] = woken = loop.create_future()
                        reading.expect_news(loop)
                        await woken
                    else:
                        await asyncio.sleep(0)
            except BaseException:
                operation.close()
                raise
            finally:
                listeners.by_ticket.pop(ticket, None)
            try:
                if isinstance(message := self.deserialize(result[0]), dict):
                    return message
            except (TypeError, ValueError):
                pass
            self._warn("dropped a message for %r that no channel layer has sent", channel)

    async def group_add(self, group: str, channel: str) -> None:
        """Makes `channel` a member of `group` for the next `group_expiry` seconds."""
        self.require_valid_group_name(group)
        self.require_valid_channel_name(channel)
        await self._ask(self._groups.group_add(group, channel, self.get_capacity(channel)))

    async def group_discard(self, group: str, channel: str) -> None:
        """Takes `channel` out of `group`, if it is in it."""
        self.require_valid_group_name(group)
        self.require_valid_channel_name(channel)
        await self._ask(self._groups.group_discard(group, channel))

    async def group_send(self, group: str, message: Message) -> None:
        """Sends to every member that has room, or raises `MessageTooLarge`."""
        self.require_valid_group_name(group)
        try:
            await self._ask(self._groups.group_send(group, self._encode(message)))
        except Error as error:
            if error.code is Code.TOO_LARGE:
                raise MessageTooLarge(str(error)) from None
            if error.code is not Code.FULL:
                raise
            self._warn("dropped a broadcast to %r: %s", group, error)

    async def flush(self) -> None:
        """Empties every channel and group of this `prefix`, for all processes."""
        await self._ask(self._groups.flush())

    async def close_pools(self) -> None:
        """Does nothing: no connection belongs to a loop, and memberships outlive this call."""

    async def wait_received(self) -> None:
        """Does nothing: a receive leaves no task behind."""

    def serialize(self, message: Message) -> bytes:
        """The bytes for a message. A subclass may override this, with `deserialize`."""
        body: bytes = msgpack.Packer(buf_size=_FIRST_BUFFER).pack(message)
        return body

    def deserialize(self, message: bytes) -> Any:
        """A new copy of what was serialized."""
        return msgpack.unpackb(message, strict_map_key=False)

    def __repr__(self) -> str:
        return f"<ringport channel layer at {self.address!r}, prefix {self.prefix!r}>"

    def _ask(self, operation: _native.Operation[object]) -> Awaitable[object]:
        if self._reading is not None:
            self._reading.expect_news(asyncio.get_running_loop())
        return finish(operation)

    def _encode(self, message: object) -> bytes:
        if not isinstance(message, dict):
            raise _NotADictError(f"a message must be a dict, not {type(message).__name__}")
        body = self.serialize(message)
        # Some things can be written and not read, such as a tuple as a key. They must fail here.
        try:
            self.deserialize(body)
        except (TypeError, ValueError) as cause:
            raise TypeError(f"no receiver could read this message: {cause!r}") from cause
        return body

    def _warn(self, text: str, *values: object) -> None:
        if (now := time.monotonic()) - self._warned_at >= _WARNING_INTERVAL:
            self._warned_at = now
            _log.warning(text, *values)
