"""Layers that keep a kernel, against their own expansion and against sums in fractions."""

import json
import pickle
import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.network.shared_layer import pack
from tests.network.readers.model_samples import load_or_refuse, with_odd_value

SAMPLES = Path(__file__).parents[1] / "samples"
exact = np.frompyfunc(Fraction, 1, 1)


def convolutional(kernel, bias, values, *, strict=False):
    stack = sc.LayerStack((3, 4, 1), values).conv2d(kernel, bias, padding="same").affine([1, -3])
    return sc.Network.from_stack(stack.threshold(strict=strict).flatten().dense(np.ones((24, 1))))


def fires(layer, inputs):
    scores = (exact(inputs)[:, layer.sources] * layer.weights).sum(axis=2) + layer.bias
    return scores > 0 if layer.strict else scores >= 0


@given(seed=st.integers(0, 10**6), bits=st.sampled_from([1, 23, 40, 52, 70, 1200]))
def test_on_bits_it_fires_as_its_expansion_does(seed, bits):
    rng = np.random.default_rng(seed)
    kernel = rng.integers(-1, 2, (2, 2, 1, 2)).astype(object) * 2**bits + rng.integers(-1, 2, (2, 2, 1, 2))
    layer = convolutional(kernel, rng.integers(-1, 2, 2), (0, 1)).layers[0]
    rows = rng.integers(0, 2, (8, 12), np.uint8)
    assert np.array_equal(layer.fire(rows), fires(layer, rows))


@given(seed=st.integers(0, 10**6), strict=st.booleans(), bias=st.sampled_from([0, 0.1, Fraction(1, 3), 10**400]))
def test_on_numbers_it_fires_exactly_where_floats_round_or_overflow(seed, strict, bias):
    rng = np.random.default_rng(seed)
    kernel = rng.choice([-1, 1, 3], (2, 2, 1, 2))
    layer = convolutional(kernel, [bias, 0], None, strict=strict).layers[0]
    sizes = rng.choice([0, 1, 0.1, 1 / 3, 2.0**53, 1e-20, 5e-324, 1.7e308], 3)
    rows = rng.choice([*sizes, *-sizes], (8, 12))
    assert layer.strict == strict
    assert layer.bias.dtype == object
    assert np.array_equal(layer.fire(rows), fires(layer, rows))


def test_a_large_convolution_is_never_expanded(tmp_path):
    rng = np.random.default_rng(0)
    first = rng.choice([-1, 1], (3, 3, 3, 64))
    second = rng.choice([-1, 1], (3, 3, 64, 64))
    last = rng.choice([-1, 1], (22 * 22 * 64, 2))
    stack = sc.LayerStack((26, 26, 3), None).conv2d(first).threshold().conv2d(second).threshold()
    sc.Network.from_stack(stack.flatten().dense(last)).save(tmp_path / "a.json")
    network = pickle.loads(pickle.dumps(sc.load_network(tmp_path / "a.json")))
    images = rng.integers(0, 256, (2, 26, 26, 3))
    signals = images
    for kernel in (first, second):
        windows = np.lib.stride_tricks.sliding_window_view(signals.astype(float), (3, 3), axis=(1, 2))
        signals = np.where(np.tensordot(windows, kernel.transpose(2, 0, 1, 3), 3) >= 0, 1, -1)
    assert np.array_equal(network.scores(images), signals.reshape(2, -1) @ last)
    assert not any({"sources", "weights"} & vars(layer).keys() for layer in network.layers[:-1])


def test_expansion_past_the_limit_is_refused():
    stack = sc.LayerStack((64, 64, 8)).conv2d(np.ones((5, 5, 8, 32))).threshold().flatten()
    network = sc.Network.from_stack(stack.dense(np.ones((60 * 60 * 32, 1))))
    assert network.predict(np.ones((1, 64, 64, 8))).tolist() == [1]
    with pytest.raises(sc.InputError, match="23,040,000 connections, over the limit"):
        sc.compile(network)


@pytest.mark.parametrize("name", ["numeric", "levels"])
def test_version_2_files_with_kernels_load(name):
    """Both hold a convolution of (1, -2) on inputs that are rounded: to 256 quarters, or to 0, 1 and 2."""
    network = sc.load_network(SAMPLES / f"network_version_2_{name}.json")
    rows = np.random.default_rng(0).uniform(-1, 3, (50, 3))
    rounded = np.clip(np.rint(4 * rows), 0, 255) / 4 if name == "numeric" else np.clip(np.rint(rows), 0, 2)
    hidden = np.where(rounded[:, :2] - 2 * rounded[:, 1:] + 0.5 > 0, 1, -1)
    assert network.scores(rows)[:, 0].tolist() == (hidden @ [1, 3]).tolist()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"cells": pack(np.array([0, 2]))}, "outside 0 to 1"),
        ({"cells": pack(np.array([0]))}, "differ in size"),
        ({"cells": pack(np.zeros(10**6, int)) | {"shape": [2]}}, "damaged"),
        ({"cells": {"shape": [10**9], "steps": ""}}, "limit"),
        ({"signs": [2]}, "sign"),
        ({"numeric": False}, "whole biases"),
    ],
)
def test_a_damaged_kernel_is_refused(tmp_path, damage, cause):
    document = json.loads((SAMPLES / "network_version_2_numeric.json").read_text())
    document["layers"][0] |= damage
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.raises(sc.InputError, match=f"layer 1: .*{cause}"):
        sc.load_network(tmp_path / "a.json")


@pytest.mark.parametrize("name", ["numeric", "levels"])
def test_fuzzed_files(tmp_path, name):
    document = json.loads((SAMPLES / f"network_version_2_{name}.json").read_text())
    if name == "numeric":  # Most of the damage would fall on its 255 cuts.
        del document["encoder"]["rounding"]["grids"][0]["cuts"][3:]
    seeded = random.Random(0)
    for _ in range(250):
        (tmp_path / "a.json").write_text(json.dumps(with_odd_value(document, seeded)))
        load_or_refuse(tmp_path / "a.json")
