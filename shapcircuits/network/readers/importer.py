"""The rules that every foreign model meets: what its inputs mean, which units are binary, what its class is."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError, located, note, quoted
from shapcircuits.features.encoder import MAX_FEATURES
from shapcircuits.network.arithmetic import Arithmetic, Operation, as_computed
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.rationals import finite_array, rationals
from shapcircuits.network.readers.activations import KEEPS_CLASS, KEEPS_SIGN, Activation
from shapcircuits.network.readers.advice import AS_BITS, AS_NUMBERS, UndeclaredInputsError, not_binary
from shapcircuits.network.readers.declarations import BIT_VALUES
from shapcircuits.network.staircase import Cut, Staircase

MAX_LAYERS = 2000
MAX_INPUT_AXES = 8  # With the batch's.
_EITHER_SIDE = (-(2**300), 2**300)  # Past any cut that float32 numbers can describe.
_RETRAIN = "Only units of two values can be read: train the model with a sign or a step there"


class _WaitingCurve(NamedTuple):
    """A curve, such as tanh, which never goes on the stack: a step must follow it, or it must end the model."""

    function: str
    name: str  # Under this name the user can declare it to be something else.
    place: str


class _WaitingStaircase(NamedTuple):
    """A staircase of several cuts that is not on the stack yet, since what follows may bring it down to one."""

    function: Staircase
    name: str
    place: str
    unscaled: Staircase  # The function without the scales and shifts since its last cuts, which are `arithmetic`.
    arithmetic: Arithmetic = ()


class Importer:
    """A `LayerStack` behind those rules. Readers add each layer inside `with importer.layer(name)`.

    Unless `inputs` are declared, the model must cut them with a step of its own; a 0 bit then stands for any number
    below that cut and a 1 bit for any above it. `single` says that the model takes its inputs as float32.
    """

    def __init__(self, shape: Sequence[int], inputs: str | None, *, single: bool = True) -> None:
        if math.prod(shape) > MAX_FEATURES:
            raise InputError(f"its input has more than the limit of {MAX_FEATURES:,} features")
        values = _EITHER_SIDE if inputs is None else BIT_VALUES.get(inputs)
        self.stack = LayerStack(shape, values, single=single)
        self.precision: type[np.floating] = np.float32 if single else np.float64
        # Until the inputs are cut, padded or pooled: a stack that only moves them, and what is computed, by feature.
        self._fed = None if inputs is None else LayerStack(shape, values, single=single)
        self._arithmetic: list[Operation] = []
        self._inputs = inputs
        self._n_layers = 0
        self._place = ""  # The layer that is being added, as errors name it.
        self._weighted_place = ""  # The latest dense layer or convolution.
        self._undeclared = inputs is None  # Until the model has cut its inputs in two.
        self._curve: _WaitingCurve | None = None
        self._staircase: _WaitingStaircase | None = None

    @contextmanager
    def layer(self, name: str, noun: str = "layer") -> Iterator[None]:
        """Count one more layer, and name it in the errors of the block. `noun` is the format's word for a layer."""
        self._place = f"{noun} {quoted([name])}"
        self._n_layers += 1
        if self._n_layers > MAX_LAYERS:
            raise InputError(f"the model has more than the limit of {MAX_LAYERS} layers")
        with located(place=self._place):
            yield

    def weighted(self) -> LayerStack:
        """The stack, ready for a dense layer or a convolution."""
        self._settle()
        if self._undeclared:
            raise UndeclaredInputsError("it takes real-valued inputs")
        if not self.stack.takes_weights:
            raise InputError(
                f"its units are not binary: no sign or step activation comes between it and {self._place}. {_RETRAIN}",
                place=self._weighted_place or None,
            )
        self._weighted_place = self._place
        self._fed = None
        return self.stack

    def scaled(self, *parameters: np.ndarray) -> LayerStack:
        """The stack, ready for padding, pooling, or a scale and shift by these parameters."""
        self._settle()
        if not parameters:
            self._fed = None
        if self._undeclared and any(len(np.unique(values)) > 1 for values in parameters):
            raise UndeclaredInputsError("it treats each real-valued input in its own way")
        return self.stack

    def moved(self) -> LayerStack:
        """The stack, ready to be reshaped or transposed."""
        is_softmax = self._curve is not None and self._curve.function in ("softmax", "log_softmax")
        if is_softmax and self.stack.shape[-1] < math.prod(self.stack.shape):
            self._refuse_curve()
        return self.stack

    def affine(self, scale: ArrayLike | Fraction, offset: ArrayLike | Fraction, arithmetic: Arithmetic) -> None:
        """y = scale * x + offset. One scale and one shift for all may turn a third value into one of the other two."""
        scale = finite_array(scale, "scale")
        offset = finite_array(offset, "offset")
        is_uniform = scale.size == offset.size == 1 and max(scale.ndim, offset.ndim) <= len(self.stack.shape)
        waiting = self._staircase
        if waiting is None or not is_uniform:
            self.scaled(scale, offset).affine(scale, offset)
            self.compute(arithmetic)
            return
        factor = rationals(scale, "scale").item()
        shift = rationals(offset, "offset").item()
        scaled = waiting.function.then(lambda value: factor * value + shift)
        self._staircase = None
        self._begin_staircase(waiting._replace(function=scaled, arithmetic=waiting.arithmetic + arithmetic))

    def compute(self, arithmetic: Arithmetic) -> None:
        """Take note of how the library computes what has just been added, for a cut on the inputs that may follow."""
        if self._fed is None or self._staircase is not None:
            return
        for function, operand in arithmetic:
            if operand.size > 1:
                by_signal = np.broadcast_to(operand, self.stack.shape).ravel()
                operand = by_signal[np.argsort(self.stack.features)]
            self._arithmetic.append(Operation(function, operand.ravel()))

    def activate(self, activation: Activation, name: str) -> None:
        """Apply a staircase or a curve, which the user could declare to be something else under `name`."""
        if isinstance(activation, Staircase):
            self._begin_staircase(
                _WaitingStaircase(function=activation, name=name, place=self._place, unscaled=activation)
            )
        elif activation != "linear":
            self._begin_curve(activation, name)

    def quantize(self, staircases: Sequence[Staircase], which: np.ndarray, name: str) -> None:
        """Apply `staircases[which]`, with `which` broadcast over the current shape."""
        if len(staircases) == 1 and which.size == 1:
            self.activate(staircases[0], name)
            return
        staircases = [self._before_curve(staircase) for staircase in staircases]
        self._curve = None
        self.scaled(which)
        self._add_staircases(staircases, which, self._place)

    def finish(self) -> LayerStack:
        """The whole stack, with a last curve that leaves the class as it is set aside."""
        self._settle_staircase()
        if not self._weighted_place:
            raise InputError("the model has no dense or convolution layer; save the whole model, not a part of it")
        curve = "linear"
        place = self._place
        if self._curve is not None:
            curve = self._curve.function
            place = self._curve.place
            if curve not in KEEPS_CLASS:
                self._refuse_curve()
        with located(place=place):
            self._check_output(curve)
        is_lone = math.prod(self.stack.shape) == 1
        if curve == "sigmoid" and is_lone and self.stack.may_be_zero():
            note("The sigmoid output may be exactly 0.5. That is class 1 here, but class 0 in Keras's accuracy.")
        self.stack.last_activation = curve
        return self.stack

    def _check_output(self, curve: str) -> None:
        shape = self.stack.shape
        n_outputs = math.prod(shape)
        if max(shape) < n_outputs:
            raise InputError(f"its output has shape {shape}, not one score for each class; end it in a dense layer")
        if curve.endswith("softmax") and (n_outputs == 1 or shape[-1] < n_outputs):
            raise InputError("a softmax over one unit is constant; end the model in a sigmoid, or in nothing")
        self.stack.check_output()

    def _settle(self) -> None:
        """Leave nothing waiting: a staircase goes on the stack, and a curve is refused."""
        self._settle_staircase()
        self._refuse_curve()

    def _begin_curve(self, curve: str, name: str) -> None:
        self._settle_staircase()
        if self._curve is not None:
            if self._curve.function not in KEEPS_SIGN or curve not in KEEPS_SIGN:
                self._refuse_curve()
            # Two curves that keep the sign still keep it, but they are no longer a last activation with a name.
            curve = "clip"
        self._curve = _WaitingCurve(function=curve, name=name, place=self._place)

    def _begin_staircase(self, waiting: _WaitingStaircase) -> None:
        """Join it to the staircase or the curve that waits. A result with one cut is a step, and need not wait."""
        if self._staircase is not None:
            self._extend_staircase(self._staircase, waiting.function)
            return
        staircase = self._before_curve(waiting.function)
        if self._curve is not None:
            waiting = waiting._replace(unscaled=staircase)
        self._curve = None
        self._staircase = waiting._replace(function=staircase)
        if len(staircase.cuts) == 1:
            self._settle_staircase()

    def _extend_staircase(self, waiting: _WaitingStaircase, function: Staircase) -> None:
        """Sign(Sign(x) + 0.1) has three values after its first node, and two after its last."""
        self._staircase = None
        if self._fed is None:
            extended = waiting.function.then(function)
        else:
            (computed,), _ = as_computed([function], np.array(0), waiting.arithmetic, self.precision)
            extended = waiting.unscaled.then(computed)
        self._begin_staircase(waiting._replace(function=extended, unscaled=extended, arithmetic=()))

    def _before_curve(self, staircase: Staircase) -> Staircase:
        """The staircase that does to a signal what this one does to the waiting curve of that signal."""
        if self._curve is None:
            return staircase
        if self._curve.function in KEEPS_SIGN and not any(cut.at for cut in staircase.cuts):
            return staircase
        if self._curve.function == "sigmoid" and all(0 < cut.at < 1 for cut in staircase.cuts):
            cuts = tuple(cut._replace(at=_logit(cut.at)) for cut in staircase.cuts)
            return Staircase(cuts, staircase.values)
        if self._curve.function == "relu" and staircase.cuts[-1] <= Cut(Fraction(0), strict=False):
            return Staircase((), staircase.values[-1:]).simplified()
        raise not_binary(self._curve.name, self._curve.place)

    def _settle_staircase(self) -> None:
        if self._staircase is None:
            return
        staircase, _, place, *_ = self._staircase
        self._staircase = None
        with located(place=place):
            self._add_staircases([staircase], np.array(0), place)

    def _add_staircases(self, staircases: Sequence[Staircase], which: np.ndarray, place: str) -> None:
        """Put `staircases[which]` on the stack: as a quantizer of inputs or of bits, or as the steps of new units."""
        levels = max(len(staircase.values) for staircase in staircases)
        if self._undeclared and levels > 2:
            bits = (levels - 1).bit_length()
            raise UndeclaredInputsError(
                f"it is not binary: it gives real-valued inputs {levels:,} levels, or {bits} bits"
            )
        if self._fed is not None and (self._arithmetic or staircases[0].arithmetic):
            staircases, which = self._on_fed_numbers(self._fed, staircases, which)
        self._fed = None
        if self.stack.takes_quantizer:
            self.stack.quantize(staircases, which)
        else:
            self._add_steps(staircases, which)
        if self._undeclared:
            note(
                f"The model cuts its inputs in two at {place}: a 1 bit is read as an input above the cut, and "
                f"a 0 or -1 bit as one below it. For rows of the numbers that the model is fed, {AS_NUMBERS}. To "
                f"have bits fed as numbers, {AS_BITS}."
            )
        elif not self._weighted_place and self._inputs in BIT_VALUES and self.stack.is_constant:
            note(f"With inputs of {self._inputs}, {place} gives both bits the same value: the model is constant.")
        elif self.stack.is_constant:
            note(f"Whatever the inputs, {place} gives the same values: the model is constant. Check its export.")
        self._undeclared = False

    def _on_fed_numbers(
        self, fed: LayerStack, staircases: Sequence[Staircase], which: np.ndarray
    ) -> tuple[list[Staircase], np.ndarray]:
        """Go back to the numbers that were fed, and give the staircases that cut them where the library does."""
        shape = self.stack.shape
        self.stack.affine(which)  # It refuses a shape that does not fit.
        features = self.stack.features.reshape(shape)
        self.stack = fed.rearrange(lambda _: features)
        arithmetic = tuple(
            Operation(function, operand[features] if operand.size > 1 else operand)
            for function, operand in self._arithmetic
        )
        return as_computed(staircases, which, arithmetic, self.precision)

    def _add_steps(self, staircases: Sequence[Staircase], which: np.ndarray) -> None:
        """On sums, a staircase must have one cut, or a third value that no sum can take."""
        widest = max(staircases, key=lambda staircase: len(staircase.cuts))
        has_third_value_at_zero = len(widest.cuts) == 2 and not any(cut.at for cut in widest.cuts)
        differ_in_strictness = len({staircase.cuts[0].strict for staircase in staircases}) > 1
        if has_third_value_at_zero and len(staircases) == 1:
            if self.stack.may_be_zero():
                raise InputError(
                    f"its activation gives a third value, {float(widest.values[1]):g}, at exactly 0, and a unit's sum "
                    "may be 0. Train the model with a sign of two values there, such as where(x >= 0, 1, -1)"
                )
        elif len(widest.cuts) > 1 or differ_in_strictness:
            raise InputError(f"its units are not binary: they take {len(widest.values):,} values. {_RETRAIN}")
        lows = np.array([staircase.values[0] for staircase in staircases], object)
        highs = np.array([staircase.values[-1] for staircase in staircases], object)
        cuts = np.array([staircase.cuts[0].at for staircase in staircases], object)
        self.stack.threshold(lows[which], highs[which], strict=widest.cuts[0].strict, cut=cuts[which])

    def _refuse_curve(self) -> None:
        """Refuse the model if a curve is waiting."""
        if self._curve is not None:
            raise not_binary(self._curve.name, self._curve.place)


def _logit(probability: Fraction) -> Fraction:
    """Where the sigmoid takes this value, to the precision of a float."""
    return Fraction(math.log(probability / (1 - probability)))
