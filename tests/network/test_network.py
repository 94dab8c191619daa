import itertools
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shapcircuits.errors import InputError, ShapCircuitsWarning
from shapcircuits.loading import load_network
from shapcircuits.network.network import Network

ROWS = list(itertools.product((-1, 1), repeat=4))
NUMBERS = [
    st.integers(-1, 1),
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from([0.1, 0.2, 0.3, -0.1, -0.2, -0.3]),
    st.sampled_from([2**63 + 1, -(2**63), 10**400, -(10**400), 1, -1, 0.5]),
    st.fractions(-2, 2, max_denominator=3),
]


@st.composite
def dense_layers(draw):
    number = draw(st.sampled_from(NUMBERS))
    widths = [4, *draw(st.lists(st.integers(1, 4), min_size=1, max_size=3))]
    return [
        ([[draw(number) for _ in range(units)] for _ in range(inputs)], [draw(number) for _ in range(units)])
        for inputs, units in itertools.pairwise(widths)
    ]


def forward(layers, row):
    for weights, bias in layers:
        sums = [
            sum(Fraction(line[unit]) * value for line, value in zip(weights, row, strict=True)) + Fraction(shift)
            for unit, shift in enumerate(bias)
        ]
        row = [1 if total >= 0 else -1 for total in sums]
    return sums.index(max(sums)) if len(sums) > 1 else int(sums[0] >= 0)


@given(layers=dense_layers())
def test_from_dense_is_exact_and_survives_a_file(layers, tmp_path):
    network = Network.from_dense(layers)
    expected = [forward(layers, row) for row in ROWS]
    network.save(tmp_path / "network.json")
    assert network.predict(ROWS).tolist() == expected
    assert load_network(tmp_path / "network.json").predict(ROWS).tolist() == expected


def test_long_integers_in_a_list_are_not_rounded():
    network = Network.from_dense([([[2**63 + 1], [2**63], [-1]], [0])])
    assert network.predict([[1, -1, 1], [-1, 1, 1]]).tolist() == [1, 0]


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.longdouble, np.int8, bool])
def test_any_real_dtype(dtype):
    network = Network.from_dense([(np.array([[1], [1], [0], [1]], dtype), np.array([1], dtype))])
    assert network.predict(ROWS).tolist() == [int(a + b + d + 1 >= 0) for a, b, _, d in ROWS]


def test_version_1_of_the_file_format_still_loads():
    network = load_network(Path(__file__).parents[1] / "samples" / "network_version_1.json")
    rows = pd.DataFrame(itertools.product((0, 1), repeat=3), columns=["c", "a", "b"])
    assert network.classes == ("no", "yes")
    assert network.predict(rows).tolist() == (rows.sum(axis=1) <= 1).tolist()
    with pytest.raises(InputError, match=r"version 1 file.*Load the original model file again"):
        network.scores(rows)


@pytest.mark.parametrize("outputs", [1, 3])
def test_rounding_says_so_and_keeps_more_of_the_function_with_more_digits(outputs):
    random = np.random.default_rng(0)
    layers = [(random.normal(size=(10, 7)), random.normal(size=7)), (random.normal(size=(7, outputs)), 0.1)]
    network = Network.from_dense(layers)
    rows = list(itertools.product((0, 1), repeat=10))
    with pytest.warns(ShapCircuitsWarning, match="may change"):
        coarse = network.rounded(1)
        fine = network.rounded(9)
    assert np.abs(coarse.layers[0].weights).max() == 9
    assert 0.8 < (coarse.predict(rows) == network.predict(rows)).mean() < 1
    assert (fine.predict(rows) == network.predict(rows)).all()


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ([], "at least one layer"),
        (5, "pairs"),
        ([([[1, 2], [3]], 0)], "regular"),
        ([([["1"]], 0)], "real numbers"),
        ([([[1j]], 0)], "real numbers"),
        ([([[1]], None)], "real numbers"),
        ([([[1.0], [np.nan]], 0)], r"layer 1: .*\(1, 0\) is nan"),
        ([(np.ones((2, 3)), 0), (np.ones((2, 1)), 0)], "layer 2: .*do not fit"),
        ([(np.ones((2, 3)), [1, 2])], "does not fit"),
        ([(np.ones((2, 251)), 0)], "limit of 250"),
    ],
)
def test_bad_layers(layers, cause):
    with pytest.raises(InputError, match=cause):
        Network.from_dense(layers)
