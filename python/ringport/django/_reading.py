"""A layer's hold on the event loop that receives from it."""

import asyncio
import weakref

from .. import _native
from .._loop import Listeners, attach_reactors, listeners_of


class Reading:
    """Has a loop read the link itself. It keeps nothing of the loop alive."""

    def __init__(self, groups: _native.Groups, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = weakref.ref(loop)
        self.listeners: weakref.ref[Listeners] = weakref.ref(listeners_of(loop))
        reactors = attach_reactors(groups)
        # `None` if another loop reads the link.
        self._reactors = None if reactors is None else weakref.ref(reactors)

    def expect_news(self, loop: asyncio.AbstractEventLoop) -> None:
        """Keeps `loop` awake for a moment, if it is the one that reads."""
        reactors = self._reactors and self._reactors()
        if reactors and not reactors.is_awake and loop is self.loop():
            reactors.stay_awake(loop, listeners_of(loop))
