"""What a training table's columns are: each one's kind, its cuts or its categories, and the target's classes."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from shapcircuits.aliases import pd
from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features import dates
from shapcircuits.features.cells import category_key, distinct_texts, is_id_name, number, number_text, read_numbers
from shapcircuits.features.columns import MISSING_LEVEL, OTHER_LEVEL, Boolean, Category, Column, Date, Number, Unused
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import MAX_LEVELS, Feature
from shapcircuits.features.frames import EXACT_INTEGERS
from shapcircuits.features.matching import MAX_CLASSES, fold, has_names, repeated_names

DEFAULT_BINS = 8
MAX_BINS = MAX_LEVELS - 1  # One level is kept for missing cells.
FEW_VALUES = 10
"""Up to this many distinct values are taken for categories or classes, however they look."""

_DATE_SHARE = 0.8  # A column is of dates, or of numbers, if more than this share of its cells are.
_NUMBER_SHARE = 0.9
_LONGEST_DATE = 60
_FEWEST_ROW_NUMBERS = 30
_FEWEST_ROWS_OF_CATEGORY = 2
_SPACES_IN_FREE_TEXT = 2  # Texts with more than this on average are sentences, and not codes.
_ROWS_PER_CLASS = 5  # A target of many values has this many rows for each on average, if they are classes.
_DAY_TO_SECOND = (86_400, 3_600, 60, 1)
# A number with a currency sign, a percent sign, brackets or thousands marks.
_DRESSED_NUMBER = re.compile(r"[-+($€£¥ ]*\d+(?:[.,]\d{3})*(?:[.,]\d+)?[-%$€£¥) ]*")

BINNINGS = ("learned", "quantile", "mean")
SMALLEST_BIN = 0.005
"""The least share of the rows that a learned bin holds."""

_FALLBACK_BINS = 4  # Quartiles, for a column that says nothing about the class by itself.
_FLOAT_DIGITS = 17  # Enough to write any float exactly.


SpecialValues = tuple[float, ...] | Mapping[str, tuple[float, ...]]
"""Numbers that are codes and no amounts: the same for all numeric columns, or those of each named column."""


class CategoryLimit(NamedTuple):
    """A category joins "(other)" if it is outside the `most` commonest, or in less than `rare_share` of the rows."""

    most: int
    rare_share: float


FEW_CATEGORIES = CategoryLimit(most=32, rare_share=0.005)
MANY_CATEGORIES = CategoryLimit(most=MAX_BINS - 1, rare_share=0)
HOW_TO_KEEP_MORE = (
    f"To keep up to {MANY_CATEGORIES.most} categories, set max_categories (--max-categories) or train wide"
)


class _Fitting(NamedTuple):
    """How every column is fitted: the arguments of `fit_encoder`."""

    classes: np.ndarray
    binning: str
    bins: int
    pooling: CategoryLimit
    keep_all: bool
    categorical: Collection[str]
    special_values: SpecialValues


class _Spelt(NamedTuple):
    """A category's commonest spelling, and its number of rows in any spelling."""

    spelling: str
    rows: int


class _LeftOut(Exception):
    """A column gives no feature. The message completes "it ..."."""


def fit_encoder(
    table: pd.DataFrame,
    classes: np.ndarray,
    *,
    binning: str = "learned",
    bins: int = DEFAULT_BINS,
    pooling: CategoryLimit = FEW_CATEGORIES,
    keep_all: bool = False,
    categorical: Collection[str] = (),
    special_values: SpecialValues = (),
) -> Encoder:
    """One feature for each usable column of `table`. `classes` holds each row's class, and guides learned cuts.

    Columns of a table without names are called x0, x1, ... by their place in it, and the encoder then takes just
    the columns that it kept. With `keep_all`, a column of no use becomes an `Unused` feature, and numbers are taken
    for an identifier only if their name says so. The `categorical` columns are categories, whatever they hold.
    """
    if binning not in BINNINGS:
        raise InputError(f"binning must be one of {quoted(BINNINGS)}, not {quoted([binning])}")
    if not isinstance(bins, Integral) or not 2 <= bins <= MAX_BINS:
        raise InputError(f"bins must be a whole number from 2 to {MAX_BINS}, not {bins!r}")
    if len(classes) != len(table):
        raise InputError(f"there are {len(table)} rows but {len(classes)} targets")
    names = feature_names(table)
    repeated = repeated_names(names)
    if repeated:
        raise InputError(f"duplicate column: {quoted(repeated)} appears more than once, with different cells")
    plan = _Fitting(np.asarray(classes), binning, int(bins), pooling, keep_all, categorical, special_values)
    features: list[Feature] = []
    counts = []
    left_out = defaultdict(list)
    for name, (_, cells) in zip(names, table.items(), strict=True):
        try:
            feature: Feature = _fit_column(name, cells, plan)
        except _LeftOut as reason:
            left_out[str(reason)].append(name)
            if not keep_all:
                continue
            feature = Unused(name)
        features.append(feature)
        rows_by_level = np.bincount(feature.read(cells), minlength=len(feature.levels))
        counts.append(tuple(rows_by_level.tolist()))
    for why, columns in left_out.items():
        subject = "it" if len(columns) == 1 else "each"
        note(f"left out {quoted(columns, most=20)}: {subject} {why}")
    if not features:
        raise InputError("no column is left to learn from")
    return Encoder(tuple(features), has_names(table), counts=tuple(counts))


