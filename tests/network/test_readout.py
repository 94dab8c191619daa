"""Scores and probabilities against a plain forward pass."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shapcircuits as sc
from tests.oracles import all_levels, random_layers

SAMPLES = Path(__file__).parents[1] / "samples"


def forward(layers, bits):
    signals = 2.0 * bits - 1
    for weights, bias in layers:
        sums = signals @ weights + bias
        signals = np.where(sums >= 0, 1, -1)
    return sums


@given(seed=st.integers(0, 10**6), weights=st.sampled_from(["binary", "integer", "real"]), outputs=st.integers(1, 4))
def test_scores_are_the_last_sums_and_survive_saving(tmp_path_factory, seed, weights, outputs):
    rng = np.random.default_rng(seed)
    layers = random_layers(rng, [5, *[4] * (seed % 3), outputs], weights)
    network = sc.Network.from_dense(layers)
    path = tmp_path_factory.mktemp("saved") / "network.json"
    bits = all_levels(network)
    expected = forward(layers, bits)
    np.testing.assert_allclose(network.scores(bits), expected, rtol=0, atol=1e-12)
    powers = np.exp(np.hstack([0 * expected, expected]) if outputs == 1 else expected)
    np.testing.assert_allclose(network.probabilities(bits), powers / powers.sum(axis=1, keepdims=True), atol=1e-12)
    network.save(path)
    assert np.array_equal(sc.load_network(path).scores(bits), network.scores(bits))


@pytest.mark.parametrize("outputs", [1, 2, 3])
def test_a_last_batch_norm_is_kept(outputs):
    rng = np.random.default_rng(outputs)
    weights = rng.normal(size=(4, outputs))
    gamma, beta, mean = rng.normal(size=(3, outputs))
    variance = rng.uniform(0.5, 2, outputs)
    network = sc.Network.from_stack(sc.LayerStack((4,)).dense(weights).batch_norm(gamma, beta, mean, variance, 1e-3))
    bits = all_levels(network)
    expected = gamma * ((2.0 * bits - 1) @ weights - mean) / np.sqrt(variance + 1e-3) + beta
    np.testing.assert_allclose(network.scores(bits), expected, atol=1e-9)
    assert (network.probabilities(bits).argmax(axis=1) == network.predict(bits)).all()


@pytest.mark.parametrize(("low", "high", "sign"), [(-1, 1, 1), (1, 0, -1)])
def test_a_lone_output_after_a_step_scores_its_sum_towards_class_1(low, high, sign):
    network = sc.Network.from_stack(sc.LayerStack((2,)).dense([[2], [1]], 0.5).threshold(low, high))
    scores = network.scores(all_levels(network))[:, 0]
    assert scores.tolist() == [sign * value for value in (-2.5, -0.5, 1.5, 3.5)]
    assert ((scores > 0) == network.predict(all_levels(network))).all()


def test_several_sigmoids_stay_sigmoids():
    stack = sc.LayerStack((1,)).dense([[1, 2]])
    stack.last_activation = "sigmoid"
    assert sc.Network.from_stack(stack).probabilities([1])[0] == pytest.approx(1 / (1 + np.exp([-1, -2])))


def test_a_regressor_predicts_its_score_and_has_no_classes(tmp_path):
    replace(sc.Network.from_dense([([[3.5]], [10])]), classes=()).save(tmp_path / "network.json")
    network = sc.load_network(tmp_path / "network.json")
    assert network.predict([[0], [1]]).tolist() == [6.5, 13.5]
    for ask in (lambda: network.probabilities([1]), lambda: sc.compile(network)):
        with pytest.raises(sc.InputError, match="regressor"):
            ask()


def test_scores_past_the_range_of_floats_are_refused():
    with pytest.raises(sc.InputError, match="too large"):
        sc.Network.from_dense([([[10**400]], [0])]).scores([1])


def test_version_2_of_the_file_format_loads():
    network = sc.load_network(SAMPLES / "network_version_2.json")
    assert network.scores([[0, 0, 0], [0, 1, 1], [1, 1, 1]])[:, 0].tolist() == [1.375, -0.625, -1.625]


@pytest.mark.parametrize(
    "damage", [{"scale": ["1/0"]}, {"scale": []}, {"bias": [1]}, {"activation": "relu"}, {"weights": [[1]]}]
)
def test_a_damaged_readout_is_refused(tmp_path, damage):
    document = json.loads((SAMPLES / "network_version_2.json").read_text())
    document["readout"] |= damage
    (tmp_path / "network.json").write_text(json.dumps(document))
    with pytest.raises(sc.InputError, match=r"network\.json: the readout"):
        sc.load_network(tmp_path / "network.json")
