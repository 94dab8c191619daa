"""A constant added to the scores moves their base value, and nothing else."""

import numpy as np
import pytest

import shapcircuits as sc

ROWS = np.random.default_rng(1).integers(2, size=(3, 8))


def network(offset, outputs=1):
    rng = np.random.default_rng(0)
    first = rng.choice([-1, 1], (8, 6)), rng.integers(-2, 3, 6)
    return sc.Network.from_dense([first, (rng.normal(size=(6, outputs)), np.arange(outputs) + offset)])


@pytest.mark.parametrize("background", [None, ROWS])
@pytest.mark.parametrize("offset", [1e9, -1e15])
def test_an_estimate_keeps_its_values_and_intervals(offset, background):
    exact = sc.Explainer(network(0), background=background, output="score")(ROWS)
    for seed in range(5):
        options = {"background": background, "output": "score", "error": 0.2, "seed": seed}
        plain = sc.estimate(network(0), ROWS, **options)
        moved = sc.estimate(network(offset), ROWS, **options)
        assert moved.values.equals(plain.values) and moved.errors.equals(plain.errors)
        assert moved.base_errors.equals(plain.base_errors)
        gaps = abs(moved.base_values - offset - exact.base_values)
        assert (gaps <= moved.base_errors + np.spacing(abs(offset))).all()


@pytest.mark.parametrize(
    ("output", "method"), [("score", "units"), ("score", "enumeration"), ("probability", "enumeration")]
)
@pytest.mark.parametrize("background", [None, ROWS])
def test_exact_values_stay(output, method, background):
    options = {"background": background, "output": output}
    plain = sc.Explainer(network(0, 3), method=method, **options)
    moved = sc.Explainer(network(1e15, 3), method=method, **options)
    for kind in ("__call__", "banzhaf", "interactions"):
        np.testing.assert_allclose(getattr(moved, kind)(ROWS).values, getattr(plain, kind)(ROWS).values, atol=1e-12)
    np.testing.assert_allclose(sc.black_box_shap(network(1e15, 3), ROWS, **options), plain(ROWS).values, atol=1e-12)
    wanted = plain(ROWS).base_values + (1e15 if output == "score" else 0)
    np.testing.assert_allclose(moved(ROWS).base_values, wanted, rtol=1e-15)


def test_the_base_value_obeys_the_error():
    """Each of many inputs gains little, but together they vary much."""
    many = sc.Network.from_dense([(np.ones((100, 1)), [0])])
    result = sc.estimate(many, np.ones(100), error=0.02)
    assert 0 < result.base_errors[0] <= 0.02
    assert abs(result.base_values[0] - sc.Explainer(many)(np.ones(100)).base_values[0]) <= result.base_errors[0]
