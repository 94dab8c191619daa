import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pysat.formula import CNF

import shapcircuits as sc
from tests.oracles import all_levels, from_truth_table, random_layers, random_network


def falsified(clause, rows):
    """The rows on which a clause is false."""
    is_false = np.ones(len(rows), bool)
    for literal in clause:
        is_false &= rows[:, abs(literal) - 1] != (literal > 0)
    return is_false


def assert_prime_and_irredundant(network, label):
    rows = all_levels(network)
    cnf = sc.to_cnf(network, label)
    holds = network.predict(rows) == label
    hits = [falsified(clause, rows) for clause in cnf.clauses]
    times = np.sum([np.zeros(len(rows)), *hits], axis=0)
    assert cnf.nv == rows.shape[1]
    assert ((times == 0) == holds).all()
    for clause, hit in zip(cnf.clauses, hits, strict=True):
        assert (times[hit] == 1).any()
        assert all((falsified(set(clause) - {literal}, rows) & holds).any() for literal in clause)


def test_all_functions_of_three_variables():
    for table in range(256):
        assert_prime_and_irredundant(from_truth_table(table, 3), 1)


@given(st.integers(0, 10**6))
def test_random_networks(seed):
    network = random_network(seed).on_bits()
    assert_prime_and_irredundant(network, seed % len(network.classes))


def test_the_worked_example_of_the_thesis():
    hidden = np.transpose([[-1, -1, 1], [-1, -1, -1], [1, 1, 1]])
    network = sc.Network.from_dense([(hidden, [0.16] * 3), ([[1], [1], [-1]], [-0.01])])
    assert sorted(sc.to_cnf(network).clauses) == [[-2, -3], [-1, -3], [-1, -2]]


def test_the_thesis_network(shared):
    network = sc.load_network(shared / "thesis" / "BNN_weights.h5")
    circuit = sc.compile(network, "cnf")
    rows = all_levels(network)
    assert circuit.stages[0].size <= 1300 and circuit.size <= 4500
    assert len(rows) == 8192 and (circuit.predict(rows) == network.predict(rows)).all()
    other = sc.load_circuit(shared / "thesis" / "BNN_CNFf_simplified.cnf")
    assert (other.predict(rows) != circuit.predict(rows)).sum() == 2966


def test_auxiliary_variables_are_refused_with_the_reason(tmp_path):
    cnf = sc.to_cnf(sc.Network.from_dense(random_layers(np.random.default_rng(0), [5, 3, 1])), auxiliary=True)
    sc.save_cnf(cnf, tmp_path / "counters.cnf")
    for attempt in (
        lambda: sc.Explainer(cnf),
        lambda: sc.to_sdd(cnf),
        lambda: sc.load_circuit(tmp_path / "counters.cnf"),
    ):
        with pytest.raises(sc.InputError, match=r"auxiliary variables beside its 5 inputs.*breaks determinism"):
            attempt()


def test_what_is_too_large_is_refused():
    with pytest.raises(sc.BudgetError, match="limited to 26 input bits"):
        sc.to_cnf(sc.Network.from_dense([(np.ones((40, 1)), [0])]))
    rng = np.random.default_rng(0)
    variables = rng.integers(1, 301, (900, 3))
    signs = rng.choice([-1, 1], (900, 3))
    hard = CNF(from_clauses=(variables * signs).tolist())
    with pytest.raises(sc.BudgetError, match=r"conjoining clause .* The CNF is too large"):
        sc.compile(hard, budget=sc.Budget(seconds=1.5))


@pytest.mark.parametrize(("clauses", "count"), [([], 8), ([[]], 0), ([[1, -1], [2, 2]], 4), ([[1], [-1]], 0)])
def test_odd_clauses(clauses, count):
    cnf = CNF()
    cnf.clauses = clauses
    cnf.nv = 3
    assert sc.compile(cnf).count() == count
