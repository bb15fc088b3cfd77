"""Named values that travel beside a request or its answer."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

Pairs: TypeAlias = list[tuple[str, str | bytes]]
AnswerPairs: TypeAlias = tuple[Pairs, Pairs] | None
"""An answer's headers and trailers, as the native module gives them."""
MetadataLike: TypeAlias = Mapping[str, str | bytes] | Iterable[tuple[str, str | bytes]]


class Metadata(Mapping[str, str | bytes]):
    """A request's metadata, or the headers or the trailers of its answer.

    It maps each name, whatever its case, to its first value. That is `bytes` if the name ends in
    `-bin`, and otherwise `str`. Its `repr` leaves the values out, since they may be credentials.
    """

    __slots__ = ("pairs",)

    def __init__(self, pairs: MetadataLike = (), /) -> None:
        self.pairs: tuple[tuple[str, str | bytes], ...] = tuple(
            (name.lower(), value) for name, value in pairs_of(pairs)
        )
        """Every name and value, in the order in which they were added."""

    def get_all(self, name: str) -> list[str | bytes]:
        """Every value of `name`."""
        return [value for known, value in self.pairs if known == name.lower()]

    def __getitem__(self, name: str) -> str | bytes:
        if not isinstance(name, str) or not (values := self.get_all(name)):
            raise KeyError(name)
        return values[0]

    def __iter__(self) -> Iterator[str]:
        return iter(dict(self.pairs))

    def __len__(self) -> int:
        return len(dict(self.pairs))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Metadata):
            return self.pairs == other.pairs
        return super().__eq__(other)

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<ringport.Metadata {list(self)}>"


def pairs_of(metadata: MetadataLike) -> Iterable[tuple[str, str | bytes]]:
    """The argument `metadata`, in the form that the native module takes."""
    if isinstance(metadata, Metadata):
        return metadata.pairs
    return metadata.items() if isinstance(metadata, Mapping) else metadata


EMPTY = Metadata()
