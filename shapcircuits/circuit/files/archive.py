"""The container of the package's own circuit format: a zip of one JSON header and little-endian arrays."""

import json
import zipfile
from collections.abc import Mapping

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.runtime.documents import check_version, parse_json
from shapcircuits.runtime.files import ZIP_FAULTS, ZIP_START, PathLike, reading, replacing
from shapcircuits.runtime.other_formats import refuse_other_format, unknown_format

FORMAT = "shapcircuits-circuit"
VERSION = 2  # Version 1 had no score's circuits.
_HEADER = "header.json"
_KERAS_PART = "model.weights.h5"
_FIRST_NAME_AT = 30  # Where a zip holds the name of its first member.
_TYPES = {
    "kinds": "u1",
    "starts": "<i8",
    "args": "<i4",
    "roots": "<i4",
    "order": "<i4",
    "widths": "<i8",
    "children": "<i4",
}
_MAX_HEADER_BYTES = 2**26
_MAX_ARRAY_BYTES = 2**31
# An array may expand to so many times the file's size, and a little more. That stops a zip bomb.
_MAX_RATIO = 200
_SPARE_BYTES = 2**20


def write_archive(path: PathLike, header: Mapping[str, Json], arrays: Mapping[str, np.ndarray]) -> None:
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_HEADER, json.dumps({"format": FORMAT, "version": VERSION, **header}))
        for name, array in arrays.items():
            # With a plain byte for each gate, the file is never so small that it is taken for a zip bomb.
            method = zipfile.ZIP_STORED if name == "kinds" else None
            archive.writestr(name, array.astype(_TYPES[name]).tobytes(), method)


def is_zip(path: PathLike) -> bool:
    with reading(path) as file, file.open("rb") as stream:
        return stream.read(len(ZIP_START)) == ZIP_START


def starts_archive(start: bytes) -> bool:
    """Whether a file with these first bytes is one that `write_archive` wrote, whatever its name."""
    return start.startswith(ZIP_START) and start.startswith(_HEADER.encode(), _FIRST_NAME_AT)


def read_archive(path: PathLike) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
    """The header and whichever known arrays the file holds. Their content is not yet validated."""
    with reading(path) as file:
        refuse_other_format(file)
        if not is_zip(file):
            raise unknown_format(path, "this is not a .circuit file; load_model reads the other formats")
        try:
            with zipfile.ZipFile(file) as archive:
                _check_is_circuit(archive)
                header = parse_json(_member(archive, _HEADER, _MAX_HEADER_BYTES))
                check_version(header, FORMAT, VERSION)
                limit = min(_MAX_ARRAY_BYTES, _MAX_RATIO * file.stat().st_size + _SPARE_BYTES)
                arrays = {name: _array(archive, name, limit) for name in archive.namelist() if name in _TYPES}
                return header, arrays
        except InputError:
            raise
        except ZIP_FAULTS as error:
            with file.open("rb") as stream:
                is_ours = starts_archive(stream.read(_FIRST_NAME_AT + len(_HEADER)))
            what = "circuit file" if is_ours else "zip file"
            raise InputError(f"this {what} is damaged or cut short: {error}") from error


def _check_is_circuit(archive: zipfile.ZipFile) -> None:
    names = archive.namelist()
    if _HEADER in names:
        return
    if _KERAS_PART in names:
        raise InputError("this is a Keras model, and no circuit. Under a name that ends in .keras, load_model reads it")
    raise InputError(f"this is a zip of {quoted(names) or 'nothing'}, and no circuit. Unpack it, and give the model")


def _array(archive: zipfile.ZipFile, name: str, limit: int) -> np.ndarray:
    content = _member(archive, name, limit)
    return np.frombuffer(content, _TYPES[name]).copy()


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    """The content of one file in the zip, unless it is longer than `limit` bytes."""
    info = archive.getinfo(name)
    if info.file_size > limit or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"it expands past the limit of {limit:,} bytes, or is packed in an unknown way", place=name)
    with archive.open(info) as stream:
        return stream.read(info.file_size + 1)
