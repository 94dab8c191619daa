"""The score of a logic-gate network, from a diagram for each summed gate."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.compilers.diagram import forest
from shapcircuits.shapley.units import forest as against_rows
from tests.gate_files import loaded, random_gates, truths
from tests.shapley.games import DISTRIBUTIONS, Case, assert_as_defined, joining_weights, random_case


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6), distribution=st.sampled_from(DISTRIBUTIONS), players=st.booleans(), region=st.booleans()
)
def test_random_gates_agree_with_the_definition(tmp_path, seed, distribution, players, region):
    network = loaded(random_gates(seed, n_gates=40), tmp_path)
    assert_as_defined(random_case(network, seed, distribution, players=players, region=region), "score", "units")


def test_gates_on_one_hot_columns(tmp_path):
    network = loaded(random_gates(2), tmp_path).grouped({"colour": ["x0", "x3", "x4"]})
    assert_as_defined(random_case(network, 0, "independent"), "score", "units")


def test_the_room_grows_and_rows_come_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(forest, "_FIRST_ENTRIES", 2)
    monkeypatch.setattr(against_rows, "_MOST_ROWS", 3)
    network = loaded(random_gates(19, n_inputs=8, n_gates=60), tmp_path)
    drawn = np.random.default_rng(0).integers(2, size=(40, 8), dtype=np.uint8)
    case = Case(network, {"background": drawn}, drawn, np.full(40, 1 / 40), np.arange(8), drawn[:8])
    assert_as_defined(case, "score", "units", label=1, exact=False)


def test_a_gate_too_tangled_to_compile_is_refused(tmp_path, monkeypatch):
    """The first gates fix the order x0, x1, ..., in which the inner product of the two halves is exponential."""
    monkeypatch.setattr(forest, "_MOST_ENTRIES", 2**14)
    gates = []

    def add(op, first, second):
        gates.append({"gate_id": 40 + len(gates), "op": op, "in0": first, "in1": second})
        return gates[-1]["gate_id"]

    top = 0
    for bit in range(1, 40):
        top = add("AND", top, bit)
    for bit in range(20):
        top = add("XOR", top, add("AND", bit, 20 + bit))
    for bit in range(20):
        top = add("XOR", top, add("AND", bit, 20 + bit * 7 % 20))
    for bit in range(40):
        top = add("XOR", top, add("AND", bit, (bit * 11 + 3) % 40))
    network = loaded({"n_inputs": 40, "outputs": [top], "gates": gates}, tmp_path)
    with pytest.raises(sc.BudgetError, match=r"summed gate 1 of 1.*sc\.estimate"):
        sc.Explainer(network)(np.zeros(40))


def test_a_gate_on_hundreds_of_bits(tmp_path):
    """Against a row of zeros, the ones of an odd row share the parity's change equally."""
    count = 301
    gates = [
        {"gate_id": count + bit, "op": "XOR", "in0": bit + 1, "in1": count + bit - 1 if bit else 0}
        for bit in range(count - 1)
    ]
    network = loaded({"n_inputs": count, "outputs": [gates[-1]["gate_id"]], "gates": gates}, tmp_path)
    row = np.arange(count) % 2 == 0
    result = sc.Explainer(network, background=np.zeros((1, count)))(row)
    np.testing.assert_allclose(result.values.iloc[0], row / row.sum(), rtol=0, atol=1e-12)


def by_definition(document, row, other, label):
    """The values against one row, gate by gate: every coalition of those of a gate's pixels that differ."""
    pixels = {pixel: {pixel} if row[pixel] != other[pixel] else set() for pixel in range(len(row))}
    for gate in document["gates"]:
        pixels[gate["gate_id"]] = set().union(*(pixels.get(gate[key], ()) for key in ("in0", "in1")))
    node = document["sum_nodes"][label]
    games = [(signal, sorted(pixels[signal])) for signal in node["input_ids"] if pixels[signal]]
    members = [np.arange(2 ** len(players))[:, None] >> np.arange(len(players)) & 1 for _, players in games]
    mixtures = [np.tile(other, (len(present), 1)) for present in members]
    for (_, players), present, mixed in zip(games, members, mixtures, strict=True):
        mixed[:, players] = np.where(present, row[players], other[players])
    found = truths(document, np.vstack(mixtures))
    values = np.zeros(len(row))
    start = 0
    for (signal, players), present in zip(games, members, strict=True):
        worths = found[signal][start : start + len(present)] / node["tau"]
        joining = np.append(joining_weights(len(players)), 0)
        sizes = present.sum(axis=1, keepdims=True)
        values[players] += worths @ np.where(present, joining[sizes - 1], -joining[sizes])
        start += len(present)
    return values


@pytest.mark.parametrize("name", ["dense", "conv"])
def test_trained_networks_agree_with_the_definition_gate_by_gate(shared, name):
    path = shared / "logic-gates" / f"{name}.json"
    document = json.loads(path.read_text())
    images = np.load(path.with_suffix(".npz"))["inputs"].reshape(-1, 784).astype(np.uint8)
    rows, background = images[[3, 28]], images[[10, 37, 49]]
    result = sc.Explainer(sc.load_network(path), background=background)(rows)
    assert (result.method, result.output) == ("units", "score")
    for row, label, (_, values) in zip(rows, result.labels, result.values.iterrows(), strict=True):
        wanted = np.mean([by_definition(document, row, other, label) for other in background], axis=0)
        assert np.abs(wanted).max() > 0.05
        np.testing.assert_allclose(values, wanted, rtol=0, atol=1e-10)
    pd.testing.assert_series_equal(result.values.sum(axis=1), result.outputs - result.base_values, check_names=False)
