"""Statuses and metadata, in the forms that grpcio gives them."""

import logging
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import grpc

from .._metadata import Pairs

log = logging.getLogger("ringport.grpc")

Status: TypeAlias = tuple[int, str, Pairs, Pairs]
"""A call's code, details, headers and trailers, as the native module gives them."""

CODES = {code.value[0]: code for code in grpc.StatusCode}
NUMBERS = {code: number for number, code in CODES.items()}
OK = NUMBERS[grpc.StatusCode.OK]
CANCELLED = NUMBERS[grpc.StatusCode.CANCELLED]
UNKNOWN = NUMBERS[grpc.StatusCode.UNKNOWN]
RESOURCE_EXHAUSTED = NUMBERS[grpc.StatusCode.RESOURCE_EXHAUSTED]
UNIMPLEMENTED = NUMBERS[grpc.StatusCode.UNIMPLEMENTED]
INTERNAL = NUMBERS[grpc.StatusCode.INTERNAL]
UNAVAILABLE = NUMBERS[grpc.StatusCode.UNAVAILABLE]
UNAUTHENTICATED = NUMBERS[grpc.StatusCode.UNAUTHENTICATED]

# Programs compare this text with grpcio's.
CANCELLED_BY_CALLER = "Locally cancelled by application!"


class Metadatum(NamedTuple):
    key: str
    value: str | bytes


def to_metadata(pairs: Iterable[tuple[str, str | bytes]]) -> tuple[Metadatum, ...]:
    return tuple(map(Metadatum._make, pairs))


class Refusal(Exception):
    """A status with which this package ends a call."""

    def __init__(self, code: int, details: str) -> None:
        super().__init__(code, details)
        self.code, self.details = code, details

    @property
    def status(self) -> Status:
        return self.code, self.details, [], []


def too_large(side: str, verb: str, size: int, limit: int) -> Refusal:
    return Refusal(RESOURCE_EXHAUSTED, f"{side}{verb} message larger than max ({size} vs. {limit})")
