import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.fitting import fit_encoder

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")


def encoder_of(table, special_values, bins=254):
    return fit_encoder(table, np.zeros(len(table), int), binning="quantile", bins=bins, special_values=special_values)


@given(st.integers(0, 10**6), st.sampled_from([2, 5, 254]))
def test_each_special_value_has_a_level_of_its_own_and_the_rest_keep_their_order(seed, bins):
    rng = np.random.default_rng(seed)
    special = (-9.0, 0.5, 999.0)  # The last never occurs.
    values = np.where(rng.random(400) < 0.3, rng.choice([-9, 0.5, np.nan], 400), rng.normal(size=400))
    table = pd.DataFrame({"x": values})
    encoder = encoder_of(table, special, bins)
    (feature,) = encoder
    assert feature.levels[feature.ranked :] == ("-9 (special)", "0.5 (special)", "999 (special)", "(missing)")
    assert encoder.levels({"x": [*special, None]})[:, 0].tolist() == list(range(feature.ranked, feature.ranked + 4))
    amounts = np.sort(values[~np.isin(values, special) & ~np.isnan(values)])
    levels = encoder.levels({"x": amounts})[:, 0].astype(int)
    assert (np.diff(levels) >= 0).all() and set(levels) == set(range(feature.ranked))
    every = np.arange(len(feature.levels), dtype=np.uint8)[:, None]
    assert np.array_equal(encoder.levels(encoder.examples(every)), every)
    assert len(np.unique(feature.code, axis=0)) == len(every)
    assert feature.code.shape[1] == len(feature.bit_names)


def test_a_list_is_for_numbers_and_leaves_other_columns_alone():
    table = pd.DataFrame(
        {
            "word": ["a", "-1"] * 6,
            "flag": [0, 1] * 6,
            "coded": [-1, 1] * 6,
            "codes": [-1, -999.9] * 6,
            "constant": 3,
            "single": np.float32([-999.9, 1, 2] * 4),
        }
    )
    levels = {feature.name: feature.levels for feature in encoder_of(table, (-999.9, -1.0))}
    assert levels["word"] == ("-1", "a")
    assert levels["flag"] == ("0", "1")
    assert levels["coded"] == ("(present)", "-999.9 (special)", "-1 (special)")
    assert levels["codes"] == ("-999.9", "-1")
    assert "constant" not in levels
    assert encoder_of(table[["single"]], (-999.9,)).counts == ((4, 4, 4),)


def test_a_network_keeps_them_in_its_file_and_names_them_in_its_rules(tmp_path):
    months = np.tile([-9, -8, 0, 1, 2, 3, 4, 5], 20)
    table = pd.DataFrame({"months": months, "y": (months == -8) | (months >= 4)})
    sc.train(table, "y", wide=True, special_values={"months": [-8, -9]}).save(tmp_path / "model.json")
    network = sc.load_network(tmp_path / "model.json")
    assert network.predict({"months": [-9, -8, -8.5, 0, 5]}).tolist() == [0, 1, 0, 0, 1]
    assert sc.rules(network)["rule"].iloc[0] in ("(months >= 4 or months = -8)", "(months < 4 or months = -9)")


@pytest.mark.parametrize("special", [[1, 1], [2], ["-9"], [1e999]])
def test_a_damaged_list_in_a_file_is_refused(special):
    document = {"kind": "number", "name": "x", "missing": False, "usual": 0, "cuts": [3], "typical": [2, 4]}
    with pytest.raises(sc.InputError, match="feature 0"):
        Encoder.from_dict({"features": [document | {"special": special}], "named": True})


@pytest.mark.parametrize(
    ("special_values", "message"),
    [
        (-9, "must be a list of numbers"),
        (["none"], "must be a finite number"),
        ([np.nan], "must be a finite number"),
        (range(40), "up to 32"),
        ({"word": [1]}, "column 'word' is read as a category"),
        ({"nothing": [1]}, "missing column with special values"),
    ],
)
def test_bad_special_values_are_refused(special_values, message):
    table = pd.DataFrame({"x": [1, 2, 3] * 4, "word": ["a", "b"] * 6, "y": [0, 1] * 6})
    with pytest.raises(sc.InputError, match=message):
        sc.train(table, "y", wide=True, special_values=special_values)


@pytest.mark.parametrize(
    ("cells", "special_values", "told"),
    [
        ([-9, -7, *range(18)], None, "-9, -7 in 'x'"),
        ([-9, -7, *range(18)], [-9, -7], None),
        ([-1] * 8 + list(range(12)), None, "-1 in 'x'"),
        ([999, *range(19)], None, "999 in 'x'"),
        (range(-3, 17), None, None),
        (range(80, 100), None, None),
        (range(-10, 30, 2), None, None),
    ],
)
def test_a_note_points_out_likely_codes(cells, special_values, told):
    table = pd.DataFrame({"x": list(cells) * 10, "y": [0] * 100 + [1] * 100})
    with warnings.catch_warnings(record=True, action="always") as notes:
        sc.train(table, "y", wide=True, special_values=special_values, held_out=0)
    found = [str(note.message) for note in notes if "special_values=" in str(note.message)]
    assert [told in text for text in found] == ([True] if told else [])
