"""The solver's answers beside those of enumeration, on networks with long weights.

A long run is `python -m tests.queries.solver_comparison FIRST_SEED COUNT`. It needs a process without TensorFlow.
"""

import itertools
import sys
from collections import Counter
from unittest.mock import patch

import numpy as np

import shapcircuits as sc
from shapcircuits.queries.solver import tasks
from shapcircuits.queries.solver.climbing import Climber
from shapcircuits.queries.subject import Subject
from tests.solver_process import try_single_changes

KINDS = ("float32", "float64", "ties", "wide")
_MOST_INPUTS = 2**15
_ROWS = 3
_NO_END = 1e18


def network_of(kind, rng):
    n_outputs = rng.choice([1, 3])
    if kind == "wide":
        return _wide(rng, n_outputs)
    widths = [rng.integers(20, 71), *rng.integers(4, 13, rng.integers(1, 3)), n_outputs]
    if kind == "ties":  # Sums of tenths miss 0 only by their last bits, which the solver at first leaves out.
        layers = [(rng.integers(-3, 4, (a, b)) / 10, np.zeros(b)) for a, b in itertools.pairwise(widths)]
        return sc.Network.from_dense(layers)
    layers = [(rng.normal(size=(a, b)), rng.normal(size=b)) for a, b in itertools.pairwise(widths)]
    return sc.Network.from_dense([(weights.astype(kind), bias.astype(kind)) for weights, bias in layers])


def _wide(rng, n_outputs):
    """Many units that each ask for up to three levels, of features with up to four."""
    n_bits, n_units = 36, 150
    tests = np.zeros((n_bits, n_units))
    for unit in range(n_units):
        tests[rng.choice(n_bits, rng.integers(1, 4), replace=False), unit] = 1
    tests *= rng.choice([-1, 1], tests.shape)
    stack = sc.LayerStack((n_bits,)).dense(tests, -np.abs(tests).sum(axis=0)).threshold(0, 1)
    network = sc.Network.from_stack(stack.dense(rng.normal(size=(n_units, n_outputs))))
    return network.grouped({f"c{start}": [start, start + 1, start + 2, None] for start in range(0, 24, 3)})


def compare(seed):
    """How many answers of each sort agree with enumeration, and how many do not. Only the solver may find them."""
    rng = np.random.default_rng(seed)
    network = network_of(KINDS[seed % len(KINDS)], rng)
    sizes = network.encoder.sizes
    shuffled = rng.permutation(len(sizes))
    free = np.sort(shuffled[np.cumsum(np.log2(sizes[shuffled])) <= np.log2(_MOST_INPUTS)])
    levels = np.tile(rng.integers(sizes).astype(np.uint8), (np.prod(sizes[free]), 1))
    levels[:, free] = list(itertools.product(*map(range, sizes[free])))
    classes = network.classify(levels)
    rows = levels[rng.integers(len(levels), size=_ROWS)]
    held = np.setdiff1d(shuffled, free).tolist()
    subject = Subject.of(network)

    tally = Counter()
    with patch.object(Climber, "climb", try_single_changes), patch.object(Climber, "stumble_on", return_value=None):
        for goal in (None, int(rng.integers(len(network.classes)))):
            questions = subject.questions(rows, held, goal)
            outcomes = dict(tasks.nearest_answers(network, questions, [0] * _ROWS, _NO_END, _ignore))
            for number, question in enumerate(questions):
                distances = (levels != question.row).sum(axis=1)[question.is_wanted(classes)]
                tally["distance", outcomes[number].least == min(distances, default=np.inf)] += 1
        questions = subject.questions(rows, held)
        for question, reason in zip(
            questions, tasks.minimal_reasons(network, questions, _NO_END, _ignore), strict=True
        ):
            escapes = (levels != question.row)[classes != question.own][:, reason.held]
            is_sufficient = escapes.any(axis=1).all()
            is_minimal = escapes[escapes.sum(axis=1) == 1].any(axis=0).all()
            tally["reason", bool(is_sufficient and is_minimal and reason.is_minimal)] += 1
    return tally


def _ignore(stage, share):
    pass


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    total = Counter()
    for seed in range(first, first + count):
        tally = compare(seed)
        total += tally
        if not all(agrees for _, agrees in tally):
            print(f"seed {seed} has a wrong answer")
    for (sort, agrees), number in sorted(total.items()):
        print(f"{sort}: {number:,} {'agree' if agrees else 'ARE WRONG'}")
    sys.exit(not all(agrees for _, agrees in total))
