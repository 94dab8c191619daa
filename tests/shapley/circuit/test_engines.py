"""The three ways to explain a class under marginals: a table, a diagram's plan and the gates' plan."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.circuit.polynomial import exact_shap
from shapcircuits.features.distribution import Distribution
from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.circuit.potential import Tabulator
from shapcircuits.shapley.circuit.sweep import Sweeper
from shapcircuits.shapley.rules import ValueRule
from tests.oracles import all_levels, random_layers, random_network


def engines(circuit, distribution):
    options = distribution, list(range(len(circuit.classes))), len(circuit.encoder), Meter(None)
    found = [Sweeper(circuit.gates, *options), Tabulator(circuit.diagram, distribution)]
    if (circuit.encoder.sizes == 2).all():
        found.append(Sweeper(circuit.diagram, *options))
    return found


def random_marginals(sizes, rng):
    """Some shares are 0 or 1."""
    counts = [rng.integers(3, size=size) + (np.arange(size) == rng.integers(size)) for size in sizes]
    return Distribution("random", [[Fraction(int(count), int(row.sum())) for count in row] for row in counts])


@pytest.mark.parametrize("seed", range(24))
def test_each_engine_gives_the_rational_values_and_the_others_attributions(seed):
    rng = np.random.default_rng(seed)
    on_bits = sc.Network.from_dense(random_layers(rng, [7, 5, 1 + seed % 3], "integer"))
    network = random_network(seed) if seed % 2 else on_bits
    circuit = sc.compile(network)
    distribution = random_marginals(network.encoder.sizes, rng)
    levels = rng.permutation(all_levels(network))[:5]
    label = int(rng.integers(len(network.classes)))
    wanted = [exact_shap(circuit.gates, distribution, row.tolist(), label) for row in levels]
    found = []
    for engine in engines(circuit, distribution):
        values = engine.values(levels, label, ValueRule(), Meter(None))
        np.testing.assert_allclose(values, np.array([row for row, _ in wanted], float), 0, 1e-13)
        assert engine.base_value(label) == pytest.approx(float(wanted[0][1]), abs=1e-13)
        rules = ValueRule(banzhaf=True), ValueRule(pin=0, pinned=1), ValueRule(pin=0, pinned=0)
        banzhaf, present, absent = (engine.values(levels, label, rule, Meter(None)) for rule in rules)
        found.append(np.hstack([banzhaf, (present - absent)[:, 1:]]))
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], 0, 1e-13)


def test_the_largest_table_stays_accurate_on_parity():
    """Parity has the largest differences that a table can have."""
    count = 15
    steps = np.arange(count)
    layers = [(np.ones((count, count)), count - 1 - 2 * steps), ((-1.0) ** steps[:, None], [0])]
    circuit = sc.compile(sc.Network.from_dense(layers))
    rng = np.random.default_rng(0)
    shares = [Fraction(int(share), 1000) for share in rng.choice([1, 30, 500, 970, 999], count)]
    distribution = Distribution("skewed", [[1 - share, share] for share in shares])
    levels = rng.integers(2, size=(3, count), dtype=np.uint8)
    assert (circuit.classify(levels) == levels.sum(axis=1) % 2).all()
    wanted = [exact_shap(circuit.gates, distribution, row.tolist(), 1)[0] for row in levels]
    found = Tabulator(circuit.diagram, distribution).values(levels, 1, ValueRule(), Meter(None))
    np.testing.assert_allclose(found, np.array(wanted, float), 0, 1e-13)


def test_a_larger_network_is_explained_without_gates_and_can_still_show_its_circuit(monkeypatch):
    rng = np.random.default_rng(0)
    network = sc.Network.from_dense(random_layers(rng, [17, 6, 3], "integer"))
    rows = rng.integers(2, size=(4, 17))
    with monkeypatch.context() as patch:
        patch.delattr("shapcircuits.circuit.lowering.to_gates")
        explainer = sc.Explainer(network)
        result = explainer(rows)
    np.testing.assert_allclose(result.values, sc.black_box_shap(network, rows), 0, 1e-12)
    assert explainer.circuit.size == sc.compile(network).size


def test_a_small_network_is_explained_without_loading_numba():
    program = (
        "import sys, shapcircuits as sc\n"
        "network = sc.Network.from_dense([([[1, -1], [1, 1], [1, 1]], [0, 0]), ([[1], [1]], [-1])])\n"
        "print(sc.Explainer(network)([[1, 1, 1]]).method, 'numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["circuit", "False"]
