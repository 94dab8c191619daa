import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.report import wording
from tests.report.pages import image_model

NETWORK, _ = image_model(3)
ROWS = pd.DataFrame(np.random.default_rng(1).integers(2, size=(40, 6)), np.arange(40) % 30 + 100)


@pytest.fixture(scope="module")
def explainer():
    return sc.Explainer(NETWORK)


def gathered(explainer, cuts=(7, 20), rows=None, **options):
    data = sc.ReportData(rows, **options)
    for start, end in zip([0, *cuts], [*cuts, len(ROWS)], strict=True):
        data.add(explainer(ROWS.iloc[start:end]))
    return data


@given(st.lists(st.integers(0, 40), max_size=4).map(sorted))
def test_any_chunks_give_the_whole_tables_totals(explainer, cuts):
    data = gathered(explainer, cuts)
    whole = explainer(ROWS)
    np.testing.assert_allclose(data.importance(), whole.values.abs().mean())
    for label, values in whole.values.groupby(whole.labels.to_numpy()):
        np.testing.assert_allclose(data.mean(label), values.mean(), atol=1e-14)
    by_level = whole.values["x2"].groupby(ROWS[2].to_numpy()).agg(["size", "mean"])
    np.testing.assert_allclose(data.by_level(2), by_level, atol=1e-14)
    ranks = whole.predictions.groupby(whole.predictions.to_numpy()).cumcount().to_numpy()
    assert [row.position for row in data.chosen()] == sorted(np.argsort(ranks, kind="stable")[:4])


def test_rows_are_chosen_across_chunks(explainer):
    values = explainer(ROWS).values.to_numpy()
    for data in gathered(explainer, rows=[25, 3, 25]), gathered(explainer, labels=["125", 103.0]):
        assert [(row.position, row.name) for row in data.chosen()] == [(25, "125"), (3, "103")]
        np.testing.assert_allclose([row.values for row in data.chosen()], values[[25, 3]], atol=1e-14)
    with pytest.raises(sc.InputError, match="no row has the label or id '7'"):
        gathered(explainer, labels=[7]).chosen()


def test_what_is_kept_does_not_grow(explainer):
    data = gathered(explainer)
    chunk = explainer(ROWS)
    before = len(pickle.dumps(data))
    for _ in range(100):
        data.add(chunk)
    assert data.count == 4040
    assert len(pickle.dumps(data)) < before + 50


def test_chunks_of_another_explanation_are_refused(explainer):
    for chunk in explainer.banzhaf(ROWS), sc.Explainer(NETWORK, marginals=0.3)(ROWS):
        with pytest.raises(sc.InputError, match="another way"):
            gathered(explainer).add(chunk)


def test_rounding_never_turns_some_into_none_or_all():
    parts = [0, 1, 2**1999, 2**2000 - 1, 2**2000]
    assert [wording.percent(part, 2**2000) for part in parts] == ["0%", "<0.01%", "50.00%", ">99.99%", "100%"]
    assert [wording.signed(value) for value in (-1e-17, 2e-7, 0.25)] == ["0", "+2e-07", "+0.2500"]
    assert wording.count(10**5000) == "1.000e5000"
