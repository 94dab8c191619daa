"""What the caller knows about a table file before it is read."""

from dataclasses import dataclass
from functools import cached_property

from shapcircuits.errors import InputError, quoted
from shapcircuits.features.cells import is_id_name
from shapcircuits.features.matching import fold_name
from shapcircuits.features.training_table import TrainingTable

WHITESPACE = " "
_FIRST_POSITIONS = 10  # Numbered names are positions only if one of them is below this.
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}


@dataclass(frozen=True)
class TableOptions:
    """Answers for a file that is ambiguous. None means that the file decides.

    Attributes:
        encoding: The encoding of a text file, such as `"cp1250"`. A byte-order mark overrules it.
        delimiter: One character, `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`.
        header: Whether the table's first row holds names.
        sheet: A workbook's sheet, by name or by position from 0.
        id: The column that labels the rows, by name or by position from 0.
        day_first: Whether 01/02/2024 is 1 February.

    Raises:
        InputError: If the encoding is unknown, or `delimiter`, `decimal`, `header` or `day_first` is none of these.

    Examples:
        >>> from shapcircuits.tables.options import TableOptions
        >>> TableOptions(delimiter="space").separator
        ' '
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | int | None = None
    id: str | int | None = None
    day_first: bool | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(f"unknown encoding {quoted([self.encoding])}; try utf-8 or cp1252") from error
        mark = self.separator
        if mark is not None and (not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n\0'):
            raise InputError(f"the delimiter must be one character, tab or space, not {quoted([mark])}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {quoted([self.decimal])}")
        for name in ("header", "day_first"):
            if not isinstance(getattr(self, name), bool | None):
                raise InputError(f"{name} must be True, False or None, not {getattr(self, name)!r}")

    @property
    def separator(self) -> str | None:
        """The delimiter as a character."""
        return _DELIMITER_NAMES.get(str(self.delimiter), self.delimiter)


@dataclass(frozen=True)
class Wanted:
    """The `columns` of a model with names, the `width` of one without, or the `target` of a training table."""

    columns: tuple[str, ...] = ()
    width: int | None = None
    target: str | int | None = None
    trained_on: TrainingTable | None = None

    @cached_property
    def names(self) -> frozenset[str]:
        """The folded names that the header should hold."""
        names = list(self.columns)
        if isinstance(self.target, str) and not self.target.isdecimal():
            names.append(self.target)
        return frozenset(map(fold_name, names))

    @property
    def count(self) -> int | None:
        """How many columns the model reads, if there is a model."""
        return len(self.columns) or self.width

    @property
    def counts(self) -> set[int]:
        """How many columns a table without a header can have."""
        if not self.count:
            return set()
        training_widths = self.trained_on.widths if self.trained_on else ()
        return {self.count, *training_widths}

    @cached_property
    def is_numbered(self) -> bool:
        """Whether the names are the positions that a table without a header had. Any row may hold those numbers."""
        if not self.columns or not all(map(str.isdecimal, self.columns)):
            return False
        if self.trained_on is not None and not self.trained_on.has_header:
            return True
        # An older model, or one trained on part of such a table, has only its names to go by. Years are real names.
        names = self.trained_on.columns if self.trained_on else self.columns
        return all(map(str.isdecimal, names)) and min(map(float, names)) < _FIRST_POSITIONS

    def is_id_name(self, name: str) -> bool:
        """Whether the name is an identifier's, as it is spelt here or as the training table spelt it."""
        return is_id_name(name) or fold_name(name) in self._id_names

    @cached_property
    def _id_names(self) -> set[str]:
        if self.trained_on is None:
            return set()
        known = [*self.trained_on.columns, self.trained_on.index]
        return {fold_name(name) for name in known if is_id_name(name)}

    def matches(self, cells: list[str]) -> int:
        """How many of the names are among the cells; 0 unless at least half are."""
        if not self.names or self.is_numbered:
            return 0
        found = len(self.names.intersection(map(fold_name, cells)))
        return found if 2 * found >= len(self.names) else 0


def position_of(key: str | int, names: list[str], what: str) -> int:
    """The position of a sheet or a column that is given by name, or else by number."""
    if isinstance(key, str):
        for spell in (str, fold_name):
            spelt = [spell(name) for name in names]
            if spell(key) in spelt:
                return spelt.index(spell(key))
    if str(key) in map(str, range(len(names))):
        return int(key)
    raise InputError(f"there is no {what} {quoted([key])}. Found {quoted(names)}")
