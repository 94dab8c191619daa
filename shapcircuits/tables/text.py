"""The bytes of a text file as blocks of whole lines, in whichever encoding it was saved."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import BinaryIO

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.matching import fold_name
from shapcircuits.runtime.files import marked_encoding

BLOCK_BYTES = 2**21
MAX_LINE = 2**22

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gbk", "cp949", "cp950"]
_SNIFFED_BYTES = 4096
_SNIFFED_CELLS = 2000
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
_BYTES_PER_CONTROL = 50  # With control characters more often than this, a file is not text.
_ACCENTS_PER_LETTER = 1.5
_FIX = "Save the file as UTF-8, or name its encoding with --encoding"


def text_blocks(stream: BinaryIO, encoding: str | None, names: Iterable[str]) -> Iterator[str]:
    """Blocks of text in which every line ends in a line feed. The folded `names` help to tell a code page."""
    start = stream.read(BLOCK_BYTES)
    sample = start[:_SNIFFED_BYTES]
    encoding = marked_encoding(start) or encoding or _unmarked_utf16(sample)
    if not encoding and _is_binary(sample):
        raise InputError("this is not a table: expected CSV, TSV, JSON lines, Parquet or xlsx")
    later_pieces = iter(lambda: stream.read(BLOCK_BYTES), b"")
    pieces = chain([start], later_pieces)
    if encoding:
        return (text for _, text in _whole_lines(pieces, encoding))
    # Latin-1 keeps every byte, so lines can be split before the encoding is known.
    return _guessed(_whole_lines(pieces, "latin-1"), list(names))


def _is_binary(sample: bytes) -> bool:
    return len(_CONTROL_BYTE.findall(sample)) > len(sample) / _BYTES_PER_CONTROL


def _unmarked_utf16(sample: bytes) -> str | None:
    """In UTF-16, most characters of a table have a high byte of zero, and few have a low byte of zero."""
    even = sample[::2]
    odd = sample[1::2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _whole_lines(pieces: Iterable[bytes], encoding: str) -> Iterator[tuple[int, str]]:
    """The number of each block's first line, and its text."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    rest = ""  # The start of a line that the last piece did not finish.
    for piece in chain(filter(None, pieces), [b""]):
        is_last = not piece
        try:
            text = rest + decoder.decode(piece, final=is_last)
            text.encode()  # Some codecs let through a lone surrogate, which Arrow cannot hold.
        except UnicodeError as error:
            before = rest + piece[: getattr(error, "start", 0)].decode(encoding, "ignore")
            bad_line = line + before.count("\n")
            raise InputError(f"this is not {encoding} text. {_FIX}", place=f"line {bad_line}") from error
        end = len(text) if is_last else _end_of_whole_lines(text)
        block = _with_line_feeds(text[:end])
        rest = text[end:]
        if block:
            yield line, block if block.endswith("\n") else block + "\n"
            line += block.count("\n")
        if len(rest) > MAX_LINE:
            raise InputError(f"the line is longer than the limit of {MAX_LINE:,} characters", place=f"line {line}")


def _end_of_whole_lines(text: str) -> int:
    last_line_feed = text.rfind("\n")
    last_return = text.rfind("\r", 0, -1)  # A carriage return at the very end may be half of a CRLF.
    return max(last_line_feed, last_return) + 1


def _with_line_feeds(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _guessed(blocks: Iterable[tuple[int, str]], names: list[str]) -> Iterator[str]:
    """Decode blocks that hold one byte a character. The first block that is not ASCII settles the encoding."""
    encoding = None
    for line, text in blocks:
        if text.isascii():
            yield text
            continue
        data = text.encode("latin-1")
        if encoding is None:
            encoding = _guess(data, names)
        try:
            yield data.decode(encoding)
        except UnicodeDecodeError as error:
            cause = f"the byte 0x{data[error.start]:02x} is not {encoding}, as the rest of the file is. {_FIX}"
            bad_line = line + data.count(b"\n", 0, error.start)
            raise InputError(cause, place=f"line {bad_line}") from error


def _guess(data: bytes, names: list[str]) -> str:
    """The encoding of bytes that are not all ASCII, with a note unless it is UTF-8."""
    if _is_mostly_utf8(data):
        return "utf-8"
    foreign_cells = (cell for cell in re.split(rb'[,;\t\n"]', data) if not cell.isascii())
    cells = list(dict.fromkeys(foreign_cells))[:_SNIFFED_CELLS]
    foreign_names = [name for name in names if not name.isascii()]
    encoding = _code_page(b"\n".join(cells), foreign_names)
    example = quoted([cells[0].decode(encoding).strip()])
    note(f"the file is not UTF-8 and was read as {encoding}, giving text like {example}. If wrong, pass --encoding")
    return encoding


def _is_mostly_utf8(data: bytes) -> bool:
    """A few bad bytes among good characters are damage to report, and no sign of another encoding."""
    text = data.decode("utf-8", "ignore")
    bad_bytes = len(data) - len(text.encode())
    good_characters = len(text) - len(text.encode("ascii", "ignore"))
    return bad_bytes <= good_characters


def _code_page(sample: bytes, names: list[str]) -> str:
    """The first code page in which the sample shows one of the `names`, or else the likeliest."""
    decoded = {page: sample.decode(page, "replace") for page in _CODE_PAGES}
    texts = {page: text for page, text in decoded.items() if "\N{REPLACEMENT CHARACTER}" not in text}
    for page, text in texts.items():
        if any(name in fold_name(text) for name in names):
            return page
    if "cp1252" in texts and _looks_western(sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(texts)).best() if texts else None
    if best is None:
        raise InputError(f"the file is not UTF-8, and its encoding cannot be told. {_FIX}")
    return best.encoding


def _looks_western(sample: bytes) -> bool:
    """Western text has an accent here and there; other scripts have long runs of high bytes."""
    high_bytes = len(re.findall(rb"[\x80-\xff]", sample))
    letters = len(re.findall(rb"[a-z]", sample))
    has_runs = re.search(rb"[\x80-\xff].?[\x80-\xff]", sample) is not None
    return high_bytes <= _ACCENTS_PER_LETTER * letters or not has_runs
