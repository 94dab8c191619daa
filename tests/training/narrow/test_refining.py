import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shapcircuits.training.narrow.examples import Examples
from shapcircuits.training.narrow.refining import SnappedLayer, refine


def cost(layers, examples, price):
    bits = examples.bits
    for kernel, bias in layers:
        bits = bits @ kernel + bias > 0
    weights = sum(np.count_nonzero(kernel) for kernel, _ in layers)
    return examples.weights @ (bits[:, 0] != examples.labels) + price * weights


def random_case(seed, widths, values):
    random = np.random.default_rng(seed)
    bits = random.integers(0, 2, (60, widths[0]), np.uint8)
    labels = (bits @ random.normal(size=widths[0]) + random.normal(size=60) > 0).astype(int)
    layers = [
        SnappedLayer(random.choice(values, shape).astype(np.float32), random.choice([-0.5, 0.5], shape[1]))
        for shape in itertools.pairwise(widths)
    ]
    return layers, Examples(bits, labels, random.uniform(0.5, 1.5, 60))


CASES = st.integers(0, 10**6), st.sampled_from([(-1, 1), (-1, 0, 1)]), st.sampled_from([0, 0.3, 2])


@given(*CASES, st.sampled_from([(5, 1), (6, 3, 1), (6, 4, 3, 1)]))
def test_the_cost_is_true_and_never_rises(seed, values, price, widths):
    layers, examples = random_case(seed, widths, values)
    before = cost(layers, examples, price)
    after = refine(layers, examples, values=values, price=price)
    assert after == pytest.approx(cost(layers, examples, price))
    assert after <= before + 1e-9
    assert all(np.isin(kernel, values).all() and (bias % 1 == 0.5).all() for kernel, bias in layers)


@given(*CASES)
def test_no_step_of_one_weight_improves_a_refined_perceptron(seed, values, price):
    layers, examples = random_case(seed, (5, 1), values)
    best = refine(layers, examples, values=values, price=price)
    for bit, value, bias in itertools.product(range(5), values, np.arange(-5.5, 6)):
        kernel = layers[0].weights.copy()
        if abs(value - kernel[bit, 0]) <= values[1] - values[0]:
            kernel[bit] = value
            assert cost([(kernel, bias)], examples, price) > best - 1e-3
