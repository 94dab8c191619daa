"""A model without feature names matches by position, so arguments that disagree on the columns must not pass."""

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc

LAYERS = [(np.array([[3], [1], [2], [-2]]), [0.5])]
NETWORK = sc.Network.from_dense(LAYERS)
ROWS = pd.DataFrame([[1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], columns=["x1", "x2", "x3", "x4"])


def test_groups_mean_the_columns_of_the_background():
    options = {"background": ROWS, "groups": {"g": ["x1", "x2"]}}
    expected = sc.black_box_shap(sc.Network.from_dense(LAYERS, ROWS.columns), ROWS, **options)
    pd.testing.assert_frame_equal(sc.Explainer(NETWORK, **options)(ROWS).values, expected)


@pytest.mark.parametrize(
    "options", [{"groups": {"g": ["x1", "x2", None]}}, {"marginals": {"x0": 0.1, "x1": 0.2, "x2": 0.3, "x3": 0.4}}]
)
def test_a_made_up_name_at_another_place_is_refused(options):
    explainer = sc.Explainer(NETWORK, **options)
    assert len(explainer(ROWS.to_numpy())) == 4
    with pytest.raises(sc.InputError, match="'x1' is ambiguous"):
        explainer(ROWS)


@pytest.mark.parametrize(
    "given",
    [
        lambda rows: {"marginals": rows.mean()},
        lambda rows: {"background": rows.to_dict("records")},
        lambda rows: {"region": sc.Subcube(rows.iloc[0], [0, 1, 2, 3])},
    ],
)
def test_another_order_of_columns_is_refused(given):
    explainer = sc.Explainer(NETWORK, **given(ROWS))
    assert len(explainer(ROWS)) == 4
    with pytest.raises(sc.InputError, match="different orders"):
        explainer(ROWS.iloc[:, ::-1])
