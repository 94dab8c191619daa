"""The directions of a score, against the scores of all inputs."""

import math

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.queries import moves
from tests import gate_files
from tests.oracles import all_levels, random_network, random_region
from tests.wide_samples import small_wide


def plain_words(network, inside):
    """For each feature, a word for each class's score. Whole sums are compared, so rounding cannot hide a step."""
    levels = all_levels(network)
    bits = np.vstack([fired for _, fired in network.last_hidden(levels)]).astype(int).astype(object)
    scores = bits @ network.readout.layer.dense().astype(object) * np.array(network.readout.scale)
    if len(network.classes) > scores.shape[1]:
        scores = np.hstack([-scores, scores])
    score_of = {tuple(row): own for row, own in zip(levels[inside].tolist(), scores[inside], strict=True)}
    words = []
    for index, feature in enumerate(network.encoder):
        n_ordered = 2 if len(feature.levels) == 2 else feature.ranked
        rises, falls, matters = np.zeros((3, scores.shape[1]), bool)
        for row, own in score_of.items():
            for level in range(row[index] + 1, len(feature.levels)):
                change = score_of.get((*row[:index], level, *row[index + 1 :]), own) - own
                matters |= change != 0
                rises |= (change > 0) & (level < n_ordered)
                falls |= (change < 0) & (level < n_ordered)
        cases = {"mixed": rises & falls, "positive": rises, "negative": falls, "unordered": matters}
        words.append(np.select(list(cases.values()), list(cases), "unused").tolist())
    return words


@pytest.mark.parametrize("seed", range(36))
def test_the_words_are_those_of_enumeration(seed, tmp_path, monkeypatch):
    if seed < 24:
        network = random_network(seed)
    elif seed < 33:
        network = gate_files.loaded(gate_files.random_gates(seed), tmp_path)
    else:
        network = small_wide([0, 2, 3][seed % 3])
    region, inside = random_region(network, seed) if seed % 5 < 2 else (None, slice(None))
    if seed % 6 == 1:  # The solver must then find every rise by itself.
        monkeypatch.setattr(moves, "_TRIALS", ())
    assert sc.unateness(network, region, output="score").to_numpy().tolist() == plain_words(network, inside)


def test_a_fall_at_one_input_in_a_billion_is_found():
    count = 31
    hidden = np.zeros((count, 2))
    hidden[0] = 1
    hidden[:, 1] = 1  # The second unit fires only where every bit is 1.
    network = sc.Network.from_dense([(hidden, [0, -count]), ([[1], [-2]], [0])])
    assert sc.unateness(network, output="score")[1][:2].tolist() == ["mixed", "negative"]
    evidence = sc.unateness_evidence(network, "x0")
    assert (evidence.loc["falls"].drop(columns=["x0", "score"]) == 1).all(axis=None)


def test_units_of_both_signs_that_never_win_are_proved_harmless():
    """The falling unit fires only where a heavier rising one does, which no glance at the signs can tell."""
    hidden = ([[1, 1], [0, 1]], [0, -2])
    network = sc.Network.from_dense([hidden, ([[2], [-1]], [0])], ["a", "b"])
    assert sc.unateness(network, output="score")[1].to_dict() == {"a": "positive", "b": "negative"}


@pytest.mark.parametrize(("n_classes", "label", "output", "sign"), [(0, None, 0, 1), (2, 0, 0, -1), (3, 2, 2, 1)])
def test_evidence_is_two_rows_that_differ_in_the_column_alone(n_classes, label, output, sign):
    network = small_wide(n_classes)
    evidence = sc.unateness_evidence(network, "income", label=label)
    word = sc.unateness(network, output="score").loc["income", label or 0]
    effects = {"mixed": ["rises", "falls"], "positive": ["rises"], "negative": ["falls"]}[word]
    assert evidence.index.tolist() == [(effect, level) for effect in effects for level in ("lower", "higher")]
    assert evidence["score"].tolist() == (sign * network.scores(evidence)[:, output]).tolist()
    for effect in effects:
        lower, higher = (row for _, row in evidence.loc[effect].iterrows())
        assert lower.compare(higher).index.tolist() == ["income", "score"]
        assert lower["income"] < higher["income"]
        assert math.copysign(1, higher["score"] - lower["score"]) == (1 if effect == "rises" else -1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sc.unateness(small_wide(0)), 'ask for unateness with output="score"'),
        (lambda: sc.unateness(small_wide(2), output="probability"), "output must be one of"),
        (lambda: sc.unateness(sc.compile(random_network(0)), output="score"), "pass the network"),
        (lambda: sc.unateness_evidence(small_wide(2), "colour"), "have no order"),
        (lambda: sc.unateness_evidence(small_wide(2), "height"), "missing feature"),
        (lambda: sc.unateness_evidence(small_wide(3), "age"), "name one as label"),
        (lambda: sc.unateness_evidence(small_wide(0), "age", label=1), "is a regressor"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(sc.InputError, match=message):
        call()
