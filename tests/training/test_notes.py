"""The notes of training: each is given where it applies, and not on an ordinary table."""

import warnings

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from shapcircuits.training.notes import note_columns
from shapcircuits.training.settings import Settings
from shapcircuits.training.split import split_table
from shapcircuits.training.targets import LabelledTable, read_target

RANDOM = np.random.default_rng(0)
COUNT = 600
PLAIN = pd.DataFrame({"age": RANDOM.integers(18, 80, COUNT), "pay": RANDOM.integers(20, 60, COUNT) * 1000})
AMOUNT = PLAIN["age"] + RANDOM.normal(0, 10, COUNT)
CLASS = AMOUNT > 50


def notes_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return "\n".join(str(one.message) for one in caught)


def column_notes(columns, target, **options):
    """The notes that come before any training."""
    settings = Settings(seed=0, held_out=0, **options)
    task = "regression" if target.dtype.kind == "f" else None
    read = read_target(pd.Series(target), task, settings)

    def prepare():
        split = split_table(LabelledTable(columns, read, np.ones(len(columns))), settings, RANDOM)
        note_columns(split, settings)

    return notes_of(prepare)


def test_an_ordinary_table_gets_no_note():
    assert column_notes(PLAIN, CLASS) == column_notes(PLAIN, AMOUNT, wide=True) == ""
    by_class = np.argsort(CLASS.to_numpy())
    assert column_notes(PLAIN.assign(flag=np.arange(COUNT) % 2).iloc[by_class], CLASS.iloc[by_class]) == ""


def test_pooled_rows_are_counted_and_can_be_kept():
    shops = pd.DataFrame({"shop": [f"s{row % 200}" for row in range(8000)]})
    target = np.arange(8000) % 2
    said = column_notes(shops, target)
    assert "168 of the 200 in 'shop', with 6,720 of 8,000 training rows (84%)" in said and "--max-categories" in said
    assert column_notes(shops, target, max_categories=200) == ""
    more = shops.assign(till=[f"t{row % 250}" for row in range(8000)])
    assert "left out 'till': it has only rare values. To keep" in column_notes(more, target)


@pytest.mark.parametrize(
    ("leak", "target"),
    [
        (np.where(CLASS, "gone", "stays"), CLASS),
        (np.where(CLASS, RANDOM.random(COUNT), np.nan), CLASS),
        (AMOUNT, (AMOUNT // 10).astype(int)),
        (np.exp(AMOUNT / 10), AMOUNT),
    ],
)
def test_a_column_that_gives_the_target_away(leak, target):
    said = column_notes(PLAIN.assign(later=leak), target, wide=target.dtype.kind == "f")
    assert "without error from 'later' alone" in said and "--drop" in said


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("PostalCode", RANDOM.integers(1000, 9999, COUNT)),
        ("store_id", RANDOM.integers(20, size=COUNT)),
        ("kind", RANDOM.choice(["020", "060", "120"], COUNT)),
        ("area", RANDOM.choice([10115, 20095, 80331, 50667], COUNT)),
    ],
)
def test_codes_that_are_read_as_amounts(name, cells):
    table = PLAIN.assign(**{name: cells})
    assert f"the numbers in '{name}'." in column_notes(table, CLASS)
    assert "codes" not in column_notes(table, CLASS, categorical=[name])


def test_a_network_that_is_no_better_than_one_answer(monkeypatch):
    monkeypatch.setattr("shapcircuits.training.wide.bagging._MOST_ROUNDS", 32)

    def notes(target):
        return notes_of(lambda: sc.train(PLAIN.assign(y=target), "y", wide=True))

    noise = np.random.default_rng(1).random(COUNT)
    assert "does not beat the majority class" in notes(noise < 0.3)
    assert "does not beat the mean" in notes(noise)
    assert notes(CLASS) == ""


def test_an_estimator_takes_categorical_columns_by_position(monkeypatch):
    monkeypatch.setattr("shapcircuits.training.wide.bagging._MOST_ROUNDS", 32)
    fitted = sc.BinarizedRegressor(categorical=[1]).fit(PLAIN.to_numpy(), AMOUNT)
    assert [feature.kind for feature in fitted.network_.encoder] == ["number", "category"]
