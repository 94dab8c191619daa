"""The names and keys that users give, matched to a model's columns, features and classes."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from numbers import Integral

import numpy as np

from shapcircuits.aliases import pd
from shapcircuits.errors import InputError, quoted

_JOINT = re.compile(
    r"(?P<digits>(?<=\d)(?:[ _]+|-)(?=\d))"  # between two digits
    r"|(?<=[^\W_])(?:_+|-|(?<!\d)\.|\.(?!\d))(?=[^\W_])"  # between letters or digits, but not a decimal point
    r"| "
)

MAX_CLASSES = 250


def fold(text: object) -> str:
    """The form in which text is compared: letter case, spacing and Unicode spelling do not count."""
    normal = unicodedata.normalize("NFKC", str(text))
    return " ".join(normal.casefold().split())


def fold_name(name: object) -> str:
    """The form in which column names are compared: as `fold`, and it does not count how words are joined.

    Digits stay apart, since x_1_1 is not x_11.
    """
    return _JOINT.sub(lambda joint: " " if joint["digits"] else "", fold(name))


def is_list(value: object) -> bool:
    """Whether this is a flat collection, such as a list of column names, and not one name."""
    return isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)


def as_keys(keys: object) -> tuple[Hashable, ...]:
    """One feature or several, by name or position, as a tuple. A mask is refused: its values would pass for keys."""
    if isinstance(keys, Mapping | pd.DataFrame) or (isinstance(keys, pd.Series) and _is_mask(keys)):
        raise InputError("give features as a list of names or positions, not as a mask, a mapping or a table")
    found: tuple[object, ...] = (keys,)
    if np.iterable(keys) and not isinstance(keys, str | bytes):
        found = tuple(keys)
    for key in found:
        if isinstance(key, bool | np.bool_):
            raise InputError("give features by name or by position, not as a mask of Booleans")
        if not isinstance(key, Hashable):
            raise InputError(f"a feature is given by its name or position, not by the {type(key).__name__} {key!r:.60}")
    return found


def _is_mask(keys: pd.Series) -> bool:
    """Whether the Series holds a 0 or a 1 under each of some names."""
    return len(keys) > 0 and keys.index.dtype.kind not in "iu" and bool(keys.isin([0, 1]).all())


def has_names(frame: pd.DataFrame) -> bool:
    """False for the labels 0, 1, 2, ... that pandas gives to a table without a header."""
    return frame.columns.tolist() != list(range(frame.shape[1]))


def repeated_names(names: Iterable[str]) -> list[str]:
    """The names that occur more than once."""
    return [name for name, times in Counter(names).items() if times > 1]


def without_repeats(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame without the columns that repeat an earlier one's name and cells, as a join leaves them."""
    if not frame.columns.has_duplicates:
        return frame
    first_of: dict[Hashable, int] = {}
    kept = []
    for position, name in enumerate(frame.columns):
        first = first_of.setdefault(name, position)
        if first == position or not _are_alike(frame, [first, position]):
            kept.append(position)
    return frame.iloc[:, kept]


def _are_alike(frame: pd.DataFrame, positions: list[int]) -> bool:
    first, *others = positions
    return all(frame.iloc[:, first].equals(frame.iloc[:, other]) for other in others)


def named_columns(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """The wanted columns, matched as by `locate`. One may be there twice, if both hold the same cells."""
    found = _candidates(wanted, list(frame.columns), "column")
    for name, positions in zip(wanted, found, strict=True):
        if not _are_alike(frame, positions):
            raise InputError(f"duplicate column: {quoted([name])} appears more than once, with different cells")
    return frame.iloc[:, [positions[0] for positions in found]]


def locate(wanted: Iterable[object], present: Sequence[object], what: str = "column") -> list[int]:
    """The position in `present` of each wanted name: by its exact text, or else by its folded forms."""
    names = [str(name) for name in wanted]
    found = _candidates(names, present, what)
    repeated = [name for name, positions in zip(names, found, strict=True) if len(positions) > 1]
    if repeated:
        raise InputError(f"duplicate {what}: {quoted(repeated)} appears more than once")
    return [positions[0] for positions in found]


def _candidates(names: Sequence[str], present: Sequence[object], what: str) -> list[list[int]]:
    """The positions that each name could mean. The strictest spelling goes first, and no position serves two names."""
    found: dict[str, list[int]] = {name: [] for name in names}
    missing = list(found)
    unclaimed = dict(enumerate(present))
    for spell in (str, fold, fold_name):
        if not missing:
            break
        positions_of = defaultdict(list)
        for position, candidate in unclaimed.items():
            positions_of[spell(candidate)].append(position)
        for name in missing:
            found[name] = positions_of.pop(spell(name), [])
            for position in found[name]:
                del unclaimed[position]
        missing = [name for name in missing if not found[name]]
    if missing:
        raise InputError(f"missing {what}: {quoted(missing)}. Found {quoted(present) or 'none'}")
    return [found[name] for name in names]


def class_names(count: int, names: Sequence[object] | None) -> tuple[str, ...]:
    """Checked names for `count` classes; by default their numbers."""
    if names is None:
        names = range(count)
    texts = tuple(map(str, names))
    if count > MAX_CLASSES:
        raise InputError(f"{count} classes are more than the limit of {MAX_CLASSES}")
    if len(texts) != count or len(set(texts)) != count:
        raise InputError(f"the model has {count} classes and needs as many distinct names, not {quoted(texts)}")
    return texts


def class_index(classes: Sequence[str], label: object) -> int:
    """The class that `label` means: an integer is its number, and text is its name."""
    if not isinstance(label, Integral):
        return locate([label], classes, "class")[0]
    number = int(label)
    is_also_a_name = str(number) in classes
    if not 0 <= number < len(classes):
        hint = f"; for the class of that name pass the text '{number}'" if is_also_a_name else ""
        raise InputError(f"there is no class {number}: the numbers run from 0 to {len(classes) - 1}{hint}")
    if is_also_a_name and classes[number] != str(number):
        raise InputError(
            f"label {number} is ambiguous: class number {number} is named {classes[number]!r}, and another class is "
            f"named '{number}'. Pass the name as text"
        )
    return number
