"""Marabou's dialect of JSON, read without recursion and without rounding.

The `json` module cannot serve: it recurses once a level of the tree, and Marabou's output is not always legal JSON.
The dialect allows a comma at the end of a "vars" list and none after a "causVars" list.
"""

import json
import re
from array import array
from functools import lru_cache
from math import inf

import numpy as np
from gmpy2 import mpq

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.proofs.linear import Rational, SparseVector
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress

MAX_NESTING = 200_000
MAX_DIGITS = 400
_PLACES = 10  # Marabou rounds its numbers to so many decimal places.
_POWERS_OF_TEN = 10 ** np.arange(_PLACES, dtype=np.int64)
_CHARACTERS_A_CHECK = 2**18
_CHARACTERS_SHOWN = 12

_Container = list[Json] | dict[str, Json]

# JSON's own tokens.
_GAP = r"[ \t\r\n]*+"
_SPACE = re.compile(_GAP)
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?([0-9]+))?")
_STRING = re.compile(r'"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4}){0,100000}"')
_WORDS = {"null": None, "true": True, "false": False, "Infinity": inf, "-Infinity": -inf}


def _spaced(pattern: str) -> re.Pattern[str]:
    """The pattern, with each space in it standing for any white space, or none."""
    return re.compile(pattern.replace(" ", _GAP))


# Short cuts, which each take many tokens in one step. What they do not match is read token by token.
_WHOLE = r"(?:0|[1-9][0-9]{0,17}+)"
_SHORT_WHOLE = r"(?:0|[1-9][0-9]{0,7}+)"  # With ten places after it, this still fits an int64.
_SHORT_REAL = rf"-?{_SHORT_WHOLE}\.[0-9]{{1,{_PLACES}}}+"
_REAL = rf"-?{_WHOLE}\.[0-9]{{1,40}}"
_ENTRY = rf'\{{ "var" : {_WHOLE} , "val" : {_SHORT_REAL} \}}'
_SPARSE = _spaced(rf"\[ {_ENTRY}(?: , {_ENTRY}){{0,100000}} \]")
_DENSE = _spaced(rf"\[ {_REAL}(?: , {_REAL}){{0,100000}} \]")
# Marabou's own spacing, which matches in half the time that any spacing takes.
_OWN_ENTRY = rf'\{{"var" : {_WHOLE}, "val" : {_SHORT_REAL}\}}'
_OWN_SPARSE = re.compile(rf"\[ ?{_OWN_ENTRY}(?:, {_OWN_ENTRY}){{0,100000}} ?\]")
# A field that holds a short number or word, with the comma after it, if another field follows.
_SIMPLE_FIELD = _spaced(rf'"(\w+)" : (?:({_REAL})|({_WHOLE})|"(\w*)") , (?=")')
_NOT_OF_NUMBERS = b'[]{}"varl: \t\r\n'  # All that a sparse vector holds besides its numbers and commas.


def parse(text: str, meter: Meter) -> Json:
    """The document as `json.loads` would give it, but reals are mpq and most sparse lists already a `SparseVector`."""
    scanner = _Scanner(text)
    document = scanner.value()
    stack: list[tuple[_Container, str]] = []  # The containers that are open, each with the name of its field.
    if isinstance(document, list | dict):
        stack.append((document, ""))
    checked = 0
    with progress("Reading", len(text)) as update:
        while stack:
            container, name = stack[-1]
            if scanner.closes(container, name):
                stack.pop()
                continue
            key, value = scanner.member(container)
            if isinstance(value, list | dict):
                stack.append((value, key))
            if len(stack) > MAX_NESTING:
                raise scanner.error(f"the nesting is deeper than the limit of {MAX_NESTING:,} levels")
            if scanner.position > checked + _CHARACTERS_A_CHECK:
                checked = scanner.position
                meter.reserve(0)  # This checks the memory that is in use already.
                update(checked)
    if scanner.position < len(text):
        raise scanner.expected("the end of the file")
    return document


