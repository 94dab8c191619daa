"""Reading users' files within limits, and writing files whole or not at all."""

import bz2
import codecs
import gzip
import lzma
import os
import secrets
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from shapcircuits.errors import InputError, located

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**29
ZIP_START = b"PK"
# What Python's zipfile raises on a damaged archive.
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, RuntimeError, OverflowError)
_BLOCK_BYTES = 2**22
_MEBIBYTE = 2**20
_COMPRESSED_SUFFIXES = (".gz", ".xz", ".bz2")
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh": bz2.open}
COMPRESSED_STARTS = tuple(_OPENERS)
_MAGIC_BYTES = max(map(len, _OPENERS))
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"expected the path of a file, not {type(path).__name__} {str(path)[:60]!r}")
    return Path(path)


def format_suffix(path: PathLike) -> str:
    """The lower-case suffix that names the format: ".csv" for "Rows.CSV.gz"."""
    path = as_path(path)
    if path.suffix.lower() in _COMPRESSED_SUFFIXES:
        path = Path(path.stem)
    return path.suffix.lower()


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Name the file in every error of the block, and turn failures of the disk or a decompressor into errors."""
    with located(path):
        try:
            yield as_path(path)
        except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot be read: {reason}") from error


def open_decompressed(path: Path) -> BinaryIO:
    """A binary stream of the file's content. gzip, xz and bzip2 are recognised by their first bytes."""
    with path.open("rb") as stream:
        start = stream.read(_MAGIC_BYTES)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            return opener(path, "rb")
    return path.open("rb")


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytearray:
    """The decompressed content; refuses more than `limit` bytes without holding more than that."""
    content = bytearray()
    with reading(path) as file, open_decompressed(file) as stream:
        for block in iter(lambda: stream.read(_BLOCK_BYTES), b""):
            content += block
            if len(content) > limit:
                raise InputError(f"its content is larger than the limit of {limit / _MEBIBYTE:g} MiB")
    return content


def marked_encoding(start: bytes | bytearray) -> str | None:
    """The encoding that a byte-order mark declares, if the content starts with one."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    return None


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES, errors: str = "strict") -> str:
    """The content as UTF-8, or in the encoding of its byte-order mark."""
    content = read_bytes(path, limit)
    encoding = marked_encoding(content) or "utf-8"
    try:
        return content.decode(encoding, errors)
    except UnicodeDecodeError as error:
        raise InputError(f"this is not {encoding} text", file=path, place=f"byte {error.start}") from error


def check_writable(path: PathLike | None, *sources: PathLike | None) -> None:
    """Refuse, before any long work, an output whose folder is missing or that would replace one of its own sources."""
    if path is None:
        return
    target = as_path(path)
    if not target.resolve().parent.is_dir():
        raise InputError("cannot be written: its folder does not exist", file=path)
    if not target.is_file():
        return
    for source in sources:
        if source and Path(source).is_file() and target.samefile(source):
            raise InputError("this is also an input, and would be lost; choose another name", file=path)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, for a file or a folder, that takes the place of `path` only if the block succeeds."""
    given = as_path(path)
    target = Path(os.path.realpath(given))
    scratch = target.parent / f".{secrets.token_hex(6)}.part{target.suffix}"
    try:
        if given.is_char_device() or given.is_fifo():  # A terminal or a pipe must be written to, not replaced.
            yield given
            return
        yield scratch
        if scratch.is_file():
            with scratch.open("r+b") as stream:
                os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", file=path) from error
    finally:
        if os.path.isdir(scratch):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
            shutil.rmtree(scratch, ignore_errors=True)
        elif os.path.lexists(scratch):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as stream:
        stream.writelines(line + "\n" for line in lines)


@contextmanager
def temporary_path(name: str) -> Iterator[Path]:
    """A path in a new folder, which goes when the block ends. A failure of the disk becomes an `InputError`."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, name)
    except OSError as error:
        raise InputError(f"a scratch file cannot be written: {error}", file=tempfile.tempdir) from error
