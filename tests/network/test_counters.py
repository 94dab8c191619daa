import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pysat.solvers import Solver

import shapcircuits as sc
from shapcircuits.network.counters import CounterEncoding
from shapcircuits.runtime.budget import Meter
from tests import oracles


def models(clauses, inputs):
    """The inputs of every model, once for each model."""
    with Solver(bootstrap_with=clauses) as solver:
        return sorted(tuple(int(literal > 0) for literal in model[:inputs]) for model in solver.enum_models())


@pytest.mark.parametrize("seed", range(24))
def test_each_input_of_a_class_extends_to_exactly_one_model(seed):
    network = oracles.random_network(seed).on_bits()
    levels = oracles.all_levels(network)
    classes = network.classify(levels)
    for label in range(len(network.classes)):
        cnf = sc.to_cnf(network, label, auxiliary=True)
        assert max(abs(literal) for clause in cnf.clauses for literal in clause) == cnf.nv
        assert models(cnf.clauses, levels.shape[1]) == list(map(tuple, levels[classes == label].tolist()))


@given(st.dictionaries(st.sampled_from([1, -1, 2, -2, 3, 4, -4, 5, -5]), st.integers(-9, 9)), st.integers(-20, 20))
def test_at_least_takes_constants_and_both_signs_of_a_variable(terms, bound):
    encoding = CounterEncoding(4, Meter(None))
    reached = encoding.at_least(terms, bound)
    expected = [
        bits
        for bits in itertools.product((0, 1), repeat=4)
        if sum(weight for lit, weight in terms.items() if (*bits, 1)[abs(lit) - 1] == (lit > 0)) >= bound
    ]
    assert models([*encoding.clauses, [reached]], 4) == expected


def test_weights_too_long_to_count_stop_at_the_budget():
    network = sc.Network.from_dense(oracles.random_layers(np.random.default_rng(0), [80, 1], "real"))
    with pytest.raises(sc.BudgetError, match="counters"):
        sc.to_cnf(network, auxiliary=True, budget=sc.Budget(gigabytes=0.02))
