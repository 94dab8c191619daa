"""Long arrays of indices as short texts, for a network's file."""

import base64
import math
import zlib

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.network.layer import check_connections
from shapcircuits.runtime.documents import field, items

_STORED = np.dtype("<i4")


def pack(indices: np.ndarray) -> dict[str, Json]:
    """The shape, and each row's difference from the row before: little-endian int32, deflated, in base64.

    The text is short, since a convolution's windows advance in steps that repeat.
    """
    steps = np.diff(indices, axis=0, prepend=0).astype(_STORED)
    deflated = zlib.compress(steps.tobytes())
    return {"shape": list(indices.shape), "steps": base64.b64encode(deflated).decode()}


def unpack(document: Json, key: str, *, axes: int, within: range) -> np.ndarray:
    """The array that `pack` wrote under `key`, checked to have that many axes, and indices `within` a range."""
    entry = field(document, key, dict)
    shape = items(entry, "shape", int)
    if len(shape) != axes or min(shape) < 1:
        raise InputError(f"{key!r} must have {axes} axes, none of them empty")
    count = math.prod(shape)
    check_connections(count)
    text = field(entry, "steps", str)
    inflater = zlib.decompressobj()
    try:
        deflated = base64.b64decode(text, validate=True)
        # One byte too many is enough to tell a long stream, and no more than that is ever inflated.
        content = inflater.decompress(deflated, count * _STORED.itemsize + 1)
        steps = np.frombuffer(content, _STORED).reshape(shape)
    except (ValueError, zlib.error) as error:
        raise InputError(f"{key!r} is damaged") from error
    if not inflater.eof:
        raise InputError(f"{key!r} is cut short")
    indices = np.cumsum(steps, axis=0, dtype=np.int32)
    if indices.min() < within.start or indices.max() >= within.stop:
        raise InputError(f"{key!r} holds an index outside {within.start} to {within.stop - 1}")
    return indices
