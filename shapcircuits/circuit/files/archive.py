"""The container of the package's own circuit format: a zip of one JSON header and little-endian arrays."""

import json
import zipfile
import zlib
from collections.abc import Mapping

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.runtime.documents import check_version, parse_json
from shapcircuits.runtime.files import PathLike, reading, replacing

FORMAT = "shapcircuits-circuit"
VERSION = 1
_ZIP_START = b"PK"
_HEADER = "header.json"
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
        return stream.read(len(_ZIP_START)) == _ZIP_START


def starts_archive(start: bytes) -> bool:
    """Whether a file with these first bytes is one that `write_archive` wrote, whatever its name."""
    return start.startswith(_ZIP_START) and start.startswith(_HEADER.encode(), _FIRST_NAME_AT)


def read_archive(path: PathLike) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
    """The header and whichever known arrays the file holds. Their content is not yet validated."""
    with reading(path) as file:
        if not is_zip(file):
            raise InputError("this is not a .circuit file; load_model reads the other formats")
        try:
            with zipfile.ZipFile(file) as archive:
                header = parse_json(_member(archive, _HEADER, _MAX_HEADER_BYTES))
                check_version(header, FORMAT, VERSION)
                limit = min(_MAX_ARRAY_BYTES, _MAX_RATIO * file.stat().st_size + _SPARE_BYTES)
                arrays = {name: _array(archive, name, limit) for name in archive.namelist() if name in _TYPES}
                return header, arrays
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, RuntimeError, OverflowError) as error:
            raise InputError(f"this circuit file is damaged or cut short: {error}") from error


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
