import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.compilers.routes import compile_under
from shapcircuits.runtime.budget import Meter
from tests.oracles import (
    all_levels,
    all_rows,
    from_truth_table,
    in_region,
    random_layers,
    random_network,
    random_region,
)

WAYS = {
    "auto": {},
    "direct": {"method": "direct"},
    "apply": {"method": "apply"},
    "cnf": {"route": "cnf"},
    "sdd": {"route": "sdd"},
    "balanced": {"route": "sdd", "vtree": "balanced"},
}


def assert_equal(circuit, network, inside=None, label=None):
    """The gates themselves, any diagram kept with them, and the counts all match the network."""
    levels = all_levels(network)
    classes = network.classify(levels)
    if inside is None:
        inside = np.ones(len(levels), bool)
    if label is not None:
        classes = (classes == label).astype(int)
    wanted = (classes[:, None] == np.arange(len(circuit.classes))) & inside[:, None]
    assert (circuit.gates.evaluate(levels) == wanted[:, -len(circuit.gates.roots) :]).all()
    assert (circuit.predict(all_rows(network)[inside]) == classes[inside]).all()
    assert circuit.counts() == wanted.sum(axis=0).tolist()
    assert circuit.gates.counts() == circuit.counts()[-len(circuit.gates.roots) :]
    assert circuit.is_decomposable() and circuit.is_smooth() and circuit.has_fan_in_2()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(12))
def test_every_route_equals_the_network(way, seed):
    network = random_network(seed)
    assert_equal(sc.compile(network, **WAYS[way]), network)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(12, 24))
def test_every_route_in_a_region_and_for_a_label(way, seed):
    network = random_network(seed)
    region, inside = random_region(network, seed)
    label = seed % len(network.classes) if seed % 5 < 2 else None
    assert_equal(sc.compile(network, label=label, region=region, **WAYS[way]), network, inside, label)


@given(st.integers(0, 10**6))
def test_direct_construction(seed):
    for network in map(random_network, range(seed, seed + 4)):
        region, inside = random_region(network, seed)
        assert_equal(sc.compile(network), network)
        assert_equal(sc.compile(network, region=region), network, inside)


@pytest.mark.parametrize(
    ("widths", "weights"),
    [([16, 3, 1], "binary"), ([15, 20, 18, 20], "ternary"), ([15, 9, 3], "real"), ([16, 1], "real")],
)
def test_networks_with_more_inputs_than_the_lanes_hold(widths, weights):
    network = sc.Network.from_dense(random_layers(np.random.default_rng(1), widths, weights))
    assert_equal(sc.compile(network), network)


def test_all_functions_of_three_variables():
    for table in range(256):
        circuit = sc.compile(from_truth_table(table, 3))
        assert circuit.predict(all_levels(circuit)).tolist() == [table >> index & 1 for index in range(8)]
        assert circuit.count() == table.bit_count()


@pytest.mark.parametrize("way", WAYS)
def test_a_tie_that_only_long_integers_settle(way):
    """1 - 1 +- 2^-200: the tiny weight decides, far below what 64 bits hold."""
    first = np.array([[1.0, 1], [-1.0, 1], [2.0**-200, 1]])
    network = sc.Network.from_dense([(first, [0, 0]), ([[1], [1]], [-1])])
    circuit = sc.compile(network, **WAYS[way])
    assert circuit.predict([[1, 1, 0], [1, 1, 1]]).tolist() == [0, 1]
    assert_equal(circuit, network)


