"""Standard output and error: users' text stays text, and a reader that has gone is no failure."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that none can steer the terminal."""
    return "".join(map(_printable_character, str(text)))


def _printable_character(character: str) -> str:
    if character.isprintable() or character == "\n":
        return character
    return ascii(character)[1:-1]  # Without the quotes.


def say(text: object) -> None:
    """A line on standard error."""
    with unless_unread(sys.stderr):
        print(printable(text), file=sys.stderr)


@contextmanager
def unless_unread(stream: TextIO) -> Iterator[None]:
    """If the stream's reader has gone, as `head` does, send the rest nowhere and go on."""
    try:
        yield
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        discard(stream)


def is_closed_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)


def discard(stream: TextIO) -> None:
    """Point the stream at nothing, so that neither a later write nor the flush at exit fails."""
    with Path(os.devnull).open("wb") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())
