"""The one table in a zip archive."""

import zipfile
from contextlib import ExitStack
from pathlib import PurePosixPath
from typing import BinaryIO, NamedTuple, cast

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.runtime.files import ZIP_FAULTS, format_suffix

_WORKBOOK_PART = "[Content_Types].xml"
_OPEN_DOCUMENT_PARTS = {"mimetype", "content.xml"}
_SYSTEM_NAMES = {"__macosx", "thumbs.db", "desktop.ini"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".data", ".jsonl", ".ndjson", ".parquet", ".xlsx")
_ENCRYPTED_FLAG = 1


class Member(NamedTuple):
    """A file in a zip: its content, which is inflated only as it is read, and the most bytes that this can give."""

    stream: BinaryIO
    size: int


def zipped_table(file: BinaryIO, stack: ExitStack) -> Member | None:
    """The table in the zip, which stays open as long as the `stack`. None if the zip is itself a workbook."""
    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        if _WORKBOOK_PART in archive.namelist():
            return None
        info = _only_table(archive)
        _check_packing(info)
        return Member(stream=cast(BinaryIO, stack.enter_context(archive.open(info))), size=info.file_size)
    except InputError:
        raise
    except ZIP_FAULTS as error:
        raise InputError(f"this zip or xlsx file is damaged or cut short: {quoted([error])}") from error


def _only_table(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """The only file, or else the only one that is named like a table."""
    if _OPEN_DOCUMENT_PARTS.issubset(archive.namelist()):
        raise InputError("this is an OpenDocument file (.ods). Save it as xlsx or CSV")
    files = [info for info in archive.infolist() if _is_users_file(info.filename)]
    if not files:
        raise InputError("this zip holds no file")
    if all(format_suffix(info.filename) == ".npy" for info in files):
        raise InputError("this is a NumPy .npz file. Open it with numpy.load, and save the rows as CSV or Parquet")
    if len(files) == 1:
        return files[0]
    tables = [info for info in files if format_suffix(info.filename) in _TABLE_SUFFIXES]
    if len(tables) != 1:
        names = quoted(info.filename for info in tables or files)
        raise InputError(f"this zip holds several files: {names}. Unpack it, and give the table that you mean")
    (table,) = tables
    others = quoted(info.filename for info in files if info is not table)
    note(f"read {quoted([table.filename])} from the zip, and not {others}")
    return table


def _is_users_file(name: str) -> bool:
    """False for a folder, and for what macOS and Windows add by themselves."""
    path = PurePosixPath(name)
    if name.endswith("/") or path.name.startswith("."):
        return False
    return _SYSTEM_NAMES.isdisjoint(part.lower() for part in path.parts)


def _check_packing(info: zipfile.ZipInfo) -> None:
    name = quoted([info.filename])
    if info.flag_bits & _ENCRYPTED_FLAG:
        raise InputError(f"{name} in this zip has a password. Unpack it first")
    # Python inflates the other methods with no bound on what one read gives.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} in this zip is packed by another method than deflate. Unpack it first")