def test_a_wide_neuron_counts_as_a_knapsack_does():
    weights = np.random.default_rng(0).integers(1, 100, 120)
    ways = np.array([1] + [0] * weights.sum(), object)
    for weight in weights:
        ways[weight:] += ways[:-weight].copy()
    circuit = sc.compile(sc.Network.from_dense([(weights[:, None], [7])]))
    assert circuit.route == "obdd, neuron"
    assert circuit.count() == sum(count for total, count in enumerate(ways) if 2 * total - weights.sum() + 7 >= 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("route", ["auto", "sdd"])
def test_a_circuit_compiles_again_in_a_region(seed, route):
    network = random_network(seed)
    region, inside = random_region(network, seed)
    assert_equal(sc.compile(sc.compile(network), route, 0, region), network, inside, 0)


def test_a_region_must_lie_within_the_circuits_own():
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [6, 3, 1]))
    circuit = sc.compile(network, region=sc.Ball([0] * 6, 2))
    near = sc.compile(circuit, region=sc.Ball([1, 0, 0, 0, 0, 0], 1))
    assert_equal(near, network, in_region(all_levels(network), np.eye(6)[0], 1))
    with pytest.raises(sc.InputError, match="does not lie within"):
        sc.compile(circuit, region=sc.Ball([1, 0, 0, 0, 0, 0], 2))
    with pytest.raises(sc.InputError, match="row 1: it lies outside the region"):
        circuit.predict([[0] * 6, [1] * 6])


def test_the_gates_of_a_diagram_wait_until_they_are_needed():
    majority = sc.Network.from_dense([([[1], [1], [1]], [0])])
    circuit = compile_under(Meter(None), majority, region=None)
    assert circuit.count() == 4
    assert [stage.name for stage in circuit.stages] == ["OBDD"]
    assert circuit.gates.counts(Meter(None)) == [4]
    assert [stage[:3] for stage in circuit.stages] == [stage[:3] for stage in sc.compile(majority).stages]


@pytest.mark.parametrize("route", ["obdd", "sdd"])
def test_a_pickle_holds_the_file_format_and_no_engine(route):
    majority = sc.Network.from_dense([([[1], [1], [1]], [0])])
    majority.predict([[1, 0, 1]])
    circuit = sc.compile(majority, route)
    for model in (majority, circuit):
        content = pickle.dumps(model)
        assert not any(name in content for name in (b"Layer", b"Encoder", b"Gates", b"Diagram"))
        assert pickle.loads(content).predict([[1, 0, 1], [0, 0, 1]]).tolist() == [1, 0]
    copy = pickle.loads(pickle.dumps(circuit))
    assert (copy.stages, copy.size, copy.sdd is None) == (circuit.stages, circuit.size, circuit.sdd is None)


@pytest.mark.parametrize("vtree", ["balanced", "right", "left", "vertical"])
def test_vtrees_and_minimizing(vtree):
    network = sc.Network.from_dense(random_layers(np.random.default_rng(3), [9, 5, 1]))
    plain, small = (sc.compile(network, "cnf", vtree=vtree, minimize=flag) for flag in (False, True))
    assert_equal(small, network)
    assert small.sdd.size < plain.sdd.size
    assert_equal(sc.compile(random_network(2), "sdd", vtree=vtree), random_network(2))


@pytest.mark.parametrize("way", ["auto", "apply", "sdd"])
@pytest.mark.parametrize("budget", [sc.Budget(seconds=1), sc.Budget(gigabytes=0.1)], ids=["time", "memory"])
def test_a_network_that_cannot_fit_stops_with_advice(way, budget):
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [60, 40, 1], "integer"))
    with pytest.raises(sc.BudgetError, match=r"(time|memory) budget .* while .* Try a region"):
        sc.compile(network, budget=budget, **WAYS[way])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"route": "fast"}, "unknown route"),
        ({"route": "cnf", "method": "direct"}, "goes with the route"),
        ({"route": "cnf", "vtree": "oak"}, "unknown vtree"),
        ({"method": "neuron"}, "takes a perceptron"),
        ({"label": 7}, "no class 7"),
        ({"region": sc.Ball([0, 1], 1)}, "takes 4 columns"),
        ({"region": sc.Subcube([0, 1, 0, 1], ["y"])}, "missing feature: 'y'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.compile(sc.Network.from_dense(random_layers(np.random.default_rng(0), [4, 3, 1])), **options)
