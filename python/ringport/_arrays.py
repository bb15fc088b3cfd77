"""NumPy arrays in a blob, with their types and shapes. `spec/arrays.md` has the format."""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any

from . import _native
from ._errors import InvalidError

_MAGIC = b"RPARRAYS"
_VERSION = 1
_PREFIX = struct.Struct("<8sII")
_ALIGNMENT = 64
# Bytes of JSON: room for a hundred thousand arrays.
_MAX_HEADER = 16 << 20


def pack(arrays: object) -> _native.Blob:
    """A blob with a copy of one array, or of a dict of them."""
    import numpy as np

    named: Mapping[Any, Any] = arrays if isinstance(arrays, Mapping) else {None: arrays}
    if named is arrays and not all(isinstance(name, str) for name in named):
        raise TypeError("the keys of a dict of arrays must be strings")
    entries: list[dict[str, Any]] = []
    size = 0
    for name, array in named.items():
        dtype = _describe("`arrays`" if name is None else f"the array {name!r}", array)
        entries.append({"name": name, "dtype": dtype, "shape": array.shape, "offset": size})
        size = _aligned(size + array.nbytes)
    header = json.dumps(entries, separators=(",", ":")).encode()
    if len(header) > _MAX_HEADER:
        raise InvalidError(f"the arrays' names and types take over {_MAX_HEADER} bytes")
    head = _PREFIX.pack(_MAGIC, _VERSION, len(header)) + header
    start = _aligned(len(head))
    blob = _native.Blob(start + size)
    with memoryview(blob) as memory:
        memory[: len(head)] = head
        for entry, array in zip(entries, named.values(), strict=True):
            np.ndarray(array.shape, array.dtype, memory, start + entry["offset"])[...] = array
    return blob


def unpack(blobs: Sequence[Any]) -> Any:
    """Read-only views of the arrays in the last of `blobs`."""
    import numpy as np

    memory = memoryview(blobs[-1] if blobs else b"").cast("B").toreadonly()
    if len(memory) < _PREFIX.size or memory[: len(_MAGIC)] != _MAGIC:
        raise InvalidError("the message has no arrays; send them with `arrays=`")
    _, version, length = _PREFIX.unpack_from(memory)
    if version != _VERSION:
        raise InvalidError(f"the arrays are in format {version}; upgrade ringport to read them")
    if length > _MAX_HEADER:
        raise InvalidError(f"the arrays' names and types take over {_MAX_HEADER} bytes")
    named, start = {}, _aligned(_PREFIX.size + length)
    try:
        for entry in json.loads(bytes(memory[_PREFIX.size : _PREFIX.size + length])):
            dtype, shape, offset = _dtype(entry["dtype"]), tuple(entry["shape"]), entry["offset"]
            if dtype.hasobject:
                raise ValueError("a type that holds Python objects")
            if not all(type(number) is int and number >= 0 for number in (offset, *shape)):
                raise ValueError("a size that is no whole number")
            if start + offset + math.prod(shape[:65]) * dtype.itemsize > len(memory):
                raise ValueError("an array that ends outside its blob")
            named[entry["name"]] = np.ndarray(shape, dtype, memory, start + offset)
    except (
        LookupError,
        OverflowError,
        RecursionError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as cause:
        raise InvalidError(f"the arrays cannot be read: {cause}") from None
    return named[None] if list(named) == [None] else named


def _describe(what: str, array: Any) -> object:
    """The type of `array` in a form for JSON, unless some of it would be lost on the way."""
    import numpy as np

    if not isinstance(array, np.ndarray | np.generic):
        raise TypeError(f"{what} is a {type(array).__name__}; give NumPy arrays, or a dict of them")
    if type(array) is not np.ndarray and isinstance(array, np.ma.MaskedArray):
        raise TypeError(f"{what} is masked; send its `data` and its `mask` as two arrays")
    dtype = array.dtype
    if dtype.hasobject:
        raise TypeError(f"{what} holds Python objects, of type {dtype}; give it a plain dtype")
    try:
        description = dtype.descr if dtype.names is not None else dtype.str
        if (
            _dtype(description if dtype.names is None else json.loads(json.dumps(description)))
            == dtype
        ):
            return description
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{what} has the type {dtype}, which cannot be described; send a view of it")


def _dtype(description: Any) -> Any:
    import numpy as np

    if isinstance(description, str):
        return np.dtype(description)
    descr_to_dtype: Any = np.lib.format.descr_to_dtype
    return descr_to_dtype(description)


def _aligned(offset: int) -> int:
    return offset + -offset % _ALIGNMENT
