"""What a library raises on a malformed file, turned into an `InputError`."""

from collections.abc import Iterator
from contextlib import contextmanager

from shapcircuits.errors import InputError, ShapCircuitsError

_CHARACTERS_SHOWN = 120


@contextmanager
def damage(cause: str) -> Iterator[None]:
    """Catch everything but our own errors: h5py, zipfile, protobuf and NumPy each raise many built-in exceptions."""
    try:
        yield
    except ShapCircuitsError:
        raise
    except Exception as error:
        detail = str(error)[:_CHARACTERS_SHOWN]
        raise InputError(f"{cause} ({detail!r})") from error
