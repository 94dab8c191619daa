import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shapcircuits.errors import InputError, ShapCircuitsWarning
from shapcircuits.features.fitting import fit_encoder, read_classes


def fit(cells, classes=None, **options):
    table = pd.DataFrame({"x": cells})
    return fit_encoder(table, np.arange(len(table)) % 2 if classes is None else classes, **options).features[0]


def test_learned_cuts_are_where_the_class_changes():
    ages = np.random.default_rng(0).integers(17, 90, 2000)
    assert fit(ages, ((ages >= 25) & (ages < 63)).astype(int)).cuts == (25, 63)


def test_quantile_bins_hold_equal_shares():
    values = np.random.default_rng(0).lognormal(size=1000)
    cuts = fit(values, binning="quantile", bins=5).cuts
    assert np.histogram(values, [0, *cuts, np.inf])[0].tolist() == [200] * 5


def test_the_mean_is_one_cut():
    assert fit([1.0, 2.0, 3.0, 11.0], binning="mean").cuts == (4.25,)


@given(
    st.lists(st.floats() | st.integers(-5, 5).map(float), min_size=1, max_size=29).map(lambda v: [*v, 0.5, 7.0]),
    st.sampled_from(["learned", "quantile", "mean"]),
)
def test_every_bin_holds_training_rows_and_its_example(values, binning):
    table = pd.DataFrame({"x": values})
    encoder = fit_encoder(table, np.arange(len(values)) % 2, binning=binning, bins=4)
    feature = encoder.features[0]
    levels = np.arange(encoder.sizes[0])[:, None]
    expected = [feature.ranked if np.isnan(value) else sum(value >= cut for cut in feature.cuts) for value in values]
    assert encoder.levels(table)[:, 0].tolist() == encoder.levels(table.map(repr))[:, 0].tolist() == expected
    assert list(encoder.counts[0]) == np.bincount(expected).tolist() and min(encoder.counts[0]) > 0
    assert (encoder.levels(encoder.examples(levels)) == levels).all()


def test_a_value_keeps_its_bin_after_a_float32_is_widened():
    values = np.arange(1, 9, dtype=np.float32) / np.float32(10)
    assert fit(values).read(pd.Series(values.astype(float))).tolist() == list(range(8))


def test_typed_and_text_tables_give_the_same_encoder():
    random = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "count": pd.array(random.choice([1, 2, 5, None], 200), "Int64"),
            "flag": random.random(200) < 0.3,
            "day": pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(random.integers(0, 99, 200), "D"),
            "colour": pd.Categorical(random.choice(["red", "green", "blue"], 200)),
        }
    )
    classes = random.integers(0, 2, 200)
    encoder = fit_encoder(table, classes)
    assert [feature.kind for feature in encoder] == ["number", "boolean", "date", "category"]
    assert fit_encoder(table.astype(str), classes) == encoder


def test_rare_categories_are_pooled_and_spellings_merged():
    feature = fit(["Private"] * 300 + [" private"] * 100 + ["State"] * 200 + ["Army", "Navy", "?"])
    assert feature.levels == ("Private", "State", "(other)", "(missing)")
    assert feature.rare == ("Army", "Navy")


def test_letters_are_booleans_only_as_a_pair():
    assert fit(["y", "n", "?", "y"]).kind == "boolean"
    assert fit(["t", "f", "n"] * 4).levels == ("f", "n", "t")


@pytest.mark.parametrize(
    ("name", "cells", "why"),
    [
        ("row", range(100), "identifier"),
        ("customer_id", [7 * index**2 for index in range(100)], "identifier"),
        ("code", [f"C{index}" for index in range(100)], "identifier"),
        ("remark", [f"called back on day {index}" for index in range(100)], "free text"),
        ("unit", ["kg"] * 100, "constant"),
        ("one", [1.0] * 100, "constant"),
        ("blank", [None, "?"] * 50, "empty"),
    ],
)
def test_useless_columns_are_left_out_with_a_note(name, cells, why):
    with pytest.warns(ShapCircuitsWarning, match=f"left out '{name}'.*{why}"):
        encoder = fit_encoder(pd.DataFrame({name: cells, "x": [0, 1] * 50}), np.arange(100) % 2)
    assert encoder.names == ["x"]


def test_stray_text_among_numbers_or_dates_is_never_silent():
    with pytest.raises(InputError, match="row 50, column 'x': 'unknown'"):
        fit([*range(50), "unknown"])
    with pytest.raises(InputError, match="row 20, column 'x': 'soon'"):
        fit([f"2024-01-{day:02}" for day in range(1, 21)] + ["soon"])
    with pytest.raises(InputError, match="--decimal"):
        fit([f"{index},5" for index in range(50)])
    with pytest.warns(ShapCircuitsWarning, match="not read as numbers.*'5more'"):
        assert fit(["2", "3", "4", "5more"] * 10).levels == ("2", "3", "4", "5more")


@pytest.mark.parametrize("options", [{"binning": "best"}, {"bins": 1}, {"bins": 2.5}, {"bins": 255}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match="must be"):
        fit([1, 2, 3], **options)


@pytest.mark.parametrize(
    ("cells", "classes", "names"),
    [
        ([1.0, 0.0, np.nan], [1, 0, -1], ("0", "1")),
        ([True, False], [1, 0], ("False", "True")),
        (["yes", " Yes", "no", "?", "yes"], [1, 1, 0, -1, 1], ("no", "yes")),
        (["10", "9", "-1"], [2, 1, 0], ("-1", "9", "10")),
        (["soft", "none", "hard"], [2, 1, 0], ("hard", "none", "soft")),
    ],
)
def test_classes_keep_their_natural_order(cells, classes, names):
    found = read_classes(pd.Series(cells))
    assert (found[0].tolist(), found[1]) == (classes, names)


@pytest.mark.parametrize(
    ("cells", "message"), [(["a", "A "], "only one class"), ([None], "no values"), (np.arange(12) / 7, "continuous")]
)
def test_a_target_without_classes_is_refused(cells, message):
    with pytest.raises(InputError, match=f"'price'.*{message}"):
        read_classes(pd.Series(cells, name="price"))


def test_adult_counts_match_pandas(shared):
    table = pd.read_csv(shared / "uci/adult/adult.data", header=None)
    classes, names = read_classes(table.pop(14))
    encoder = fit_encoder(table, classes)
    assert (names, int(classes.sum()), len(encoder)) == (("<=50K", ">50K"), 7841, 14)
    expected = table[3].str.strip().value_counts().to_dict()
    assert dict(zip(encoder.features[3].levels, encoder.counts[3], strict=True)) == expected
