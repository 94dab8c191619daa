"""Where to cut a column of numbers into bins."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

BINNINGS = ("learned", "quantile", "mean")
SMALLEST_BIN = 0.005
"""The least share of the rows that a learned bin holds."""

_FALLBACK_BINS = 4  # Quartiles, for a column that says nothing about the class by itself.
_FLOAT_DIGITS = 17  # Enough to write any float exactly.


def choose_cuts(
    values: np.ndarray, classes: np.ndarray, binning: str, bins: int, periods: Sequence[int] = ()
) -> tuple[float, ...]:
    """Increasing cuts that leave some of the finite `values` in every bin.

    For dates, `periods` are a day, an hour and so on, in seconds. A cut is a multiple of the first that allows it.
    """
    distinct, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) == 1:
        return ()
    if binning == "mean":
        mean = math.fsum(values / len(values))  # Dividing first keeps the sum from overflowing.
        if periods:
            mean = round(mean)
        fills_both_bins = distinct[0] < mean <= distinct[-1]
        return (float(mean if fills_both_bins else distinct[1]),)
    if len(distinct) <= bins:
        starts = list(range(1, len(distinct)))
    elif binning == "quantile":
        starts = _quantile_starts(counts, bins)
    else:
        starts = _learned_starts(ranks, classes, bins)
        if not starts:
            starts = _quantile_starts(counts, min(bins, _FALLBACK_BINS))
    return tuple(_roundest(float(distinct[start - 1]), float(distinct[start]), periods) for start in starts)


def _quantile_starts(counts: np.ndarray, bins: int) -> list[int]:
    """The ranks at which bins start: the boundaries between distinct values that lie nearest to the quantiles."""
    # Boundary i lies between the ranks i and i + 1.
    share_below = np.cumsum(counts)[:-1] / counts.sum()
    quantiles = np.arange(1, bins) / bins
    after = np.searchsorted(share_below, quantiles).clip(max=len(share_below) - 1)
    before = (after - 1).clip(min=0)
    is_before_nearer = np.abs(share_below[before] - quantiles) <= np.abs(share_below[after] - quantiles)
    boundaries = np.unique(np.where(is_before_nearer, before, after))
    return (boundaries + 1).tolist()


def _learned_starts(ranks: np.ndarray, classes: np.ndarray, bins: int) -> list[int]:
    """The splits of a decision tree on this column alone. A split must save more bits than it takes to describe."""
    from sklearn.tree import DecisionTreeClassifier

    has_class = classes >= 0
    ranks = ranks[has_class]
    classes = classes[has_class]
    n_rows = len(ranks)
    if n_rows < 2:
        return []
    # The tree gets each pair of a rank and a class once, weighted by its number of rows.
    n_classes = int(classes.max()) + 1
    pairs, weights = np.unique(ranks * n_classes + classes, return_counts=True)
    pair_ranks, pair_classes = np.divmod(pairs, n_classes)
    bits_of_a_split = math.log2(n_rows) / 2
    learner = DecisionTreeClassifier(
        criterion="entropy",
        max_leaf_nodes=bins,
        min_weight_fraction_leaf=SMALLEST_BIN,
        min_impurity_decrease=bits_of_a_split / n_rows,
        random_state=0,
    )
    tree = learner.fit(pair_ranks[:, None], pair_classes, sample_weight=weights).tree_
    is_split = tree.feature >= 0
    return sorted({int(threshold) + 1 for threshold in tree.threshold[is_split]})


def _roundest(low: float, high: float, periods: Sequence[int]) -> float:
    """A cut above `low` and not above `high` that has few digits and lies near the middle.

    Only a whole number may equal `high`: 2.3 falls just short of itself once it has been a float32.
    """
    middle = low / 2 + high / 2  # Halving first keeps the sum from overflowing.
    for cut in _roundings(middle, high, periods):
        if low < cut < high or (cut == high and high.is_integer()):
            return cut
    return high


def _roundings(middle: float, high: float, periods: Sequence[int]) -> Iterator[float]:
    """Candidates for a cut, the roundest first."""
    if periods:
        for period in periods:
            yield float(round(middle / period) * period)
            yield float(math.ceil(middle / period) * period)
        return
    yield 0.0
    for digits in range(1, _FLOAT_DIGITS + 1):
        yield float(f"{middle:.{digits}g}")
        yield float(f"{high:.{digits}g}")
