"""A passing file, for the things that OxiDD and PySDD hand over or take in no other way."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shapcircuits.errors import InputError


@contextmanager
def temporary_path(name: str) -> Iterator[Path]:
    """A path in a new folder, which goes when the block ends. A failure of the disk becomes an `InputError`."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, name)
    except OSError as error:
        raise InputError(f"a scratch file cannot be written: {error}", file=tempfile.tempdir) from error
