import itertools
import shutil
import subprocess
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shapcircuits as sc
from tests.oracles import all_levels, attributions, product_game, random_layers

COUNT = 5
INPUTS = np.array(list(itertools.product([0, 1], repeat=COUNT)))


def random_ddbc(builder, rng, variables):
    """A gate that is deterministic and decomposable but not smooth, with NOTs and wide gates, and its truth table."""
    if not variables:
        value = rng.integers(2)
        return int(value), np.full(len(INPUTS), bool(value))
    first, *rest = rng.permutation(variables).tolist()
    shape = rng.integers(5)
    if shape == 0:
        return builder.leaf(first, 1), INPUTS[:, first] == 1
    if shape == 1:
        gate, truth = random_ddbc(builder, rng, variables)
        return builder.negate(gate), ~truth
    if shape == 2:
        parts = [random_ddbc(builder, rng, part) for part in ([first], rest[::2], rest[1::2])]
        return builder.conjoin(gate for gate, _ in parts), np.all([truth for _, truth in parts], axis=0)
    tested = [first, *rest[:1]]
    gates = []
    table = np.zeros(len(INPUTS), bool)
    for levels in itertools.product([0, 1], repeat=len(tested)):
        gate, truth = random_ddbc(builder, rng, rest[1 + rng.integers(2) :])
        gates.append(builder.conjoin([gate, *map(builder.leaf, tested, levels)]))
        table |= truth & (INPUTS[:, tested] == levels).all(axis=1)
    return builder.disjoin(gates), table


@given(st.integers(0, 10**6))
def test_algorithm_1_keeps_the_function_and_every_method_reads_its_result(seed):
    rng = np.random.default_rng(seed)
    for _ in range(4):
        builder = sc.GateBuilder([2] * COUNT)
        root, truth = random_ddbc(builder, rng, list(range(COUNT)))
        rough = sc.Circuit.from_gates(builder.finish([root]))
        smooth = sc.to_ddbcsfi2(rough)
        assert smooth.is_decomposable() and smooth.is_smooth() and smooth.has_fan_in_2()
        assert (rough.predict(INPUTS) == truth).all() and (smooth.predict(INPUTS) == truth).all()
        assert rough.count() == smooth.count() == truth.sum()
        row = INPUTS[rng.integers(len(INPUTS))]
        shares = [[Fraction(3, 4), Fraction(1, 4)]] * COUNT
        game = product_game(truth.reshape([2] * COUNT).astype(int), row, shares)
        wanted = attributions(game, COUNT)[0]
        explainer = sc.Explainer(rough, 0.25)
        assert explainer(row, exact=True).values.iloc[0].tolist() == wanted.tolist()
        np.testing.assert_allclose(explainer(row).values.iloc[0], wanted.astype(float), atol=1e-14)


def test_each_property_can_fail():
    builder = sc.GateBuilder([2, 2, 2])
    x = builder.leaf(0, 1)
    y = builder.leaf(1, 1)
    z = builder.leaf(2, 1)
    not_x = builder.leaf(0, 0)

    def circuit(root):
        return sc.Circuit.from_gates(builder.finish([root]))

    assert not circuit(builder.conjoin([x, y, z])).has_fan_in_2()
    assert not circuit(builder.disjoin([builder.conjoin([x, y]), not_x])).is_smooth()
    tangled = circuit(builder.conjoin([x, builder.conjoin([x, y])]))
    assert not tangled.is_decomposable()
    for query in (sc.to_ddbcsfi2, sc.Explainer, sc.Circuit.count):
        with pytest.raises(sc.InputError, match="not decomposable"):
            query(tangled)
    with pytest.raises(sc.InputError, match="not deterministic"):
        circuit(builder.disjoin([x, y]))


def test_a_deep_circuit_needs_no_recursion():
    builder = sc.GateBuilder([2] * 3000)
    gate = builder.TRUE
    for variable in range(3000):
        gate = builder.conjoin([builder.leaf(variable, 1), builder.negate(gate) if variable else gate])
    count = 1
    for variable in range(1, 3000):
        count = 2**variable - count
    assert sc.to_ddbcsfi2(sc.Circuit.from_gates(builder.finish([gate]))).count() == count


def test_the_steps_one_by_one():
    network = sc.Network.from_dense(random_layers(np.random.default_rng(2), [9, 5, 1]))
    ddbc = sc.to_ddbc(sc.to_sdd(sc.to_cnf(network), vtree="balanced"))
    assert ddbc.is_decomposable() and not ddbc.is_smooth() and not ddbc.has_fan_in_2()
    rows = all_levels(network)
    assert (sc.to_ddbcsfi2(ddbc).predict(rows) == network.predict(rows)).all()


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_graphviz_shows_names_as_text():
    names = ['a"];x', "<b>&amp;</b>", "back\\N\\"]
    circuit = sc.compile(sc.Network.from_dense([(np.ones((3, 1)), [-2])], names))
    drawn = subprocess.run(["dot", "-Tsvg"], input=circuit.to_dot(), text=True, capture_output=True, check=True).stdout
    texts = [node.text for node in ElementTree.fromstring(drawn).iter("{http://www.w3.org/2000/svg}text")]
    assert sorted(texts) == sorted([*names, "AND", "AND", "class 1"])
