"""Our values beside those of shap's own explainers."""

import numpy as np

import shapcircuits as sc
from tests.oracles import random_layers


def test_a_background_agrees_with_shap():
    import shap

    rng = np.random.default_rng(4)
    network = sc.Network.from_dense(random_layers(rng, [8, 5, 1]))
    rows = rng.integers(2, size=(3, 8)).astype(float)
    background = rng.integers(2, size=(150, 8)).astype(float)
    peer = shap.ExactExplainer(lambda x: network.predict(x).astype(float), shap.maskers.Independent(background, 150))
    explainer = sc.Explainer(network, background=background)
    ours = explainer(rows).to_shap()
    theirs = peer(rows)
    np.testing.assert_allclose(ours.values, theirs.values, atol=1e-10)
    np.testing.assert_allclose(ours.base_values, theirs.base_values, atol=1e-10)
    table = sc.compare(network, rows, background=background).loc["background"]
    assert table.loc[["network as a black box", "circuit as a black box", "shap Exact"], "largest error"].max() < 1e-10
    assert 1e-6 < table.loc["shap Permutation", "largest error"] < 0.2
