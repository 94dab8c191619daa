"""A graph gives the same scores after its passes and its lowering, or is refused at its first fault."""

import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import expit

from shapcircuits.errors import InputError
from shapcircuits.network.graph import nodes
from shapcircuits.network.network import Network
from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.network.readers.models import ModelGraph, stack_of
from shapcircuits.network.staircase import SIGN, THREE_VALUED_SIGN, Staircase

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
ROWS = np.array(list(itertools.product([-1, 1], repeat=4)))
ABOVE_THREE_TENTHS = SIGN.of_affine(Fraction(1), Fraction(-3, 10))

# Each part is what it adds to a graph, and what it does to rows of signals.
PARTS = {
    "sign": (lambda graph: graph.activate(SIGN, "sign"), lambda x: np.where(x >= 0, 1, -1)),
    "sign3": (lambda graph: graph.activate(THREE_VALUED_SIGN, "sign3"), np.sign),
    "cut": (lambda graph: graph.activate(ABOVE_THREE_TENTHS, "cut"), lambda x: np.where(x >= 0.3, 1, -1)),
    "round": (lambda graph: graph.activate(Staircase.rounding(-2, 2), "round"), lambda x: np.clip(np.rint(x), -2, 2)),
    "tanh": (lambda graph: graph.activate("tanh", "tanh"), np.tanh),
    "softsign": (lambda graph: graph.activate("softsign", "softsign"), lambda x: x / (1 + np.abs(x))),
    "sigmoid": (lambda graph: graph.activate("sigmoid", "sigmoid"), expit),
    "relu": (lambda graph: graph.activate("relu", "relu"), lambda x: np.maximum(x, 0)),
    "shift": (lambda graph: graph.affine(-0.5, 0.25), lambda x: 0.25 - x / 2),
    "spread": (lambda graph: graph.affine([1, -2, 3]), lambda x: x * [1, -2, 3]),
    "reverse": (lambda graph: graph.rearrange(lambda grid: grid[::-1]), lambda x: x[:, ::-1]),
}
HIDDEN = np.array([[1, 1, -1], [1, -1, 2], [1, 1, 1], [-1, 1, 1]])
OUTPUT = np.array([[1], [2], [4]])


def graph_with(names):
    graph = ModelGraph((4,), "-1/+1")
    with graph.layer("hidden"):
        graph.dense(HIDDEN)
    for name in names:
        with graph.layer(name):
            PARTS[name][0](graph)
    with graph.layer("output"):
        graph.dense(OUTPUT)
    return graph


def network_of(graph):
    return Network.from_stack(stack_of(graph, Declarations.of()))


def plain_scores(names):
    signals = ROWS @ HIDDEN
    for name in names:
        signals = PARTS[name][1](signals)
    return signals @ OUTPUT


@pytest.mark.parametrize(
    "chain",
    [
        "tanh reverse sign",
        "tanh softsign sign",
        "sigmoid reverse cut",
        "relu sign",
        "sign3 reverse shift sign",
        "round shift cut spread",
        "spread sign round",
        "round",
        "sign3 spread sign",
        "tanh cut",
        "sigmoid tanh sign",
        "round spread relu shift",
        "relu spread shift round",
        "round tanh reverse",
    ],
)
def test_a_chain_that_takes_few_values_is_read(chain):
    names = chain.split()
    np.testing.assert_allclose(network_of(graph_with(names)).scores(ROWS), plain_scores(names))


def test_a_random_chain_gives_its_scores_or_is_refused():
    random = np.random.default_rng(0)
    n_read = 0
    for _ in range(200):
        names = random.choice(list(PARTS), random.integers(1, 5))
        try:
            network = network_of(graph_with(names))
        except InputError:
            continue
        np.testing.assert_allclose(network.scores(ROWS), plain_scores(names), err_msg=" ".join(names))
        n_read += 1
    assert n_read > 90


@pytest.mark.parametrize(
    ("chain", "cause"),
    [
        ("shift", "layer 'hidden': its units are not binary: no sign or step .* layer 'output'"),
        ("relu shift", "layer 'relu': its activation 'relu' is not binary or few-valued"),
        ("relu tanh spread", "layer 'tanh': its activation 'tanh' is not binary or few-valued"),
        ("sigmoid sign3", "layer 'sign3': it cuts a curve at its very end"),
    ],
)
def test_the_first_fault_is_named(chain, cause):
    with pytest.raises(InputError, match=cause):
        network_of(graph_with(chain.split()))


def test_a_readers_fault_comes_after_the_faults_of_earlier_nodes():
    for chain, cause in [("sign", "not read"), ("shift", "its units are not binary")]:
        graph = graph_with([chain])
        with graph.until_fault():
            raise InputError("not read")
        with pytest.raises(InputError, match=cause):
            network_of(graph)


def test_a_node_with_two_users_is_listed_once_and_before_both():
    graph = nodes.GraphBuilder((2,))
    fed = graph.output
    graph.affine(2)
    left = graph.output
    right = replace(left)
    joined = replace(left, operands=(left, right))
    assert nodes.ancestry(joined) == [fed, left, right, joined]
