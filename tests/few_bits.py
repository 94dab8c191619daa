"""Small random networks of few-bit units, each with its function written plainly in NumPy."""

from fractions import Fraction

import numpy as np

import shapcircuits as sc
from shapcircuits.network.staircase import Cut, Staircase


def random_staircase(rng, most_cuts):
    """Cuts at quarters, where sums do fall. Half of the staircases rise evenly, and the others take any values."""
    count = rng.integers(2, most_cuts + 1)
    places = rng.choice(2 * 33, count, replace=False)
    cuts = sorted(Cut(Fraction(int(place) // 2 - 16, 4), bool(place % 2)) for place in places)
    values = np.arange(count + 1) - 1 if rng.random() < 0.5 else rng.integers(-4, 5, count + 1)
    return Staircase(tuple(cuts), tuple(Fraction(int(value), 2) for value in values))


def plainly(staircase, x):
    passed = sum(x > float(cut.at) if cut.strict else x >= float(cut.at) for cut in staircase.cuts)
    return np.array(staircase.values, float)[passed.astype(int)]


def random_few_bit(seed, values=(0, 1), most_cuts=None):
    """A network on at most 9 inputs, and its scores as a function of rows. Its numbers are short, so exact."""
    rng = np.random.default_rng(seed)
    most_cuts = most_cuts or rng.choice([3, 7])
    is_image = seed % 3 == 0
    stack = sc.LayerStack((3, 3, 1) if is_image else (rng.integers(2, 8),), values)
    steps = []

    def numbers(*shape):
        return rng.integers(-4, 5, shape) / 2

    def quantize():
        staircase = random_staircase(rng, most_cuts)
        stack.quantize([staircase])
        steps.append(lambda x: plainly(staircase, x))

    def scale():
        factors = numbers(stack.shape[-1])
        stack.affine(factors)
        steps.append(lambda x: x * factors)

    def pool():
        stack.max_pool((2, 2), strides=(1, 1))
        steps.append(lambda x: np.lib.stride_tricks.sliding_window_view(x, (2, 2), (1, 2)).max(axis=(4, 5)))

    def dense(width):
        weights = numbers(stack.shape[-1], width)
        bias = numbers(width)
        stack.dense(weights, bias)
        steps.append(lambda x: x @ weights + bias)

    if is_image:
        kernel = numbers(2, 2, 1, 2)
        stack.conv2d(kernel, padding="same")
        padded = lambda x: np.pad(x.reshape(-1, 3, 3), [(0, 0), (0, 1), (0, 1)])  # noqa: E731
        steps.append(
            lambda x: np.tensordot(np.lib.stride_tricks.sliding_window_view(padded(x), (2, 2), (1, 2)), kernel[:, :, 0])
        )
        for step in [pool, scale, quantize] if rng.random() < 0.5 else [quantize, scale, pool]:
            step()
        stack.flatten()
        steps.append(lambda x: x.reshape(len(x), -1))
    for _ in range(rng.integers(1, 3) - is_image):
        dense(rng.integers(1, 4))
        quantize()
    dense(rng.choice([1, 2, 3]))

    def scores(rows):
        x = np.asarray(rows, float)
        for step in steps:
            x = step(x)
        return x

    return sc.Network.from_stack(stack), scores


def few_bit_network(seed):
    return random_few_bit(seed)[0]
