"""`verify` on a score's circuit: every fault is refuted, with an input that shows it."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.checking import roots
from shapcircuits.circuit.gates import LEAF
from tests.gate_files import loaded, random_gates
from tests.oracles import all_levels, all_rows, random_layers, random_network


def equality(verdict):
    return next(check for check in verdict.checks if check.name == "equal to the network")


def with_a_flipped_literal(circuit, rng):
    """One leaf stands for another level of its feature."""
    gates = circuit.gates
    place = gates.starts[rng.choice(np.flatnonzero(gates.kinds == LEAF))]
    variable, level = gates.literals[gates.args[place]]
    args = gates.args.copy()
    args[place] = gates.offsets[variable] + (level + 1) % gates.sizes[variable]
    return replace(circuit, gates=replace(gates, args=args))


@pytest.mark.parametrize("has_room", [True, False])
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6))
def test_a_flipped_literal_is_refuted_wherever_it_changes_a_root(tmp_path, has_room, seed):
    """Without room for a diagram, each root is compared as a class is."""
    network = random_network(seed) if seed % 5 else loaded(random_gates(seed // 5), tmp_path)
    circuit = sc.compile(network, output="score")
    with pytest.MonkeyPatch.context() as patch:
        if not has_room:
            patch.setattr(roots, "_SPARE_STEPS", -(10**9))
        assert sc.verify(circuit, network)
        if LEAF not in circuit.gates.kinds:
            return
        faulty = with_a_flipped_literal(circuit, np.random.default_rng(seed))
        verdict = sc.verify(faulty, network)
    levels = all_levels(network)
    is_wrong = (faulty.gates.evaluate(levels) != circuit.gates.evaluate(levels)).any(axis=1)
    assert equality(verdict).status == ("refuted" if is_wrong.any() else "proved")
    if is_wrong.any():
        assert ("decision diagram" in equality(verdict).method) == has_room
        shown = network.encoder.levels(verdict.counterexample)
        assert is_wrong[(levels == shown).all(axis=1)].item()


def network_of(change=lambda layers: None):
    layers = random_layers(np.random.default_rng(0), [6, 4, 3], "integer")
    layers = [(weights.astype(float), bias.astype(float)) for weights, bias in layers]
    change(layers)
    return sc.Network.from_dense(layers)


def add(layer, part, place, amount):
    def change(layers):
        layers[layer][part][place] += amount

    return change


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (add(1, 0, (2, 1), 2**-40), "same weights: refuted (structure): root 2 adds"),
        (add(1, 1, 2, 2**-40), "same weights: refuted (structure): score 2 has the offset"),
        (add(0, 0, (0, 3), 20), "root 3 and the network's last hidden unit 3 differ"),
    ],
)
def test_a_changed_weight_is_refuted(change, fault):
    verdict = sc.verify(sc.compile(network_of(), output="score"), network_of(change))
    assert verdict.status == "refuted" and fault in str(verdict)


def test_another_decision_or_activation_or_number_of_roots_is_refuted():
    network = network_of()
    circuit = sc.compile(network, output="score")
    other_bias = replace(circuit.decision, bias=circuit.decision.bias + np.array([0, 9, 0]))
    assert "pick the class" in str(sc.verify(replace(circuit, decision=other_bias), network))
    sigmoid = replace(circuit.readout, activation="sigmoid")
    assert "3 sigmoid outputs" in str(sc.verify(replace(circuit, readout=sigmoid), network))
    wider = sc.Network.from_dense(random_layers(np.random.default_rng(0), [6, 5, 3]))
    assert sc.verify(circuit, wider).status == "refuted"


def test_levels_that_only_the_network_tells_apart_are_compared():
    def network(weights):
        layers = [(np.array(weights)[:, None], [0]), ([[1]], [0])]
        return sc.Network.from_dense(layers).grouped({"colour": ["x0", "x1", "x2", "x3"]})

    circuit = sc.compile(network([3, 3, -1, -1]), output="score")
    assert sc.verify(circuit, network([4, 5, -1, -2]))
    assert sc.verify(circuit, network([3, -1, -1, -1])).status == "refuted"


@pytest.mark.parametrize("options", [{}, {"background": [[0] * 6, [1, 0] * 3], "players": [0, 0, 1, 1, 2, 3]}])
def test_an_explanation_is_checked_from_the_gates_alone(options):
    network = network_of()
    circuit = sc.compile(network, output="score")
    result = sc.Explainer(network, output="score", **options)(all_rows(network)[-1:])
    verdict = sc.verify(circuit, explanation=result)
    assert verdict and verdict.checks[-1].method == "exact rationals, root by root"
    offset = (circuit.readout.offset[0] + Fraction(1, 10**6),) * 3
    shifted = replace(circuit, readout=replace(circuit.readout, offset=offset))
    assert "the base value is" in str(sc.verify(shifted, explanation=result))
    result.values.iloc[0, 1] += 1e-6
    assert sc.verify(circuit, network, explanation=result).status == "refuted"


def test_gates_alone_check_only_their_own_output():
    network = network_of()
    of_class = sc.Explainer(network)([0] * 6)
    assert sc.verify(sc.compile(network), explanation=of_class)
    with pytest.raises(sc.InputError, match="pass the network"):
        sc.verify(sc.compile(network, output="score"), explanation=of_class)
