"""Sharing the event loop with a stream whose reads and writes never have to wait."""

import asyncio
import time

# Seconds for which one stream may keep the loop.
_TURN = 0.001


class Turns:
    """A stream asks `_is_turn_over` at each message, which costs far less than `_give_way`."""

    _turn_end = 0.0

    def _is_turn_over(self) -> bool:
        return time.monotonic() > self._turn_end

    async def _give_way(self) -> None:
        await asyncio.sleep(0)
        self._turn_end = time.monotonic() + _TURN
