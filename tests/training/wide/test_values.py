"""A wide network's explanation against the definition."""

from fractions import Fraction

import numpy as np
import pytest

import shapcircuits as sc
from tests.oracles import attributions
from tests.wide_samples import people, small_wide


@pytest.mark.parametrize(("n_classes", "label"), [(0, None), (2, None), (3, 2)])
def test_values_and_interactions_of_the_score(n_classes, label):
    network = small_wide(n_classes)
    background, _ = people(40, seed=7)
    rows, _ = people(3, seed=8)
    explainer = sc.Explainer(network, background=background, label=label)
    values = explainer(rows).values.to_numpy()
    pairs = explainer.interactions(rows).values.to_numpy().reshape(3, 5, 5)
    for index, row in enumerate(network.encoder.levels(rows)):

        def game(coalition, row=row):
            mixed = network.encoder.levels(background)
            mixed[:, list(coalition)] = row[list(coalition)]
            return Fraction(network.score_levels(mixed)[:, -1].mean())

        shap, _, interactions = attributions(game, 5)
        np.testing.assert_allclose(values[index], shap.astype(float), rtol=0, atol=1e-9)
        np.testing.assert_allclose(pairs[index], interactions.astype(float), rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
def test_an_estimator_fitted_on_an_array_goes_into_the_explainer():
    X = np.c_[np.ones(100), np.random.default_rng(0).integers(0, 3, (100, 2))]
    regressor = sc.BinarizedRegressor().fit(X, 10 * X[:, 1])
    values = sc.Explainer(regressor, background=X)(X).values.to_numpy()
    np.testing.assert_allclose(values, (X - X.mean(axis=0)) * [0, 10, 0], atol=0.3)


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_many_rows_get_the_networks_own_predictions_and_scores(n_classes):
    network = small_wide(n_classes)
    levels = np.random.default_rng(0).integers(network.encoder.sizes, size=(2100, len(network.encoder)), dtype=np.uint8)
    choice = sc.Explainer(network).choice_for(None)
    game = choice.game
    found = choice.outcomes(levels, choice.meter())
    assert choice._sparse_pass is not None
    assert np.array_equal(found.predictions, game.predictions(levels))
    assert np.array_equal(found.explained, game.explained_values(levels))