class _Scanner:
    """A position in the text, always at the start of a token."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._move_to(0)

    def value(self) -> Json:
        """The next value. A list or an object comes back open: `member` fills it until it `closes`."""
        if self.text.startswith("[", self.position):
            return self._list()
        number = self._match(_NUMBER)
        if number:
            return self._number(number)
        if self._take("{"):
            return {}
        string = self._match(_STRING)
        if string:
            return _unquoted(string[0])
        for word, meaning in _WORDS.items():
            if self._take(word):
                return meaning
        raise self.expected("a value")

    def member(self, container: _Container) -> tuple[str, Json]:
        """Read at least one more member into the container, and give the last; in a list, its key is empty."""
        if isinstance(container, list):
            container.append(self.value())
            return "", container[-1]
        self._simple_fields(container)
        string = self._match(_STRING)
        if not string:
            raise self.expected("the name of a field")
        key = _unquoted(string[0])
        if key in container:
            raise self.error(f"the field {quoted([key])} appears twice", string.start())
        if not self._take(":"):
            raise self.expected("':'")
        container[key] = self.value()
        return key, container[key]

    def closes(self, container: _Container, name: str) -> bool:
        """Pass the closing bracket, or else the comma before the next member. `name` is the container's field."""
        bracket = "]" if isinstance(container, list) else "}"
        if self._take(bracket):
            return True
        if not container:
            return False  # No comma comes before the first member.
        if self._take(","):
            may_end_in_comma = name == "vars" and bracket == "]"
            return may_end_in_comma and self._take(bracket)
        may_lack_comma = bracket == "}" and next(reversed(container)) == "causVars"
        if not may_lack_comma:
            raise self.expected(f"',' or '{bracket}'")
        return False

    def expected(self, what: str) -> InputError:
        found = self.text[self.position : self.position + _CHARACTERS_SHOWN]
        if not found:
            return self.error("not valid JSON: the file is cut short")
        return self.error(f"not valid JSON: expected {what}, not {quoted([found])}")

    def error(self, cause: str, position: int | None = None) -> InputError:
        if position is None:
            position = self.position
        line = self.text.count("\n", 0, position) + 1
        column = position - self.text.rfind("\n", 0, position)
        return InputError(cause, place=f"line {line}, column {column}")

    def _simple_fields(self, container: dict[str, Json]) -> None:
        """Read each in one step, and stop before a repeated one, which `member` refuses."""
        while True:
            found = _SIMPLE_FIELD.match(self.text, self.position)
            if not found or found[1] in container:
                return
            key, real, whole, word = found.groups()
            if real:
                container[key] = _decimal(real)
            elif whole:
                container[key] = int(whole)
            else:
                container[key] = word
            self.position: int = found.end()

    def _list(self) -> SparseVector | list[Json]:
        """Vectors make up nearly all of a proof, so those in Marabou's own layout are read in one step."""
        sparse = self._match(_OWN_SPARSE) or self._match(_SPARSE)
        if sparse:
            return _sparse_vector(sparse[0])
        dense = self._match(_DENSE)
        if dense:
            self._move_to(dense.end() - 1)  # Like any list it comes back open, so `closes` needs its bracket.
            return [_decimal(digits.strip()) for digits in dense[0][1:-1].split(",")]
        self._take("[")
        return []

    def _number(self, number: re.Match[str]) -> Rational:
        digits = number[0]
        exponent = number[1] or "0"
        if len(digits) > MAX_DIGITS or int(exponent) > MAX_DIGITS:
            raise self.error(f"a number's length and its exponent are each limited to {MAX_DIGITS}", number.start())
        if digits.lstrip("-").isdigit():
            return int(digits)
        return _decimal(digits)

    def _take(self, symbol: str) -> bool:
        found = self.text.startswith(symbol, self.position)
        if found:
            self._move_to(self.position + len(symbol))
        return found

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.text, self.position)
        if found:
            self._move_to(found.end())
        return found

    def _move_to(self, position: int) -> None:
        space = _SPACE.match(self.text, position)
        self.position = space.end() if space else position


def _unquoted(string: str) -> str:
    return json.loads(string) if "\\" in string else string[1:-1]


@lru_cache(maxsize=64)
def _decimal(digits: str) -> Rational:
    """The cache lets the zeros of dense vectors share one object."""
    mantissa, _, exponent = digits.lower().partition("e")
    whole, _, fraction = mantissa.partition(".")
    power = int(exponent or 0) - len(fraction)
    return int(whole + fraction) * mpq(10) ** power


def _sparse_vector(text: str) -> SparseVector:
    """`text` matches `_SPARSE`, so its numbers alone read "index,value,index,value", with a point in each value."""
    numbers = text.encode().translate(None, _NOT_OF_NUMBERS)
    characters = np.frombuffer(numbers + b",", np.uint8)
    points = (characters == ord(".")).nonzero()[0]
    value_ends = (characters == ord(",")).nonzero()[0][1::2]
    places = value_ends - points - 1
    # Without its point, a value is an integer over 10^places. All are then brought over 10^_PLACES.
    integers = np.fromstring(numbers.replace(b".", b""), np.int64, sep=",")
    numerators = integers[1::2] * _POWERS_OF_TEN[_PLACES - places]
    # Python's own arrays are as compact as NumPy's, but their items are integers that cannot overflow.
    return SparseVector(
        indices=array("q", integers[::2].tobytes()),
        numerators=array("q", numerators.tobytes()),
        denominator=10**_PLACES,
    )
