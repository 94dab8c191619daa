"""Small convolutional networks for black-and-white images, after Shi, Shih, Darwiche and Choi (2020)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError, located
from shapcircuits.features.feature import read_bits
from shapcircuits.features.fitting import read_classes
from shapcircuits.network.network import Network
from shapcircuits.training.narrow.examples import Examples
from shapcircuits.training.settings import are_sizes, check_seed, is_size

_STEPS = 500
_RATE = 0.05
_LARGEST_WEIGHT = 9999


def train_image_network(
    images: ArrayLike,
    labels: ArrayLike,
    *,
    convolutions: Sequence[tuple[int, int, int]] = ((1, 3, 2), (1, 2, 2)),
    seed: int = 0,
    starts: int = 3,
    sparsity: float = 0.02,
) -> Network:
    """A network with real weights and step activations: the convolutions, without padding, then one dense layer.

    Its weights have at most four digits. The size of its circuit is not checked.

    Args:
        images: Bits of shape (rows, height, width), with or without a last axis of channels.
        labels: Each image's label. The classes are the labels in their natural order.
        convolutions: The (filters, size, stride) of each convolution, from the pixels on.
        seed: Fixes the training.
        starts: How many runs are made. The one with the fewest training errors is kept.
        sparsity: From 0 to 1, the strength of a pull towards few weights a unit, which keeps the circuit small.
            0 turns it off.

    Returns:
        The network. It takes images of the same shape, and its scores are log odds.

    Raises:
        InputError: A pixel is no bit, the labels do not match the images or are of one class, a convolution is larger
            than its input, or an option is not valid.
        MissingExtraError: TensorFlow is not installed.
        BudgetError: `ulimit` leaves TensorFlow too little address space.

    Examples:
        >>> images = np.array([[[1, 1], [0, 0]], [[1, 0], [1, 0]]])
        >>> network = sc.train_image_network(images, ["across", "down"], convolutions=[], starts=1)
        >>> [network.classes[number] for number in network.predict(images)]
        ['across', 'down']
    """
    check_seed(seed)
    if not is_size(starts):
        raise InputError(f"starts must be a positive whole number, not {starts!r}")
    if not isinstance(sparsity, Real) or not 0 <= sparsity <= 1:
        raise InputError(f"sparsity must be a number from 0 to 1, not {sparsity!r}")
    examples, classes = _read_examples(images, labels)
    _check_convolutions(convolutions, examples.bits.shape[1:3])

    # TensorFlow takes seconds to load, so every refusal comes first.
    from shapcircuits.training.narrow.models import Descended, Descent, image_model
    from shapcircuits.training.narrow.snapping import exact_network, keras_classes, snapped_weights, with_log_odds

    model = image_model(examples.bits.shape[1:], convolutions, len(classes), float(sparsity))

    def judge() -> Descended:
        is_wrong = keras_classes(model, examples.bits) != examples.labels
        return Descended(cost=examples.weights @ is_wrong, layers=snapped_weights(model, _LARGEST_WEIGHT))

    descent = Descent(model, examples, steps=_STEPS, rate=_RATE)
    best = descent.best_run(starts, judge, np.random.default_rng(seed), "Training")
    network = exact_network(model, best.layers, examples.bits)
    facts = {"seed": int(seed), "rows": {"training": len(examples.labels)}}
    return replace(with_log_odds(network, examples), classes=classes, training=facts)


def _read_examples(images: ArrayLike, labels: ArrayLike) -> tuple[Examples, tuple[str, ...]]:
    """The images as bits of shape (rows, height, width, channels), and the names of their classes."""
    try:
        pixels = np.asarray(images)
        targets = np.asarray(labels)
    except ValueError as error:
        raise InputError("the images or the labels differ in size") from error
    if pixels.ndim not in (3, 4) or not pixels.size:
        raise InputError(f"images must have the shape (rows, height, width), not {pixels.shape}")
    if targets.shape != pixels.shape[:1]:
        raise InputError(f"{len(pixels)} images need as many labels, not an array of shape {targets.shape}")
    try:
        flat_bits = read_bits(pd.Series(pixels.ravel()))
    except InputError as error:
        raise InputError(f"{error.cause}. Make the images black and white first", place="the pixels") from error
    with located(place="the labels"):
        numbers, classes = read_classes(pd.Series(targets))
        if (numbers < 0).any():
            raise InputError(f"image {numbers.argmin()} has none")
    bits = flat_bits.reshape(*pixels.shape[:3], -1)
    return Examples.weighted(bits, numbers), classes


def _check_convolutions(convolutions: object, shape: Sequence[int]) -> None:
    """Refuse convolutions that do not fit, one after the other, on images of this height and width."""
    if not isinstance(convolutions, list | tuple) or not all(are_sizes(one) and len(one) == 3 for one in convolutions):
        raise InputError(f"convolutions must be a list of (filters, size, stride), not {convolutions!r}")
    for number, (_, size, stride) in enumerate(convolutions, 1):
        if size > min(shape):
            raise InputError(f"convolution {number} has size {size}, but its input is only {shape[0]} by {shape[1]}")
        shape = [(side - size) // stride + 1 for side in shape]
