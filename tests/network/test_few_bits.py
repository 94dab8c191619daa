"""Units of more than two values: their scores, their threshold units, and their files."""

import json
import pickle
import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.network.packing import pack
from shapcircuits.network.staircase import Staircase
from tests.few_bits import random_few_bit
from tests.network.readers.model_samples import load_or_refuse, with_odd_value
from tests.oracles import all_levels

SAMPLE = Path(__file__).parents[1] / "samples" / "network_version_3_few_bits.json"
seeds = st.integers(0, 10**6)


@settings(max_examples=120)
@given(seeds)
def test_scores_are_those_of_numpy_and_of_the_threshold_units(seed):
    network, scores = random_few_bit(seed, most_cuts=20)
    bits = all_levels(network)
    wanted = scores(bits)
    assert np.array_equal(network.scores(bits), wanted)
    assert np.array_equal(network.predict(bits), wanted.argmax(axis=1) if wanted.shape[1] > 1 else wanted[:, 0] >= 0)
    assert np.array_equal(pickle.loads(pickle.dumps(network)).scores(bits), wanted)
    for layer in network.layers[:-1]:
        fired = (bits[:, layer.sources] * layer.weights).sum(axis=2) + layer.bias >= 0
        assert np.array_equal(layer.fire(bits), fired)
        bits = fired
    assert np.array_equal(network.readout.scores(bits), wanted)


@given(seeds)
def test_on_numbers_a_sum_on_a_cut_falls_on_its_own_side(seed):
    network, scores = random_few_bit(seed, values=None)
    rows = np.random.default_rng(seed).integers(-4, 5, (100, len(network.encoder))) / 2
    assert np.array_equal(pickle.loads(pickle.dumps(network)).scores(rows), scores(rows))


@pytest.mark.parametrize("bits", [30, 70, 1200])
def test_long_weights_on_few_bit_units_are_exact(bits):
    """The second unit rounds (2 ** bits * (a - b) + a) / 2, so only the last bits tell a = b = 1 from a = b = 3."""
    levels = Staircase.rounding(0, 3)
    stack = sc.LayerStack((4,), (0, 1)).dense([[1, 0], [2, 0], [0, 1], [0, 2]]).quantize([levels])
    network = sc.Network.from_stack(
        stack.dense([[Fraction(2**bits + 1, 2)], [-(2 ** (bits - 1))]]).quantize([levels]).dense([[1]])
    )
    rows = all_levels(network)
    a, b = (rows @ [[1, 0], [2, 0], [0, 1], [0, 2]]).T
    assert network.scores(rows)[:, 0].tolist() == np.select([a > b, a == b], [3, np.rint(a / 2)]).tolist()


def test_the_maximum_of_units_with_256_values():
    weights = 2 ** np.arange(8).reshape(1, 1, 8, 1)
    stack = sc.LayerStack((3, 3, 8), (0, 1)).conv2d(weights).quantize([Staircase.rounding(0, 255)]).max_pool((3, 3))
    network = sc.Network.from_stack(stack.flatten().dense([[1]]))
    images = np.random.default_rng(0).random((20, 3, 3, 8)) < 0.2
    assert network.most_values == 256
    assert network.scores(images)[:, 0].tolist() == (images @ weights.ravel()).max(axis=(1, 2)).tolist()


def test_cuts_with_no_sum_between_them_make_one_step():
    stack = sc.LayerStack((3,), (0, 1)).dense([[40], [40], [40]], 20).quantize([Staircase.rounding(0, 255)])
    network = sc.Network.from_stack(stack.dense([[1]]))
    assert repr(network) == "<Network 3:1:1, units of up to 4 values, 3 features, 2 classes>"
    assert network.scores([[0, 0, 0], [1, 0, 1], [1, 1, 1]])[:, 0].tolist() == [20, 100, 140]


def test_padding_costs_no_copy_of_the_weights():
    kernel = np.random.default_rng(0).choice([-1, 1], (3, 3, 4, 4))
    stack = sc.LayerStack((5, 5, 4)).conv2d(kernel, padding="same").threshold().pad([(1, 1), (1, 1)]).conv2d(kernel)
    network = sc.Network.from_stack(stack.threshold().flatten().dense(np.ones((100, 1))))
    assert [layer.units.bank.filters.size for layer in network.layers[:2]] == [kernel.size] * 2


def test_a_version_3_file_loads():
    """It rounds the sums of a padded window of (1, 2) to 0 to 2, and rounds half the sum of those to -1 to 1."""
    network = sc.load_network(SAMPLE)
    rows = all_levels(network).astype(int)
    first = np.clip(rows + 2 * np.pad(rows, [(0, 0), (0, 1)])[:, 1:], 0, 2)
    second = np.clip(np.rint(first @ [1, -2, 1] / 2), -1, 1)
    assert network.scores(rows)[:, 0].tolist() == (3 * second).tolist()


@pytest.mark.parametrize(
    ("layer", "damage", "cause"),
    [
        (0, {"steps": [300, 1]}, "from 1 to 255 steps"),
        (0, {"biases": ["-2", "-1", "-2", "-1"]}, "must fall"),
        (0, {"steps": [1, 1], "biases": ["-1", "-1"]}, "reads 6 inputs"),
        (1, {"numeric": True}, "reads no units"),
    ],
)
def test_a_damaged_layer_is_refused(tmp_path, layer, damage, cause):
    document = json.loads(SAMPLE.read_text())
    document["layers"][layer] |= damage
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.raises(sc.InputError, match=cause):
        sc.load_network(tmp_path / "a.json")


def test_a_layer_must_group_the_bits_as_the_one_before_it_does(tmp_path):
    document = json.loads(SAMPLE.read_text())
    document["layers"][1]["kernel"]["reads"] |= {"steps": pack(np.array([1, 2, 3])), "rises": [[1, 1, 1]]}
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.raises(sc.InputError, match="does not have"):
        sc.load_network(tmp_path / "a.json")


def test_fuzzed_files(tmp_path):
    seeded = random.Random(0)
    for _ in range(250):
        (tmp_path / "a.json").write_text(json.dumps(with_odd_value(json.loads(SAMPLE.read_text()), seeded)))
        load_or_refuse(tmp_path / "a.json")
