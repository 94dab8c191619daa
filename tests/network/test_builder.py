"""`LayerStack` against a plain forward pass in fractions."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shapcircuits.errors import InputError
from shapcircuits.loading import load_network
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.network import Network
from shapcircuits.network.staircase import Cut, Staircase

exact = np.frompyfunc(Fraction, 1, 1)
seeds = st.integers(0, 2**32)


def all_bits(count):
    return np.array(list(itertools.product((0, 1), repeat=count)))


def windows(image, size, strides, pads, fill, dilation=(1, 1)):
    """Rows of windows, each of shape (height, width, channels)."""
    (top, bottom), (left, right) = pads
    height, width, channels = image.shape
    padded = np.full((top + height + bottom, left + width + right, channels), fill, object)
    padded[top : top + height, left : left + width] = image
    tall, wide = ((length - 1) * step + 1 for length, step in zip(size, dilation, strict=True))
    tops = range(0, padded.shape[0] - tall + 1, strides[0])
    lefts = range(0, padded.shape[1] - wide + 1, strides[1])
    return [[padded[y : y + tall : dilation[0], x : x + wide : dilation[1]] for x in lefts] for y in tops]


class Pair:
    """Adds random layers to a stack, and keeps each as a plain function too. Small integers make ties common."""

    def __init__(self, seed, shape, values):
        self.random = np.random.default_rng(seed)
        self.values = values
        self.stack = LayerStack(shape, values)
        self.steps = []
        self.real = self.random.random() < 0.3

    def numbers(self, *shape):
        return self.random.normal(size=shape) if self.real else self.random.integers(-2, 3, shape) / 1

    def two(self, low, high):
        return tuple(self.random.integers(low, high + 1, 2).tolist())

    def dense(self, units=2):
        weights = self.numbers(self.stack.shape[-1], units)
        bias = self.numbers(units)
        self.stack.dense(weights, bias)
        self.steps.append(lambda x: x @ exact(weights) + exact(bias))

    def norm(self):
        gamma, beta, mean = self.numbers(3, self.stack.shape[-1])
        gamma[self.random.random(len(gamma)) < 0.1] = 0
        root = self.random.integers(1, 4, len(gamma))
        self.stack.batch_norm(gamma, beta, mean, root**2 - 0.5, 0.5)
        self.steps.append(lambda x: exact(gamma) * (x - exact(mean)) / root.astype(object) + exact(beta))

    def scale(self):
        scale, offset = self.numbers(2, self.stack.shape[-1])
        self.stack.affine(scale, offset)
        self.steps.append(lambda x: exact(scale) * x + exact(offset))

    def step(self):
        low, high = [(-1, 1), (0, 1), (2, -3)][self.random.integers(3)]
        strict = self.random.random() < 0.5
        self.stack.threshold(low, high, strict=strict)
        self.steps.append(lambda x: exact(np.where(x > 0 if strict else x >= 0, high, low)))

    def conv(self):
        kernel = self.numbers(*self.two(1, 2), self.stack.shape[-1], 2)
        bias = self.numbers(2)
        strides = self.two(1, 2)
        dilation = self.two(1, 2)
        pads = (self.two(0, 1), self.two(0, 1))
        fill = self.two(0, 1)[0]
        self.stack.conv2d(kernel, bias, strides=strides, padding=pads, dilation=dilation, pad_value=fill)

        def forward(x):
            rows = windows(x, kernel.shape[:2], strides, pads, fill, dilation)
            return np.array([[np.tensordot(window, exact(kernel), 3) for window in row] for row in rows]) + exact(bias)

        self.steps.append(forward)

    def pool(self):
        strides = self.two(1, 2)
        pads = ((0, 1), (1, 0))
        self.stack.max_pool((2, 2), strides=strides, padding=pads)

        def forward(x):
            rows = windows(x, (2, 2), strides, pads, -np.inf)
            return np.array([[window.max(axis=(0, 1)) for window in row] for row in rows])

        self.steps.append(forward)

    def pad(self):
        pads = self.two(0, 1), self.two(0, 1)
        self.stack.pad(pads)
        self.steps.append(lambda x: np.array(windows(x, (1, 1), (1, 1), pads, Fraction(0)))[:, :, 0, 0])

    def flatten(self):
        self.stack.flatten()
        self.steps.append(np.ravel)

    def quantize(self):
        """Up to three cuts that inputs often meet exactly, with their own values in each channel."""
        cuts = sorted({Cut(Fraction(int(at), 2), bool(strict)) for at, strict in self.random.integers(0, 2, (3, 2))})
        values = exact(self.numbers(self.stack.shape[-1], len(cuts) + 1))
        self.stack.quantize([Staircase(tuple(cuts), tuple(row)) for row in values], np.arange(len(values)))

        def forward(x):
            passed = sum((x > cut.at if cut.strict else x >= cut.at).astype(int) for cut in cuts)
            return values[np.arange(len(values)), passed]

        self.steps.append(forward)

    def forward(self, row):
        fed = row if self.values is None else np.array(self.values)[row]
        x = exact(fed).reshape(self.stack.input_shape)
        for step in self.steps:
            x = step(x)
        return x

    def check(self, rows):
        scores = [self.forward(bits).tolist() for bits in rows]
        expected = [row.index(max(row)) if len(row) > 1 else int(row[0] >= 0) for row in scores]
        network = Network.from_stack(self.stack)
        assert network.predict(rows).tolist() == expected
        np.testing.assert_allclose(network.scores(rows), np.array(scores, float), atol=1e-9)
        return network


@given(seeds, st.sampled_from([(-1, 1), (0, 1)]), st.integers(0, 2), st.integers(1, 4), st.booleans())
def test_dense_layers_with_batch_norm(seed, values, depth, outputs, last_norm):
    pair = Pair(seed, (5,), values)
    for _ in range(depth):
        pair.dense(4)
        pair.norm()
        pair.step()
    pair.dense(outputs)
    if last_norm:
        pair.norm()
    pair.check(all_bits(5))


@pytest.mark.parametrize(
    "order",
    [
        "conv pool norm step",
        "conv norm pool step",
        "conv norm step pool",
        "conv step norm pool norm",
        "pool pad conv pad step step",
        "conv pool pad norm step dense step",
        "conv step pad pool step",
    ],
)
@pytest.mark.parametrize("seed", range(6))
def test_convolutions_and_pooling_in_any_order(order, seed):
    pair = Pair(seed, (3, 4, 2), (-1, 1))
    for name in order.split():
        getattr(pair, name)()
    pair.flatten()
    pair.dense(3)
    pair.check(pair.random.integers(0, 2, (16, 24)))


@pytest.mark.parametrize(
    ("order", "is_numeric"),
    [
        ("conv step", True),
        ("norm pad conv pool norm step", True),
        ("pool norm step dense step", True),
        ("pad step", True),
        ("scale step pool conv step", False),
        ("scale quantize pad conv pool step", False),
        ("quantize norm pool step", False),
    ],
)
@pytest.mark.parametrize("seed", range(6))
def test_inputs_that_are_numbers(tmp_path, order, is_numeric, seed):
    pair = Pair(seed, (3, 4, 2), None)
    for name in order.split():
        getattr(pair, name)()
    pair.flatten()
    pair.dense(3)
    rows = pair.numbers(12, 24) / 2
    network = pair.check(rows)
    assert network.encoder.is_numeric == is_numeric
    network.save(tmp_path / "network.json")
    loaded = load_network(tmp_path / "network.json")
    assert loaded.encoder == network.encoder
    assert np.array_equal(loaded.scores(rows), network.scores(rows))


@given(seeds)
def test_may_be_zero_agrees_with_enumeration(seed):
    pair = Pair(seed, (6,), (-1, 1))
    weights = pair.random.integers(-30, 31, (6, 2))
    bias = pair.random.integers(-30, 31, 2)
    assert pair.stack.dense(weights, bias).may_be_zero() == ((2 * all_bits(6) - 1) @ weights + bias == 0).any()


def test_a_search_for_zero_that_is_too_long_answers_maybe():
    weights = np.random.default_rng(0).normal(size=(80, 1))
    assert LayerStack((80,), (0, 1)).dense(weights, -weights[:50].sum()).may_be_zero()


@pytest.mark.parametrize(("low", "high", "expected"), [(0, 1, [0, 0, 0, 1]), (5, 2, [1, 1, 1, 0])])
def test_a_lone_binary_output_is_class_1_at_its_larger_value(low, high, expected):
    network = Network.from_stack(LayerStack((2,)).dense([[1], [1]], -1).threshold(low, high))
    assert network.predict(all_bits(2)).tolist() == expected
    assert network.widths == (2, 1)


def test_irrational_class_scales_match_floats_and_equal_classes_tie():
    random = np.random.default_rng(1)
    weights = random.normal(size=(8, 4))
    gamma, beta, mean = random.normal(size=(3, 4))
    variance = random.random(4)
    twin = [0, 1, 2, 3, 2, 0]
    stack = LayerStack((8,)).dense(weights[:, twin]).batch_norm(gamma[twin], beta[twin], mean[twin], variance[twin], 0)
    scores = gamma * ((2 * all_bits(8) - 1) @ weights - mean) / np.sqrt(variance) + beta
    assert (Network.from_stack(stack).predict(all_bits(8)) == scores.argmax(axis=1)).all()


def test_two_classes_that_read_different_inputs():
    stack = LayerStack((2, 2), (0, 1)).rearrange(np.transpose).dense([[1], [2]]).flatten()
    rows = all_bits(4).reshape(-1, 2, 2)
    scores = rows[:, 0] + 2 * rows[:, 1]
    assert Network.from_stack(stack).predict(rows).tolist() == scores.argmax(axis=1).tolist()


def test_what_a_stack_says_of_its_signals():
    stack = LayerStack((2,))
    assert (stack.is_binary, stack.takes_weights, stack.is_constant) == (True, True, False)
    stack.dense([[1], [1]]).affine(0)
    assert (stack.is_binary, stack.takes_weights, stack.is_constant) == (False, False, True)


BYTE = Staircase.rounding(0, 255)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: LayerStack((2,)).dense(np.ones((2, 2))).dense(np.ones((2, 1))), "not binary"),
        (lambda: LayerStack((2,)).batch_norm(1, 0, 0, -1, 0.5), "not positive"),
        (lambda: LayerStack((2,)).affine([1, 2, 3]), "does not fit"),
        (lambda: LayerStack((4,)).max_pool((2, 2)), "height, width, channels"),
        (lambda: LayerStack((2, 2, 1)).conv2d(np.ones((3, 3, 1, 1))), "does not fit"),
        (lambda: LayerStack((2, 2, 1)).pad(((10**9, 0), (0, 10**9))), "limit"),
        (lambda: LayerStack((100, 100, 1)).conv2d(np.ones((1, 1, 1, 201))), "limit of 2,000,000 units"),
        (lambda: LayerStack((200, 200, 1)).conv2d(np.ones((50, 50, 1, 1))), "20,000,000 connections"),
        (lambda: LayerStack((2,)).affine(Fraction(1, 3**6000)), "bits"),
        (lambda: LayerStack((2,), None).dense([[1], [1]]).layers(), "needs a hidden layer"),
        (lambda: LayerStack((2,), None).dense([[1], [1]]).threshold().layers(), "needs a hidden layer"),
        (lambda: LayerStack((4,)).reshape((3, -1)), "cannot take the shape"),
        (lambda: LayerStack((2, 0)), "is empty"),
        (lambda: LayerStack((2, 2, 1)).conv2d(np.ones((1, 1, 2, 1))), "a kernel of shape"),
        (lambda: LayerStack((2,)).dense([[1], [1]]).quantize([Staircase.rounding(0, 256)]), "257 values"),
        (lambda: LayerStack((1,), None).threshold(cut=1e38), "beyond the range of float32"),
        (lambda: LayerStack((1,), None).quantize([BYTE.then(lambda level: level**2)]), "not evenly spaced"),
        (lambda: LayerStack((1,), None, single=True).affine(1, -(2**30)).quantize([BYTE]), "too close together"),
        (lambda: LayerStack((1,), None).affine(1, -(2**40)).quantize([BYTE]), "too close together"),
        (lambda: Staircase.rounding(0, 3, "up"), "rounding mode"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
