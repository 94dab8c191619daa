from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shapcircuits.features.cells import category_key, distinct_texts, is_id_name, read_numbers
from shapcircuits.features.dates import date_text, read_dates, seconds


@pytest.mark.parametrize(
    "spellings",
    [
        ["1", "1.0", " 01", "1e0", "+1"],
        ["0", "-0.0"],
        [" Private", "private", "PRIVATE ", "Private."],
        ["é", "e\u0301"],
    ],
)
def test_spellings_of_one_category_share_a_key(spellings):
    assert len({category_key(text) for text in spellings}) == 1


def test_long_codes_and_the_word_none_stay_apart():
    texts = ["9007199254740992", "9007199254740993", "1" * 40, "1" * 39 + "2", "None", "-", "NA"]
    assert len({category_key(text) for text in texts}) == len(texts)


def test_objects_that_compare_equal_or_cannot_be_hashed_keep_their_text():
    codes, texts = distinct_texts(pd.Series([True, 1, [2], None, b"x"], dtype=object))
    assert [texts[code] for code in codes] == ["True", "1", "[2]", "", "x"]


@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "string[python]", "category"])
def test_numbers_are_read_alike_from_any_text_column(dtype):
    cells = pd.Series(["1.5", " 2 ", "\u22123", "+4", "?", None, "-inf", "1_0", "1,5", "0x1f"], dtype=dtype)
    values, stray = read_numbers(cells)
    np.testing.assert_array_equal(values[:7], [1.5, 2, -3, 4, np.nan, np.nan, -np.inf])
    assert stray.tolist() == [False] * 7 + [True] * 3


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_a_float_reads_back_from_its_text(values):
    assert read_numbers(pd.Series(list(map(repr, values)), dtype="string[pyarrow]"))[0].tolist() == values


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_a_short_float_is_the_decimal_it_prints_as(dtype):
    assert read_numbers(pd.Series([2.3], dtype=dtype))[0].tolist() == [2.3]


def test_decimals_are_numbers():
    assert read_numbers(pd.Series([Decimal("2.50")]))[0].tolist() == [2.5]


@pytest.mark.parametrize(
    "text",
    ["2024-01-31", "2024/1/31", "31/01/2024", "1/31/2024", "31.1.2024", "31 Jan 2024", "January 31, 2024",
     "31-JAN-2024",
     "2024-01-31T05:30:00+05:30", "2024-01-30 19:00 -0500", "1/31/2024 12:00 AM", "2024-01-31T00:00:00.000Z"],
)  # fmt: skip
def test_spellings_of_one_moment(text):
    assert seconds(text) == datetime(2024, 1, 31, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("text", ["01/02/2024", "31/01/24", "2024-02-30", "45322", "31 Foo 2024", "2024-01-31 25:00"])
def test_ambiguous_and_impossible_dates_are_refused(text):
    assert seconds(text) is None


@given(st.datetimes(datetime(1700, 1, 1), datetime(2200, 1, 1)), st.integers(-720, 720))
def test_typed_and_text_dates_agree_with_the_standard_library(moment, minutes):
    aware = moment.replace(tzinfo=UTC).astimezone(timezone(timedelta(minutes=minutes)))
    for cell in (moment, aware, moment.isoformat(), aware.isoformat(), date_text(aware.timestamp())):
        for dtype in (None, object):
            values, stray = read_dates(pd.Series([cell, None], dtype=dtype))
            assert values[0] == pytest.approx(aware.timestamp(), abs=2e-6, rel=0)
            assert np.isnan(values[1]) and not stray.any()


def test_names_of_identifiers():
    assert all(map(is_id_name, ["id", "ID ", "customer_id", "PassengerId", "Loan ID", "uuid"]))
    assert not any(map(is_id_name, ["paid", "acid", "PAID", "width", "idea"]))
