"""Refusals that say how to go on: which `inputs` or `activations` to declare."""

from __future__ import annotations

import warnings
from collections.abc import Callable

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.readers.declarations import NUMBERS

AS_BITS = 'pass inputs="0/1" or inputs="-1/+1" (--inputs=0/1 or --inputs=-1/+1)'
AS_NUMBERS = 'pass inputs="numbers" (--inputs numbers)'


class UndeclaredInputsError(InputError):
    """The model cannot be read until the user says what it is fed."""


def read_with_advice(read: Callable[[str | None], LayerStack], inputs: str | None) -> LayerStack:
    """`read(inputs)`. If the inputs have to be declared, the error offers only what has been seen to work."""
    try:
        return read(inputs)
    except UndeclaredInputsError as undeclared:
        advice = _advice_on_inputs(read)
        raise InputError(f"{undeclared.cause}. {advice}", place=undeclared.place) from None


def _advice_on_inputs(read: Callable[[str | None], LayerStack]) -> str:
    either = f"If you feed it numbers, {AS_NUMBERS}. If you feed it only bits, {AS_BITS}"
    on_numbers = _refusal(read, NUMBERS)
    if on_numbers is None:
        return either
    if _refusal(read, "-1/+1") is None:
        return f"If you feed it only bits, {AS_BITS}. It is not read on numbers: {on_numbers}"
    return f"{either}. Whichever you declare, there is more to mend: {on_numbers}"


def _refusal(read: Callable[[str | None], LayerStack], inputs: str) -> InputError | None:
    """The error that a silent trial with these inputs ends in, if any."""
    try:
        with warnings.catch_warnings(action="ignore"):
            read(inputs)
    except InputError as error:
        return error
    return None


def not_binary(name: str, place: str | None = None) -> InputError:
    """The refusal of a library's function. No declaration is offered, since each would make it another function."""
    cause = f"its activation {quoted([name])} is not binary, or is not supported"
    return InputError(f"{cause}; train the model with a plain sign or step there", place=place)
