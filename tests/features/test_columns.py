import json

import numpy as np
import pandas as pd
import pytest

from shapcircuits.errors import InputError, ShapCircuitsWarning
from shapcircuits.features.columns import Boolean, Category, Date, Number
from shapcircuits.features.encoder import Encoder

pytestmark = pytest.mark.filterwarnings("error")

AGE = Number("age", True, 1, (25.0, 40.0), (20.0, 31.0, 52.5))
JOINED = Date("joined", True, 0, (1704067200.0,), (1700000000.0, 1706659200.0))
MEMBER = Boolean("member", True, 0, ("no", "yes"))
WORK = Category("work", True, 1, ("1", "Private", "State"), ("Never", "Unpaid"))
SEX = Category("sex", False, 1, ("F", "M"), ())
FEATURES = [AGE, JOINED, MEMBER, WORK, SEX]


def read(feature, cells, dtype=object):
    return feature.read(pd.Series(cells, dtype=dtype, name=feature.name)).tolist()


def test_numbers_are_thermometer_bits_and_missing_adds_a_bit_to_the_usual_bin():
    assert AGE.levels == ("< 25", "25 to < 40", ">= 40", "(missing)")
    assert AGE.bit_names == ("age >= 25", "age >= 40", "age = (missing)")
    assert AGE.code.tolist() == [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 1]]
    assert AGE.ranked == 3
    assert read(AGE, [24.999, 25, "25.0", " 39", 40, 1e300]) == [0, 1, 1, 1, 2, 2]


@pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.name)
def test_each_level_has_its_own_code_and_an_example_that_reads_back(feature):
    count = len(feature.levels)
    assert len(np.unique(feature.code, axis=0)) == count
    assert feature.code.shape == (count, len(feature.bit_names))
    encoder = Encoder((feature,))
    levels = np.arange(count, dtype=np.uint8)[:, None]
    assert encoder.levels(encoder.examples(levels)).tolist() == levels.tolist()


@pytest.mark.parametrize("feature", FEATURES[:4], ids=lambda feature: feature.name)
def test_every_spelling_of_missing_is_the_last_level(feature):
    last = len(feature.levels) - 1
    assert set(read(feature, [np.nan, None, pd.NA, pd.NaT, "", " ?", "NA", "n/a"])) == {last}
    assert read(feature, [np.nan], float) == [last]


def test_typed_cells_and_text_give_the_same_level():
    assert read(WORK, [1, 1.0, "1", " private", "PRIVATE", "never"]) == [0, 0, 0, 1, 1, 3]
    assert read(WORK, [1, None], "Int64") == read(WORK, [1.0, None], "category") == [0, 4]
    assert read(MEMBER, [True, "true", "Yes", 1, "1.0", False, "N", 0]) == [1] * 5 + [0] * 3
    assert read(MEMBER, [True, None], "boolean") == [1, 2]
    berlin = pd.DatetimeIndex(["2024-01-01 00:30", "2024-01-01 01:00"], tz="Europe/Berlin")
    assert read(JOINED, berlin, None) == read(JOINED, berlin.astype(str)) == [0, 1]


def test_an_unseen_category_is_announced():
    with pytest.warns(ShapCircuitsWarning, match="'work' never held 'Army'.*pooled"):
        assert read(WORK, ["Army", "State"]) == [3, 2]
    with pytest.warns(ShapCircuitsWarning, match="'sex' never held 'X'.*'M', the commonest"):
        assert read(SEX, ["X", "F"]) == [1, 0]
    with pytest.warns(ShapCircuitsWarning, match="never '2'"):
        assert read(MEMBER, [2]) == [1]


def test_a_missing_cell_that_training_never_saw_is_announced():
    with pytest.warns(ShapCircuitsWarning, match="'age' had no missing cell.*'25 to < 40'"):
        assert read(Number("age", False, 1, AGE.cuts, AGE.typical), [None, 50]) == [1, 2]


@pytest.mark.parametrize(
    ("feature", "cell", "message"),
    [(AGE, "about 30", "number"), (AGE, "1,5", "--decimal"), (AGE, True, "number"), (MEMBER, "maybe", "neither"),
     (JOINED, "01/02/2024", "--day-first"), (JOINED, "31/01/24", "two digits"), (JOINED, 45322, "not a date")],
)  # fmt: skip
def test_an_unreadable_cell_is_named(feature, cell, message):
    with pytest.raises(InputError, match=f"row 1, column '{feature.name}': '{cell}'.*{message}"):
        read(feature, [None, cell])


def test_another_row_does_not_settle_an_ambiguous_date():
    with pytest.raises(InputError, match="01/02/2024"):
        read(JOINED, ["31/01/2024", "01/02/2024"])


def test_features_survive_json():
    encoder = Encoder(tuple(FEATURES))
    assert Encoder.from_dict(json.loads(json.dumps(encoder.to_dict()))) == encoder


@pytest.mark.parametrize(
    ("feature", "change"),
    [(AGE, {"cuts": [40, 25]}), (AGE, {"cuts": [25, float("nan")]}), (AGE, {"cuts": [25, 10**400]}),
     (AGE, {"typical": [1]}), (AGE, {"usual": 3}), (JOINED, {"typical": [0, 1e300]}), (MEMBER, {"words": ["no"]}),
     (MEMBER, {"words": ["yes", "no"]}), (WORK, {"rare": ["private"]}), (WORK, {"categories": ["a", "?"]}),
     (SEX, {"categories": []})],
)  # fmt: skip
def test_a_malformed_feature_is_refused(feature, change):
    document = json.loads(json.dumps({"features": [feature.to_dict() | change], "named": True}))
    with pytest.raises(InputError, match="feature 0"):
        Encoder.from_dict(document)