def feature_names(table: pd.DataFrame) -> list[str]:
    """What a network will call these columns."""
    prefix = "" if has_names(table) else "x"
    return [f"{prefix}{label}" for label in table.columns]


def _fit_column(name: str, cells: pd.Series, plan: _Fitting) -> Column:
    kind = Category if name in plan.categorical else _kind(name, cells, plan.pooling)
    special = _special_values(name, kind, cells, plan.special_values)
    if special:
        values = Number.values(cells)
        # Codes with no amount among them have no order to be outside of.
        has_amounts = (np.isfinite(values) & ~np.isin(values, special)).any()
        kind = Number if has_amounts else Category
    if kind is Boolean:
        feature: Column = _fit_boolean(name, cells)
    elif issubclass(kind, Number):
        values = kind.values(cells)
        _note_merged_integers(name, cells, values)
        feature = _fit_bins(kind, name, values, special, plan)
    else:
        feature = _fit_category(name, cells, plan.pooling)
    if len(feature.levels) < 2:
        raise _LeftOut("is constant")
    return feature


def _special_values(name: str, kind: type[Column], cells: pd.Series, given: SpecialValues) -> tuple[float, ...]:
    """The column's own. Those for all numeric columns are also for one that only looks Boolean because of them."""
    if isinstance(given, Mapping):
        special = given.get(name, ())
        if special and kind not in (Number, Boolean):
            raise InputError(f"special_values is for numbers, and column {name!r} is read as a {kind.kind}")
        return special
    if kind is Boolean:
        values, _ = read_numbers(cells)
        return given if np.isin(values, given).any() else ()
    return given if kind is Number else ()


def _note_merged_integers(name: str, cells: pd.Series, values: np.ndarray) -> None:
    """Numbers are binned as floats, which is harmless for amounts, but not for long codes."""
    is_long = np.isfinite(values) & (np.abs(values) >= EXACT_INTEGERS)
    if not is_long.any() or is_id_name(name):
        return
    if len(_tallies(cells[is_long])) > len(np.unique(values[is_long])):
        note(
            f"column {name!r} is read as numbers, and some are too long to be told apart. If they are codes, name "
            "it in categorical (--categorical)"
        )


def _kind(name: str, cells: pd.Series, pooling: CategoryLimit) -> type[Column]:
    """A column that is mostly numbers or dates is of that kind, so that reading it reports the stray cells."""
    truths, stray = read_numbers(cells, truths=True)
    if not stray.any():
        distinct = np.unique(truths[~np.isnan(truths)])
        if not len(distinct):
            raise _LeftOut("is empty")
        if len(distinct) == 2 and distinct.tolist() in ([0, 1], [-1, 1]) and _is_one_pair(cells):
            return Boolean
    values, stray = read_numbers(cells)
    numbers = values[~np.isnan(values)]
    n_distinct = len(np.unique(numbers))
    if not stray.any():
        are_codes = isinstance(cells.dtype, pd.CategoricalDtype) and n_distinct <= pooling.most
        return Category if are_codes else Number
    if cells.dtype.kind == "M":
        return Date
    return _kind_with_text(name, cells[stray], n_numbers=len(numbers), n_distinct=n_distinct)


