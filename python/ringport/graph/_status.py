"""What a graph says about its cells."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Literal, TypeAlias

from .._errors import Cause
from ._values import Content

if TYPE_CHECKING:
    from .._native import _Cell, _Status

Role: TypeAlias = Literal["source", "copy", "structured", "transformer", "reactor", "macro"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Status:
    """The state of a cell. A ready one has a `content`, and a void one has `causes`."""

    state: Literal["void", "pending", "ready"]
    content: Content | None = None
    causes: tuple[Cause, ...] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class CellInfo:
    """A cell in a listing. Each of its `inputs` is a cell, and the path that it reads there."""

    name: str
    role: Role
    status: Status
    is_running: bool
    inputs: tuple[tuple[str, str], ...]


def status_of(parts: _Status) -> Status:
    content, causes = parts
    if content:
        return Status(state="ready", content=Content(*content))
    return Status(state="void" if causes else "pending", causes=tuple(Cause(*it) for it in causes))


def cells_of(listing: list[_Cell]) -> list[CellInfo]:
    return [
        CellInfo(
            name=name,
            role=role,
            status=status_of(status),
            is_running=is_running,
            inputs=tuple(inputs),
        )
        for name, role, status, is_running, inputs in listing
    ]
