"""Networks that are fed numbers: how rows are read, and which questions can be asked."""

import copy
import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from shapcircuits.compilers.models import region_of
from shapcircuits.network.staircase import Staircase

FIRST = np.array([[1, -1, 2], [2, 1, -1], [-1, 1, 1]])
SECOND = np.array([[1], [1], [-1]])


def network_of(stack, names=None):
    return sc.Network.from_stack(stack.dense(FIRST, -0.75).threshold().dense(SECOND), names)


REAL = network_of(sc.LayerStack((3,), None), "abc")


def test_real_inputs_are_their_own_levels():
    table = pd.DataFrame({"c": ["1e3", " -0"], "a": np.float32([0.1, -0.0]), "b": [True, False], "other": None})
    levels = REAL.encoder.levels(table)
    assert levels.tolist() == [[float(np.float32(0.1)), 1, 1000], [0, 0, 0]]
    assert levels.dtype == np.float64 and levels.flags.c_contiguous and not np.signbit(levels).any()
    assert REAL.encoder.bits(levels) is levels
    assert REAL.encoder.n_bits == 3
    assert np.array_equal(REAL.encoder.levels(REAL.encoder.examples(levels)), levels)


@pytest.mark.parametrize("stack", [sc.LayerStack((3,), None), sc.LayerStack((3,), None).threshold()])
@pytest.mark.parametrize(("cell", "cause"), [(np.nan, "an empty cell"), (np.inf, "'inf'"), ("many", "'many'")])
def test_a_cell_that_is_no_finite_number_is_refused(stack, cell, cause):
    network = network_of(copy.deepcopy(stack), "abc")
    with pytest.raises(sc.InputError, match=f"row 1, column 'b': {cause}"):
        network.predict(pd.DataFrame({"a": [1, 2], "b": [1, cell], "c": [1, 2]}))


@pytest.mark.parametrize(("single", "level"), [(True, 1), (False, 0)])
def test_a_float32_model_cuts_a_decimal_as_the_float32_that_it_is_fed(single, level):
    network = network_of(sc.LayerStack((3,), None, single=single).threshold(cut=np.float32(0.1)))
    assert network.encoder.levels([0.1, 0.0999, 0.1001]).tolist() == [[level, 0, 1]]


def test_eight_bit_pixels_keep_their_values():
    to_shares = Staircase.rounding(0, 255).of_affine(1 / Fraction(float(np.float32(1 / 255))), Fraction(0))
    network = network_of(sc.LayerStack((3,), None, single=True).affine(Fraction(1, 255)).quantize([to_shares]))
    assert network.encoder.levels([[0, 17.2, 255], [-9, 127.6, 300]]).tolist() == [[0, 17, 255], [0, 128, 255]]


def test_points_of_a_fine_quantizer_stay_where_they_are():
    levels = Staircase.rounding(-2048, 2047).of_affine(Fraction(64), Fraction(0))
    network = network_of(sc.LayerStack((3,), None, single=True).quantize([levels]))
    assert network.encoder.levels([0.5, -32, 1 / 3]).tolist() == [[0.5, -32, 21 / 64]]


def long_convolution():
    stack = sc.LayerStack((9000, 1, 1), None).conv2d(np.ones((2, 1, 1, 1))).threshold().flatten()
    return sc.Network.from_stack(stack.dense(np.ones((8999, 1))))


@pytest.mark.parametrize(
    "ask",
    [
        lambda: REAL.encoder.sizes,
        lambda: sc.compile(REAL),
        lambda: sc.compile(REAL, "cnf"),
        lambda: sc.compile(REAL, region=sc.Ball([0, 0, 0], 1)),
        lambda: sc.compile(long_convolution()),
        lambda: sc.to_cnf(REAL, auxiliary=True),
        lambda: sc.class_counts(REAL),
        lambda: sc.class_counts(REAL, region=sc.Subcube([0, 0, 0], ["a"])),
        lambda: sc.robustness(REAL, [[0.5, 0, 0]]),
        lambda: sc.model_robustness(REAL),
        lambda: sc.reasons(REAL, [[0.5, 0, 0]]),
        lambda: sc.verify(sc.compile(network_of(sc.LayerStack((3,)))), REAL),
        lambda: REAL.encode([0, 0, 0]),
        lambda: REAL.on_bits(),
        lambda: REAL.grouped({"both": ["a", "b"]}),
        lambda: REAL.rounded(2),
    ],
)
def test_what_needs_levels_says_so(ask):
    with pytest.raises(sc.InputError, match=r"inputs are real numbers.*background.*patches.*estimate"):
        ask()


def test_the_whole_space_is_a_region_of_real_inputs():
    assert region_of(REAL, None).is_whole


def by_definition(function, row, background):
    """Each feature's mean gain over all orders, against the background rows."""
    values = np.zeros(len(row))
    for order in itertools.permutations(range(len(row))):
        mixed = background.copy()
        for feature in order:
            before = function(mixed).mean()
            mixed[:, feature] = row[feature]
            values[feature] += (function(mixed).mean() - before) / math.factorial(len(row))
    return values


def stack_and_rounding(top):
    """Inputs that are rounded to steps of 4 / top, from -2 to 2; or left as they are, if there is no top."""
    stack = sc.LayerStack((3,), None)
    if top is None:
        return stack, lambda rows: rows
    levels = Staircase.rounding(0, top).of_affine(Fraction(top, 4), Fraction(top, 2))
    stack.quantize([levels]).affine(Fraction(4, top), -2)
    return stack, lambda rows: np.clip(np.rint((rows + 2) * top / 4), 0, top) * 4 / top - 2


@pytest.mark.parametrize("top", [3, 255, None])
@pytest.mark.parametrize("output", ["class", "score"])
def test_values_agree_with_the_definition(top, output):
    stack, rounded = stack_and_rounding(top)

    def plain(rows):
        scores = (np.where(rounded(rows) @ FIRST >= 0.75, 1, -1) @ SECOND)[:, 0]
        return scores if output == "score" else scores >= 0

    rows = np.random.default_rng(3).uniform(-2.5, 2.5, (9, 3))
    expected = by_definition(plain, rows[0], rows[1:])
    assert np.abs(expected).max() > 0.05
    found = sc.Explainer(network_of(stack), background=rows[1:], output=output, label=1)(rows[:1])
    np.testing.assert_allclose(found.values.iloc[0], expected, rtol=0, atol=1e-9)


def test_quantized_inputs_compile_count_and_verify_as_their_levels():
    network = network_of(sc.LayerStack((3,), None).quantize([Staircase.rounding(-1, 2)]))
    levels = np.array(list(itertools.product(range(-1, 3), repeat=3)))
    circuit = sc.compile(network)
    assert circuit.count() == (np.where(levels @ FIRST >= 0.75, 1, -1) @ SECOND >= 0).sum()
    assert sc.verify(circuit, network)