def _kind_with_text(name: str, text_cells: pd.Series, *, n_numbers: int, n_distinct: int) -> type[Column]:
    """The kind of a column that has these cells beside `n_numbers` numbers, of `n_distinct` values."""
    codes, texts = distinct_texts(text_cells)
    rows_by_text = np.bincount(codes, minlength=len(texts))
    n_present = n_numbers + rows_by_text.sum()
    is_date = [_is_like_date(text) for text in texts]
    if rows_by_text[is_date].sum() > _DATE_SHARE * n_present:
        return Date
    is_dressed = [bool(_DRESSED_NUMBER.fullmatch(text)) for text in texts]
    n_numeric = n_numbers + rows_by_text[is_dressed].sum()
    is_mostly_numeric = n_numeric > _NUMBER_SHARE * n_present - 1  # Even a short column may have one stray cell.
    has_many_values = n_distinct + sum(is_dressed) > FEW_VALUES
    if is_mostly_numeric and has_many_values and not is_id_name(name):
        return Number
    if n_numeric > n_present / 2:
        examples = quoted(filter(None, texts), most=3)
        note(f"column {name!r} is not read as numbers, because it holds {examples}")
    return Category


def _is_one_pair(cells: pd.Series) -> bool:
    """False where single letters are not just y/n or t/f: n, f and t are then three categories."""
    letters = _tallies(cells).keys() & set("yntf")
    return letters <= set("yn") or letters <= set("tf")


def _is_like_date(text: str) -> bool:
    """Whether the text is meant as a date, even an ambiguous one. 1.2.24 and 1-2-24 may well be codes."""
    if not text.lstrip()[:1].isalnum() or len(text) > _LONGEST_DATE:
        return False
    date = dates.YEAR_LAST.fullmatch(text.strip())
    if date:
        return len(date["year"]) == 4 or date["mark"] == "/"
    return dates.seconds(text) is not None


def _fit_boolean(name: str, cells: pd.Series) -> Boolean:
    values, _ = read_numbers(cells, truths=True)
    is_true = values > 0
    is_false = values <= 0
    return Boolean(
        name=name,
        missing=bool(np.isnan(values).any()),
        usual=int(is_true.sum() > is_false.sum()),
        words=(_first_word(cells, is_false), _first_word(cells, is_true)),
    )


def _first_word(cells: pd.Series, chosen: np.ndarray) -> str:
    """The text of the first chosen cell, with a number in its shortest form."""
    position = int(chosen.argmax())
    word = str(cells.iloc[position]).strip()
    value = number(word)
    return word if value is None else number_text(value)


def _fit_bins(kind: type[Number], name: str, values: np.ndarray, special: tuple[float, ...], plan: _Fitting) -> Number:
    is_missing = np.isnan(values)
    present = ~is_missing & ~np.isin(values, special)
    finite = values[present & np.isfinite(values)]
    if not len(finite):
        raise _LeftOut("has only infinite values" if present.any() else "is empty")
    if kind is Number and (not plan.keep_all or is_id_name(name)) and _is_numeric_id(name, finite):
        raise _LeftOut("looks like an identifier")
    # An infinite value counts as the nearest finite one.
    values = values[present].clip(finite.min(), finite.max()).clip(*kind.limits)
    periods = _DAY_TO_SECOND if kind is Date else ()
    bins = min(plan.bins, MAX_BINS - len(special))
    cuts = choose_cuts(values, plan.classes[present], plan.binning, bins, periods)
    if not cuts and present.all():
        raise _LeftOut("is constant")
    values.sort()
    values_by_bin = np.split(values, values.searchsorted(cuts))
    return kind(
        name=name,
        missing=bool(is_missing.any()),
        usual=int(np.searchsorted(cuts, _lower_median(values), side="right")),
        cuts=cuts,
        typical=tuple(map(_lower_median, values_by_bin)),
        special=special,
    )


