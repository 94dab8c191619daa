"""Each method of `verify` against the definitions, on circuits with one gate changed."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.checking import decisions, enumeration, sat, walk
from shapcircuits.checking.claim import Claim, wanted_classes
from shapcircuits.checking.logic import doubtful_gates, overlaps, strays
from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, Gates
from shapcircuits.features.regions import Region
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import run_here
from tests import oracles


@pytest.fixture(autouse=True)
def solve_in_this_process(monkeypatch):
    monkeypatch.setattr(sat, "run_in_child", run_here)


def changed(gates, rng):
    """One gate gets another kind, literal or child."""
    listed = list(gates)
    gate = int(rng.integers(len(gates)))
    kind, args = listed[gate]
    if kind == LEAF:
        args = [int(rng.integers(gates.offsets[-1]))]
    else:
        way = rng.integers(4) if args else 0
        if way == 0:
            kind = AND + OR - kind
        elif way == 1:
            kind = NOT
            args = args[:1]
        else:  # A new first child, beside the old one or in its place.
            args = [int(rng.integers(gate)), *args[way - 2 :]]
    listed[gate] = kind, args
    starts = np.cumsum([0, *(len(args) for _, args in listed)])
    flat = np.array([arg for _, args in listed for arg in args], np.int32)
    return Gates(gates.sizes, np.array([kind for kind, _ in listed], np.uint8), starts, flat, gates.roots)


def by_definition(gates, levels):
    """The roots' truths, and for each OR where two children are true."""
    truths = []
    twice = {}
    literals = [(variable, level) for variable, size in enumerate(gates.sizes) for level in range(size)]
    for gate, (kind, args) in enumerate(gates):
        if kind == LEAF:
            variable, level = literals[args[0]]
            truths.append(levels[:, variable] == level)
            continue
        true = sum((truths[child].astype(int) for child in args), np.zeros(len(levels), int))
        truths.append({NOT: true == 0, AND: true == len(args), OR: true > 0}[kind])
        if kind == OR:
            twice[gate] = true > 1
    return np.column_stack([truths[root] for root in gates.roots]), twice


def classes_of_roots(network, label):
    if label is not None:
        return [label]
    if len(network.classes) == 2:
        return [1]
    return range(len(network.classes))


def assert_finds(found, bad, levels):
    """An input is found exactly if some is `bad`, and it is one of those."""
    assert (found is not None) == bad.any()
    assert found is None or bad[(levels == found).all(axis=1)].item()


@pytest.mark.parametrize("seed", range(60))
def test_every_method_agrees_with_the_definitions(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    network = oracles.random_network(seed)
    meter = Meter(None)
    monkeypatch.setattr(walk, "_BLOCK_CELLS", int(rng.choice([64, 2**22])))
    levels = oracles.all_levels(network)
    region = None
    inside = np.ones(len(levels), bool)
    if seed % 5 > 1:
        region, inside = oracles.random_region(network, seed)
    label = int(rng.integers(len(network.classes))) if rng.random() < 0.4 else None
    options = {"vtree": "balanced"} if seed % 7 == 0 else {}
    circuit = sc.compile(network, label=label, region=region, **options)
    due = network.classify(levels)[:, None] == np.array(classes_of_roots(network, label))
    assert sc.verify(circuit, network)
    assert circuit.diagram is None or not doubtful_gates(circuit.gates, meter)
    for gates in [circuit.gates, *(changed(circuit.gates, rng) for _ in range(4))]:
        truths, twice = by_definition(gates, levels)
        wrong = (truths != due).any(axis=1) & inside
        stray = truths.any(axis=1) & ~inside
        overlap = np.any([np.zeros_like(inside), *twice.values()], axis=0)
        claim = Claim(gates, circuit.encoder, circuit.region, network.layers, wanted_classes(circuit, network, None))
        blocks = enumeration.every_input(gates, circuit.region)
        assert_finds(enumeration.find_difference(claim, blocks, meter), wrong, levels)
        assert_finds(walk.find_difference(claim, meter), wrong, levels)
        assert_finds(sat.find_difference(claim, meter), wrong, levels)
        suspects = doubtful_gates(gates, meter)
        assert suspects >= {gate for gate, where in twice.items() if where.any()}
        for question, bad in (
            (partial(overlaps, gates, suspects), overlap),
            (partial(strays, gates, claim.region), stray),
        ):
            blocks = enumeration.every_input(gates, Region.whole(circuit.encoder))
            assert_finds(enumeration.find_fault(question, blocks, meter), bad, levels)
            assert_finds(decisions.find_fault(gates, question, meter), bad, levels)
            assert_finds(sat.find_fault(gates.sizes, question, meter), bad, levels)
        verdict = sc.verify(replace(circuit, gates=gates), network)
        status = {check.name: check.status for check in verdict.checks}
        assert status["deterministic"] == ("refuted" if overlap.any() else "proved")
        assert status.get("false outside the region", "proved") == ("refuted" if stray.any() else "proved")
        assert status["equal to the network"] == ("refuted" if wrong.any() else "proved")
        row = verdict.counterexample
        assert_finds(None if row is None else network.encoder.levels(row)[0], wrong, levels)


@pytest.mark.parametrize("seed", range(12))
def test_blocks_hold_each_input_of_a_region_once(seed, monkeypatch):
    monkeypatch.setattr(enumeration, "_BLOCK_BITS", 1)
    network = oracles.random_network(seed, "levels")
    region, inside = oracles.random_region(network, seed)
    circuit = sc.compile(network, region=region)
    found = np.concatenate(list(enumeration.every_input(circuit.gates, circuit.region)))
    assert sorted(found.tolist()) == oracles.all_levels(network)[inside].tolist()


@pytest.mark.parametrize("scale", [2**57, 2**58, 2**70])
def test_sums_past_64_bits_stay_exact(scale):
    small = sc.Network.from_dense([(np.array([[1, -1, 0], [1, 0, -1], [-2, 1, 1]]), np.zeros(3))])
    circuit = sc.compile(small)
    levels = oracles.all_levels(small)
    (layer,) = small.layers
    bits = levels.astype(object)
    weights = layer.weights.astype(object) * (scale // 3)
    for nudge, bias in itertools.product((0, 1, -1), ([0, 0, 0], layer.bias.astype(object) * (scale // 3))):
        nudged = weights + nudge * np.eye(3, dtype=object)
        bias = np.array(bias, object)
        large = layer.of(3, layer.sources, nudged, bias)
        claim = Claim(circuit.gates, circuit.encoder, circuit.region, layers=(large,), wanted=(0, 1, 2))
        wrong = small.classify(levels) != (bits @ nudged.T + bias).argmax(axis=1)
        assert_finds(walk.find_difference(claim, Meter(None)), wrong, levels)
        assert_finds(enumeration.find_difference(claim, [levels], Meter(None)), wrong, levels)
