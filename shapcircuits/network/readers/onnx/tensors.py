"""The numbers of an ONNX tensor, stored in the model or in a file beside it."""

from __future__ import annotations

import os
import stat
from enum import IntEnum
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.errors import InputError, damage, quoted

if TYPE_CHECKING:
    from onnx import TensorProto

_EMBED = "Put the file itself beside the model, or export with external_data=False"


class ElementType(IntEnum):
    """ONNX's numbers for the types that the reader tells apart, as in `TensorProto.DataType`."""

    FLOAT = 1
    INT8 = 3
    INT32 = 6
    INT64 = 7
    BOOL = 9
    FLOAT16 = 10
    DOUBLE = 11
    BFLOAT16 = 16


# The integers of 8 to 64 bits, Booleans and IEEE floats. Some releases of onnx give any other type as its raw bits.
PLAIN_TYPES = (*range(1, 8), *range(9, 14))


def tensor_array(onnx: ModuleType, tensor: TensorProto, folder: Path) -> np.ndarray:
    """The tensor's numbers. The caller has checked that its shape is within the limit."""
    if tensor.data_type not in PLAIN_TYPES:
        raise InputError("it does not hold plain numbers; export the model in float32")
    with damage("its numbers do not fit its type and shape; export the model again"):
        if tensor.data_location or tensor.external_data:
            return _external_array(onnx, tensor, folder)
        return onnx.numpy_helper.to_array(tensor)


def _external_array(onnx: ModuleType, tensor: TensorProto, folder: Path) -> np.ndarray:
    dtype = np.dtype(onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type))
    count = int(np.prod(tensor.dims, dtype=object))
    entries = {entry.key: entry.value for entry in tensor.external_data}
    content = _external_bytes(entries, dtype.itemsize * count, folder)
    numbers = np.frombuffer(content, dtype.newbyteorder("<"))
    return numbers.reshape(tuple(tensor.dims))


def _external_bytes(entries: dict[str, str], size: int, folder: Path) -> bytes:
    """A model names the file itself, so it may name only a plain file in its own folder."""
    name = entries.get("location", "").removeprefix("./")
    if name in ("", ".", "..") or any(mark in name for mark in "/\\:\0"):
        raise InputError(f"its numbers are in {quoted([name])}, which is outside the model's folder. {_EMBED}")
    offset = int(entries.get("offset", 0))
    length = int(entries.get("length", size))
    if length != size or offset < 0 or size < 0:
        raise InputError(f"its place in {quoted([name])} does not fit its type and shape; export the model again")
    path = folder / name
    try:
        seen = path.lstat()
        if not stat.S_ISREG(seen.st_mode) or seen.st_nlink > 1:
            raise InputError(f"its numbers are in {quoted([name])}, which is a link or no plain file. {_EMBED}")
        with path.open("rb") as stream:
            if not os.path.samestat(seen, os.fstat(stream.fileno())):
                raise InputError(f"{quoted([name])} was replaced while it was read; try again")
            stream.seek(offset)
            content = stream.read(size)
    except OSError as error:
        cause = f"its numbers are in {quoted([name])}, which cannot be read: {error.strerror}"
        raise InputError(f"{cause}. {_EMBED}") from error
    if len(content) < size:
        raise InputError(f"its numbers are in {quoted([name])}, which is cut short; copy it again")
    return content