def _lower_median(ordered: np.ndarray) -> float:
    return float(ordered[(len(ordered) - 1) // 2])


def _is_numeric_id(name: str, values: np.ndarray) -> bool:
    """Whole numbers, mostly distinct under a name such as id, or all distinct and packed like row numbers."""
    if (values != np.floor(values)).any():
        return False
    n_distinct = len(np.unique(values))
    if is_id_name(name):
        return n_distinct > max(2, len(values) / 2)
    if n_distinct < len(values) or n_distinct < _FEWEST_ROW_NUMBERS:
        return False
    return values.max() < values.min() + 2 * n_distinct


def _fit_category(name: str, cells: pd.Series, pooling: CategoryLimit) -> Category:
    counts = {tally.spelling: tally.rows for tally in _tallies(cells).values()}
    n_present = sum(counts.values())
    commonest_first = sorted(counts, key=lambda text: (-counts[text], _natural(text)))
    fewest_rows = max(_FEWEST_ROWS_OF_CATEGORY, pooling.rare_share * n_present)
    frequent = [text for text in commonest_first if counts[text] >= fewest_rows]
    kept = frequent[: pooling.most]
    _check_categories(counts, n_present, keeps_any=bool(kept))
    if len(kept) == len(counts) - 1 or len(counts) == 2:
        kept = commonest_first  # CategoryLimit would save no level, and lose a name.
    # A category that is spelt like one of the made-up levels is pooled, so that the levels stay distinct.
    kept = [text for text in kept if text not in (OTHER_LEVEL, MISSING_LEVEL)]
    kept.sort(key=_natural)
    commonest = commonest_first[0]
    return Category(
        name=name,
        missing=n_present < len(cells),
        usual=kept.index(commonest) if commonest in kept else 0,
        categories=tuple(kept),
        rare=tuple(text for text in commonest_first if text not in kept),
    )


def _check_categories(texts: Collection[str], n_present: int, *, keeps_any: bool) -> None:
    """Leave out a column whose distinct `texts` are too many or too rare to learn from."""
    if not texts:
        raise _LeftOut("is empty")
    are_all_rare = not keeps_any and len(texts) > 2
    if are_all_rare and len(texts) <= n_present / 2:
        raise _LeftOut(f"has only rare values. {HOW_TO_KEEP_MORE}")
    if are_all_rare or len(texts) > max(FEW_VALUES, n_present / 2):
        spaces = sum(text.count(" ") for text in texts)
        if spaces > _SPACES_IN_FREE_TEXT * len(texts):
            raise _LeftOut("looks like free text")
        raise _LeftOut("looks like an identifier: nearly all its values are rare")


def _tallies(cells: pd.Series) -> dict[str, _Spelt]:
    """The tally of each category, by its key. Missing cells are in none."""
    codes, texts = distinct_texts(cells)
    counts = np.bincount(codes, minlength=len(texts)).tolist()
    commonest_first = sorted(zip(counts, texts, strict=True), key=lambda pair: (-pair[0], pair[1]))
    tallies: dict[str, _Spelt] = {}
    for count, text in commonest_first:
        key = category_key(text)
        if not count or key is None:
            continue
        earlier = tallies.get(key)
        if earlier is None:
            tallies[key] = _Spelt(spelling=_tidied(text), rows=count)
        else:
            tallies[key] = earlier._replace(rows=earlier.rows + count)
    return tallies


def _tidied(text: str) -> str:
    """The text with single spaces, and without the .0 that a column of floats adds to a whole number."""
    spaced = " ".join(text.split())
    return re.sub(r"^(-?\d+)\.0$", r"\1", spaced)


def _natural(text: str) -> tuple[int, float, str]:
    """A sort key: numbers by value, then words by alphabet."""
    value = number(text)
    if value is None or np.isnan(value):
        return (1, 0.0, fold(text))
    return (0, value, text)  # Long codes can have one float.


def read_classes(target: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's class, or -1 where the target is missing, and the classes' names in their natural order."""
    tallies = _tallies(target)
    keys = sorted(tallies, key=_natural)
    names = tuple(tallies[key].spelling for key in keys)
    what = "the target" if target.name is None else f"the target {quoted([target.name])}"
    _check_classes(what, names, len(target))
    class_of: dict[str | None, int] = {key: position for position, key in enumerate(keys)}
    codes, texts = distinct_texts(target)
    classes = np.array([class_of.get(category_key(text), -1) for text in texts], np.intp)
    return classes[codes], names


def _check_classes(what: str, names: tuple[str, ...], n_rows: int) -> None:
    """Refuse a target that has too few values, or so many that they are no classes."""
    if len(names) < 2:
        found = f"only one class, {quoted(names)}" if names else "no values"
        raise InputError(f"{what} has {found}; a classifier needs at least two classes")
    values = [number(name) for name in names]
    is_numeric = None not in values
    if is_numeric and any(value % 1 > 0 for value in values if value):
        most_classes: float = FEW_VALUES
    else:
        most_classes = min(MAX_CLASSES, max(2 * FEW_VALUES, n_rows / _ROWS_PER_CLASS))
    if len(names) > most_classes:
        fault = "is continuous" if is_numeric else "does not look like classes"
        regression = ", or train wide for a regression (wide=True; --wide)" if is_numeric else ""
        raise InputError(
            f"{what} {fault}: it has {len(names):,} distinct values in {n_rows:,} rows, "
            f"such as {quoted(names, most=3)}. "
            f"Choose another column, or turn this one into a few classes first{regression}"
        )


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
