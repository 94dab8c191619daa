"""A live model against the network that was read from it. A config or a record is only a claim about what code does."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from shapcircuits.errors import InputError, note
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.numbers import Quantized
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.graph.elementwise import OTHER_MODELS
from shapcircuits.network.readers.declarations import BIT_VALUES, NUMBERS
from shapcircuits.network.readout import Readout

_MOST_ROWS = 256
_FEWEST_ROWS = 16
_CELLS = 2**21  # Rows times the widest layer's units.
_ROUNDING = 2.0**-19  # Of the sum of the sizes of a score's terms.
_CURVE_ROUNDING = 1e-5
_NEAR_A_CUT = 1e-3  # Of a number's size.
_STEP_ROUNDING = 1 / 8  # Of the gap between the two values of an output that ends in a step.
_STRAIGHT_THROUGH_ROUNDING = 32  # x + (y - x) rounds as x does, which may be so many times larger than y.
_PLAIN_DIFFERENCE = 0.05  # Of the deviation of all outputs.
_MOST_PLAINLY_DIFFERENT = 0.1  # Of the rows.
# What stands for a 0 bit and a 1 bit if the model cuts its inputs itself, tried in turn. Far from the cut is safest,
# but straight-through code such as x + (sign(x) - x) fails on large numbers.
_STAND_INS = ((-1e9, 1e9), (-4096, 4096), (-2, 2))


class LiveModel(NamedTuple):
    """`run` gives a model's outputs for rows, and `mend` says what to do if those are not the network's.

    Its `examples` are compared too. With `is_strict`, rounding excuses plain differences in only a few rows.
    """

    run: Callable[[np.ndarray], np.ndarray]
    mend: str
    examples: np.ndarray | None = None
    is_strict: bool = False


class _Comparable(Protocol):
    """What is needed of a `Network`, whose module imports this one."""

    @property
    def encoder(self) -> Encoder: ...

    @property
    def widths(self) -> tuple[int, ...]: ...

    def classify(self, levels: np.ndarray) -> np.ndarray: ...

    def score_levels(self, levels: np.ndarray) -> np.ndarray: ...

    def require_readout(self) -> Readout: ...


class _Expected(NamedTuple):
    """What the model should give, by row and output, and how far rounding may take it from that."""

    outputs: np.ndarray
    tolerance: float
    are_sums: bool


def compare(model: LiveModel, network: _Comparable, stack: LayerStack, inputs: str | None) -> None:
    """Refuse a network whose outputs on random rows are not the model's, unless rounding can be the reason."""
    encoder = network.encoder
    count = int(np.clip(_CELLS // max(network.widths), _FEWEST_ROWS, _MOST_ROWS))
    levels = _random_levels(encoder, count)
    ways = _ways_to_feed(encoder, levels, inputs)
    if model.examples is not None and inputs == NUMBERS:
        examples = model.examples[:count].reshape(-1, len(encoder))
        if isinstance(encoder.features[0], Quantized):
            examples = np.vstack([examples, _away_from_cuts(encoder, _random_numbers(encoder, count // 4))])
        ways = iter([np.vstack([next(ways), examples])])
        levels = np.vstack([levels, encoder.levels(examples)])
    expected = _expected(network, stack, levels)
    tolerance = expected.tolerance * (_STRAIGHT_THROUGH_ROUNDING if model.is_strict and expected.are_sums else 1)
    errors = np.full(len(levels), np.inf)
    for fed in ways:  # The best way to feed it counts.
        errors = min(errors, _errors(model, fed, stack, expected), key=lambda own: np.count_nonzero(own > tolerance))
        if (errors <= tolerance).all():
            return
    differs = errors > tolerance
    disagreement = f"model and the network read from it disagree on {differs.sum()} of {len(levels)} random rows"
    if not stack.may_round_across_a_step(encoder.bits(levels[differs])).all():
        raise InputError(f"the {disagreement}, by more than rounding. {model.mend}")
    differs_plainly = differs & (errors > _PLAIN_DIFFERENCE * expected.outputs.std())
    if model.is_strict and differs_plainly.mean() > _MOST_PLAINLY_DIFFERENT:
        raise InputError(
            f"the {disagreement}. In each, a sum lies on a step, where the rounding of floats decides the model's "
            f"answer. A bias or a batch norm before the step keeps sums off it. {OTHER_MODELS}"
        )
    note(
        f"The {disagreement}. In each, a sum is so near its step that float32 can round it across. Results are for the "
        "network, which does not round."
    )


def _errors(model: LiveModel, fed: np.ndarray, stack: LayerStack, expected: _Expected) -> np.ndarray:
    """For each row, the largest difference in an output."""
    outputs = model.run(fed.reshape(len(fed), *stack.input_shape))
    if outputs.size != expected.outputs.size:
        raise InputError(f"the model gives outputs of shape {outputs.shape[1:]}, not {stack.shape}. {model.mend}")
    errors = np.abs(outputs.reshape(expected.outputs.shape) - expected.outputs).max(axis=1)
    return np.nan_to_num(errors, nan=np.inf)


def _random_levels(encoder: Encoder, count: int) -> np.ndarray:
    if encoder.is_numeric:
        return encoder.levels(_random_numbers(encoder, count))
    return np.random.default_rng(0).integers(0, encoder.sizes, (count, len(encoder)), np.uint8)


def _random_numbers(encoder: Encoder, count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    sizes = 10.0 ** random.integers(-1, 3, (count, 1))  # Nothing says whether inputs are shares or pixels.
    return (random.normal(size=(count, len(encoder))) * sizes).astype(np.float32)


def _away_from_cuts(encoder: Encoder, rows: np.ndarray) -> np.ndarray:
    """Rows that test the model's own cuts. Rounding could take a number that is near one across, so it is moved."""
    levels = encoder.levels(rows * (1 - _NEAR_A_CUT))
    is_clear = levels == encoder.levels(rows * (1 + _NEAR_A_CUT))
    return np.where(is_clear, rows, encoder.examples(levels).to_numpy(float))


def _ways_to_feed(encoder: Encoder, levels: np.ndarray, inputs: str | None) -> Iterator[np.ndarray]:
    """Arrays of the model's own inputs, each of which the network would read as these levels."""
    if encoder.is_numeric:
        yield levels
    elif isinstance(encoder.features[0], Quantized):
        yield encoder.examples(levels).to_numpy(float)
    elif inputs is not None:
        yield np.array(BIT_VALUES[inputs], float)[levels]
    else:
        for values in _STAND_INS:
            yield np.array(values, float)[levels]


def _expected(network: _Comparable, stack: LayerStack, levels: np.ndarray) -> _Expected:
    from scipy import special

    step_values = stack.last_step_values()
    if step_values is None:
        scores = network.score_levels(levels)
        weights, scale, offset = network.require_readout().floats
        sizes_of_terms = np.abs(weights).sum(axis=0) * np.abs(scale) + np.abs(offset)
        tolerance = _ROUNDING * sizes_of_terms.max()
    else:
        values = np.array(step_values, float)
        scores = values[network.classify(levels), None]
        tolerance = _STEP_ROUNDING * (values[1] - values[0])
    if stack.last_activation == "linear":
        return _Expected(outputs=scores, tolerance=tolerance, are_sums=step_values is None)
    curves = {
        "sigmoid": special.expit,
        "softmax": partial(special.softmax, axis=1),
        "log_softmax": partial(special.log_softmax, axis=1),
        "tanh": np.tanh,
        "softsign": lambda scores: scores / (1 + np.abs(scores)),
    }
    curve = curves[stack.last_activation]
    # No curve here more than doubles an error in the scores.
    return _Expected(outputs=curve(scores), tolerance=2 * tolerance + _CURVE_ROUNDING, are_sums=step_values is None)
