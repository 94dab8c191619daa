"""The classes of a model: numbered from 0, each with a name."""

from collections.abc import Sequence
from numbers import Integral

from shapcircuits.errors import InputError, quoted
from shapcircuits.features.matching import locate

MAX_CLASSES = 250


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
