"""The command `ringport-serve`: a module's services, from several supervised processes."""

import logging
import sys

from ._arguments import parse
from ._supervisor import supervise
from ._worker import work

__all__ = ["main"]


def main() -> int:
    """Runs the command with this process's arguments, and returns its exit code."""
    settings = parse(sys.argv[1:])
    if settings.supervisor is not None:
        return work(settings, settings.supervisor)
    logging.basicConfig(level=logging.INFO, format="ringport-serve: %(message)s")
    return supervise(settings, sys.argv[1:])
