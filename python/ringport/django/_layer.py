"""The channel layer. Django's channels are the broker's queues."""
# mypy: disable-error-code=import-untyped

import functools
import logging
import math
import os
import re
import time
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias, Unpack

import msgpack
from channels.exceptions import ChannelFull, InvalidChannelLayerError, MessageTooLarge
from channels.layers import BaseChannelLayer

from .. import _native
from .._errors import Code, Error
from .._loop import finish
from .._options import SessionOptions
from . import _config, _private

if not hasattr(BaseChannelLayer, "require_valid_channel_name"):
    raise InvalidChannelLayerError("ringport.django needs channels 4.2.2 or later")

Message: TypeAlias = dict[str, Any]

# Seconds between two warnings about messages that were dropped.
_WARNING_INTERVAL = 10
# Bytes that packing a message starts with. msgpack would allocate 256 KiB each time.
_FIRST_BUFFER = 512

_log = logging.getLogger("ringport")


class _NotADictError(TypeError, AssertionError):
    """The other layers assert that a message is a dict, and callers may catch that."""


class ChannelLayer(BaseChannelLayer):  # type: ignore[misc]
    """Channels and groups in the broker at `address`, or without one in a private local broker.

    It connects at its first use in each process, and serves any number of threads and loops.
    Times are in seconds. `options` are those of `ringport.connect`, such as `token`.
    """

    extensions: ClassVar[list[str]] = ["groups", "flush"]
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
            self.address = _private.address() if address is None else os.fspath(address)
            launch = None
            if address is None:
                launch = functools.partial(_private.start, expiry=self.expiry)
                if reconnect_timeout is None:
                    reconnect_timeout = _private.START_TIMEOUT
            self._groups = _native.Groups(
                self.address,
                {**options, "reconnect_timeout": reconnect_timeout},
                namespace=_config.namespace(prefix),
                expiry=self.expiry,
                group_expiry=self.group_expiry,
                evicts=evict_on_expiry,
                launch=launch,
            )
        except (TypeError, ValueError) as mistake:
            raise InvalidChannelLayerError(f"in CONFIG: {mistake}") from None
        self._warned_at = -math.inf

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
        self.require_valid_channel_name(channel)
        try:
            body, capacity = self._encode(message), self.get_capacity(channel)
            await finish(self._groups.send(channel, body, capacity))
        except Error as error:
            if error.code is Code.FULL:
                raise ChannelFull(str(error)) from None
            if error.code is Code.TOO_LARGE:
                raise MessageTooLarge(str(error)) from None
            raise

    async def receive(self, channel: str) -> Message:
        """Waits for the next message. A receive that is cancelled takes none."""
        self.require_valid_channel_name(channel)
        while True:
            body = await finish(self._groups.receive(channel))
            try:
                if isinstance(message := self.deserialize(body), dict):
                    return message
            except (TypeError, ValueError):
                pass
            self._warn("dropped a message for %r that no channel layer has sent", channel)

    async def group_add(self, group: str, channel: str) -> None:
        """Makes `channel` a member of `group` for the next `group_expiry` seconds."""
        self.require_valid_group_name(group)
        self.require_valid_channel_name(channel)
        await finish(self._groups.group_add(group, channel, self.get_capacity(channel)))

    async def group_discard(self, group: str, channel: str) -> None:
        """Takes `channel` out of `group`, if it is in it."""
        self.require_valid_group_name(group)
        self.require_valid_channel_name(channel)
        await finish(self._groups.group_discard(group, channel))

    async def group_send(self, group: str, message: Message) -> None:
        """Sends to every member that has room, or raises `MessageTooLarge`."""
        self.require_valid_group_name(group)
        try:
            await finish(self._groups.group_send(group, self._encode(message)))
        except Error as error:
            if error.code is Code.TOO_LARGE:
                raise MessageTooLarge(str(error)) from None
            if error.code is not Code.FULL:
                raise
            self._warn("dropped a broadcast to %r: %s", group, error)

    async def flush(self) -> None:
        """Empties every channel and group of this `prefix`, for all processes."""
        await finish(self._groups.flush())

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
