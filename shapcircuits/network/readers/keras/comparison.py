"""A live Keras model against the network that was read from it. A config is only a claim about what code does."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from shapcircuits.errors import InputError, note
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.numbers import Quantized
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.readers.declarations import BIT_VALUES
from shapcircuits.network.readers.keras.live import KerasObject, Replacements, as_floats
from shapcircuits.network.readout import Readout
from shapcircuits.network.staircase import Activation, applied

_MOST_ROWS = 256
_FEWEST_ROWS = 16
_CELLS = 2**21  # Rows times the widest layer's units.
_ROUNDING = 2.0**-19  # Of the sum of the sizes of a score's terms.
_CURVE_ROUNDING = 1e-5
_STEP_ROUNDING = 1 / 8  # Of the gap between the two values of an output that ends in a step.
_CHARACTERS_SHOWN = 200
# What stands for a 0 bit and a 1 bit if the model cuts its inputs itself, tried in turn. Far from the cut is safest,
# but straight-through code such as x + (sign(x) - x) fails on large numbers.
_STAND_INS = ((-1e9, 1e9), (-4096, 4096), (-2, 2))
_MEND = (
    "A layer does not do what its config or its declaration says, or is used twice. Correct the declaration, or build "
    "the model from Keras, Larq or QKeras layers that are each used once"
)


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


def compare(
    model: KerasObject, network: _Comparable, stack: LayerStack, replacements: Replacements, inputs: str | None
) -> None:
    """Refuse a network whose outputs on random rows are not the model's, unless rounding can be the reason."""
    count = int(np.clip(_CELLS // max(network.widths), _FEWEST_ROWS, _MOST_ROWS))
    levels = _random_levels(network.encoder, count)
    expected = _expected(network, stack, levels)
    differs = np.ones(count, bool)
    with _replaced(replacements):
        for fed in _ways_to_feed(network.encoder, levels, inputs):
            differs_here = _differing_rows(model, fed, stack, expected)
            differs = min(differs, differs_here, key=np.count_nonzero)  # The best way to feed it counts.
            if not differs.any():
                return
    bits = network.encoder.bits(levels[differs])
    if not stack.may_round_across_a_step(bits).all():
        raise InputError(
            f"the model and the network read from it disagree on {differs.sum()} of {count} random rows, by more than "
            f"rounding. {_MEND}"
        )
    note(
        f"The model and the network read from it disagree on {differs.sum()} of {count} random rows. In each, a sum "
        "is so near its step that float32 can round it across. Results are for the network, which does not round."
    )


def _differing_rows(model: KerasObject, fed: np.ndarray, stack: LayerStack, expected: _Expected) -> np.ndarray:
    outputs = _run(model, fed.reshape(len(fed), *stack.input_shape))
    if outputs.size != expected.outputs.size:
        raise InputError(f"the model gives outputs of shape {outputs.shape[1:]}, not {stack.shape}. {_MEND}")
    errors = np.abs(outputs.reshape(expected.outputs.shape) - expected.outputs)
    agrees = (errors <= expected.tolerance).all(axis=1)  # A NaN agrees with nothing.
    return ~agrees


def _random_levels(encoder: Encoder, count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    if not encoder.is_numeric:
        return random.integers(0, encoder.sizes, (count, len(encoder)), np.uint8)
    sizes = 10.0 ** random.integers(-1, 3, (count, 1))  # Nothing says whether inputs are shares or pixels.
    rows = random.normal(size=(count, len(encoder))) * sizes
    return encoder.levels(rows.astype(np.float32))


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
        return _Expected(outputs=scores, tolerance=tolerance)
    curves = {
        "sigmoid": special.expit,
        "softmax": partial(special.softmax, axis=1),
        "log_softmax": partial(special.log_softmax, axis=1),
        "tanh": np.tanh,
        "softsign": lambda scores: scores / (1 + np.abs(scores)),
    }
    curve = curves[stack.last_activation]
    # No curve here more than doubles an error in the scores.
    return _Expected(outputs=curve(scores), tolerance=2 * tolerance + _CURVE_ROUNDING)


def _run(model: KerasObject, fed: np.ndarray) -> np.ndarray:
    try:
        return as_floats(model(fed.astype(np.float32), training=False))
    except Exception as error:  # The user's own code.
        detail = str(error)[:_CHARACTERS_SHOWN]
        raise InputError(
            f"the model failed on random rows, so it cannot be compared with what was read ({detail!r}). "
            "Make it run on a float32 array, or save it and use load_network"
        ) from error


@contextmanager
def _replaced(replacements: Replacements) -> Iterator[None]:
    """The model computes as it was declared to, and is as it was afterwards."""
    with ExitStack() as undo:
        for layer, attribute, activation in replacements.functions:
            # Past Keras's own __setattr__, which would track the function.
            attributes: dict[str, object] = layer.__dict__
            if attribute in attributes:
                undo.callback(attributes.update, {attribute: attributes[attribute]})
            else:
                undo.callback(attributes.pop, attribute)
            attributes[attribute] = partial(_on_tensor, activation)
        for layer, kernel in replacements.kernels:
            weights = layer.get_weights()
            undo.callback(layer.set_weights, weights)
            layer.set_weights([kernel, *weights[1:]])
        yield


def _on_tensor(activation: Activation, tensor: KerasObject, *_: object, **__: object) -> KerasObject:
    values = applied(activation, as_floats(tensor))
    # Either way the result is a tensor of the backend's own kind and precision.
    if hasattr(tensor, "new_tensor"):  # PyTorch's
        return tensor.new_tensor(values)
    return tensor * 0 + values
