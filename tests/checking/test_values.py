import json
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.checking import values
from shapcircuits.explanation_file import read_explanation
from tests import oracles
from tests.shapley.games import DISTRIBUTIONS, random_case

SAMPLE = Path(__file__).parents[1] / "samples/explanation_version_1.json"
# The worked example of León (2023): true when at most one input is.
EXAMPLE = sc.Network.from_dense([(-np.ones((3, 1)), [0])], "abc")


def verify(explanation, network=EXAMPLE, **options):
    return sc.verify(sc.compile(network), network, explanation=explanation, **options)


def test_version_1_is_still_read(monkeypatch):
    saved = read_explanation(SAMPLE)
    assert saved.values[0] == [Fraction(1, 6), Fraction(-1, 3), Fraction(-1, 3)]
    monkeypatch.setattr(values, "_QUICK_STEPS", 0)
    assert verify(SAMPLE, rows=0)


@pytest.mark.parametrize("seed", range(8))
def test_floats_and_fractions_of_any_model(seed):
    network = oracles.random_network(seed)
    rows = oracles.all_rows(network).sample(5, replace=True, random_state=seed)
    distribution = "background" if seed % 2 else "marginals"
    explainer = sc.Explainer(network, **{distribution: rows[:3]})
    verdict = verify(explainer(rows, exact=seed > 4), network)
    assert verdict and "positions 0, 2, 4" in str(verdict)


@pytest.mark.parametrize(
    ("change", "status"),
    [(Fraction(1, 10**30), "refuted"), (1e-12, "proved"), (1e-9, "refuted"), (float("nan"), "refuted")],
)
def test_a_changed_number(change, status):
    saved = read_explanation(SAMPLE)
    saved.values[1][2] += change
    verdict = verify(saved)
    assert verdict.status == status and verdict.counterexample is None
    assert verdict or "position 1 (row '1'), the value of 'c'" in str(verdict)
    assert verify(saved, rows=[0])
    saved.base_values[0] += change
    assert verify(saved, rows=[0]).status == status


def test_version_2_is_read():
    saved = read_explanation(SAMPLE.with_name("explanation_version_2.json"))
    assert (saved.output, saved.method, saved.names) == ("score", "units", ["a", "others"])
    assert saved.values == [[1, -2]] and sc.verify(EXAMPLE, explanation=saved)
    estimated = read_explanation(SAMPLE.with_name("explanation_version_2_estimate.json"))
    assert estimated.intervals.confidence == 0.95 and sc.verify(EXAMPLE, explanation=estimated).status == "unknown"


@pytest.mark.parametrize("output", ["class", "score", "probability"])
def test_a_network_alone_proves_any_output(monkeypatch, output):
    monkeypatch.setattr(values, "run_in_child", values.run_here)
    for seed in range(12):
        case = random_case(oracles.random_network(seed), seed, DISTRIBUTIONS[seed % 2 + 1], players=seed % 3 == 0)
        result = sc.Explainer(case.network, output=output, **case.options)(case.rows)
        assert sc.verify(case.network, explanation=result)
        result.values.iloc[0, 0] += 1e-7
        assert sc.verify(case.network, explanation=result).status == "refuted"


def test_labels_and_regions():
    network = sc.Network.from_dense(oracles.random_layers(np.random.default_rng(2), [6, 4, 3], "integer"))
    row = [1, 0, 1, 0, 0, 1]
    region = sc.Subcube(row, [0, 2, 3])
    whole = sc.Explainer(network, label=2)(row)
    assert sc.verify(sc.compile(network, label=2), network, explanation=whole)
    circuit = sc.compile(network, region=region)
    for label in range(3):
        assert sc.verify(circuit, network, explanation=sc.Explainer(network, label=label, region=region)(row))
    with pytest.raises(sc.InputError, match="outside the circuit's region"):
        sc.verify(circuit, network, explanation=whole)
    with pytest.raises(sc.InputError, match="class '2', which the circuit does not have"):
        sc.verify(sc.compile(network, label=0), network, explanation=whole)


def test_what_cannot_be_computed_again_is_refused():
    for rows in ([2], [-1], [], ["a"], [True], 0.5):
        with pytest.raises(sc.InputError, match="no row"):
            verify(SAMPLE, rows=rows)
    for explanation, message in (
        (sc.Explainer(EXAMPLE, groups={"g": ["a", "b"]})([0, 1, 1]), "other features"),
        (sc.Explainer(EXAMPLE).banzhaf([0, 1, 1]), "only SHAP"),
        (7, "path"),
    ):
        with pytest.raises(sc.InputError, match=message):
            verify(explanation)
    with pytest.raises(sc.InputError, match="none was given"):
        verify(None, rows=[0])


def places(item):
    """Every value within a JSON document, as its holder and its key there."""
    if not isinstance(item, dict | list):
        return
    entries = item.items() if isinstance(item, dict) else enumerate(item)
    for key, value in entries:
        yield item, key
        yield from places(value)


JUNK = [None, True, -1, 0, 2, 10**400, 1e308, float("inf"), "", "1/0", "1/", "-", "²", "\ud800", [], [[]], [1], {}]


@settings(max_examples=300)
@given(st.integers(0, 10**4), st.sampled_from(JUNK), st.booleans())
def test_a_damaged_file_raises_only_input_errors(tmp_path, place, junk, background):
    document = json.loads(SAMPLE.read_text())
    if background:
        document |= {"marginals": None, "background": [[0, 1, 0], [1, 1, 0]], "background counts": [1, 2]}
    found = list(places(document))
    holder, key = found[place % len(found)]
    holder[key] = junk
    path = tmp_path / "damaged.json"
    path.write_text(json.dumps(document))
    with suppress(sc.InputError):
        str(verify(path)).encode()


def test_a_score_is_proved_from_the_network_beside_its_circuit():
    assert verify(sc.Explainer(EXAMPLE, output="score")([1, 0, 1]))


def test_a_row_that_runs_out_of_budget_is_unknown_and_the_finished_ones_are_named(monkeypatch):
    run_here = values.run_here

    def stop_at_row_1(function, arguments, meter, title):
        if "row 1" in title:
            raise meter.exceeded("the time ran out")
        return run_here(function, arguments, meter, title)

    monkeypatch.setattr(values, "run_here", stop_at_row_1)
    explanation = sc.Explainer(EXAMPLE)([[1, 0, 1], [0, 0, 1]])
    verdict = verify(explanation)
    assert verdict.status == "unknown" and verdict.checks[-1].reason.endswith("Positions that agree: 0.")
    assert "agree" not in verify(explanation, rows=1).checks[-1].reason
