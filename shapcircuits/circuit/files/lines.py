"""The line-and-number layout that DIMACS, NNF and SDD files share."""

import io
from collections.abc import Iterator

from shapcircuits.errors import InputError, quoted
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.files import PathLike, read_text

MAX_TEXT_BYTES = 2**27
_LINES_A_CHECK = 4096
_LONGEST_NUMBER = 18  # In characters. Any such number fits 64 bits.


def numbered_words(path: PathLike, meter: Meter) -> Iterator[tuple[str, list[str]]]:
    """The place and the words of each line that is not empty. Comments may be in any encoding."""
    lines = io.StringIO(read_text(path, MAX_TEXT_BYTES, errors="replace"), newline=None)
    for number, line in enumerate(lines, 1):
        if not number % _LINES_A_CHECK:
            meter.stage = f"reading line {number:,}"
            meter.reserve(0)
        words = line.split()
        if words:
            yield f"line {number}", words


def is_comment(words: list[str]) -> bool:
    return words[0].startswith("c")


def integers(words: list[str], place: str) -> list[int]:
    """The words as numbers. Python's `int` alone would also take "+1", "1_000" and the digits of other scripts."""
    for word in words:
        if not (word.isascii() and word.removeprefix("-").isdecimal() and len(word) <= _LONGEST_NUMBER):
            raise InputError(f"expected a whole number, not {quoted([word])}", place=place)
    return list(map(int, words))
