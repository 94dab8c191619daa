import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shapcircuits.training.narrow.examples import Examples
from shapcircuits.training.split import hold_out


def examples(counts, **options):
    labels = np.repeat(np.arange(len(counts)), counts)
    return Examples.weighted(np.zeros((len(labels), 1), np.uint8), labels, **options)


def shares(found):
    totals = np.bincount(found.labels, found.weights)
    return totals / totals[0]


def test_only_rare_classes_are_weighted_up():
    assert shares(examples([1000, 300, 20, 1])) == pytest.approx([1, 0.3, 0.25, 0.05])
    assert shares(examples([1000, 300, 1], balanced=True)) == pytest.approx([1, 1, 1])


def test_thinning_and_drawing_keep_the_weight_of_each_class():
    full = examples([50_000, 300])
    random = np.random.default_rng(0)
    thin = full.thinned(5000, random)
    assert len(thin.labels) < 5000
    assert shares(thin) == pytest.approx([1, 0.25], rel=0.05)
    assert full.labels[full.draw(20_000, random)].mean() == pytest.approx(0.2, abs=0.01)


@given(st.lists(st.integers(1, 50), min_size=2, max_size=5), st.floats(0, 0.99))
def test_each_class_is_held_out_in_proportion_and_keeps_a_row(counts, share):
    labels = examples(counts).labels
    held = np.bincount(labels, hold_out(labels, share, np.random.default_rng(0)))
    assert (held < counts).all()
    assert (np.abs(held - share * np.array(counts)) < 1).all()
