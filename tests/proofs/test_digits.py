"""The fast paths for long vectors, against Fractions."""

import json
import random
from fractions import Fraction

import pytest
from gmpy2 import mpq

from shapcircuits.proofs import linear
from shapcircuits.proofs.digits import WeightedRows
from shapcircuits.proofs.linear import Bound, Box, SparseVector, Tableau
from shapcircuits.proofs.syntax import parse
from shapcircuits.runtime.budget import Meter
from tests.proofs.examples import paper_example

ONE = 10**10
TIGHTEST = {"U": min, "L": max}


@pytest.fixture
def always_digits(monkeypatch):
    monkeypatch.setattr(linear, "_COST_A_BATCH", -1)
    monkeypatch.setattr(linear, "_COST_AN_EXPLANATION", 0)
    monkeypatch.setattr(linear, "_BATCH_CELLS", 160)


def signed(rng, bits):
    """Often the largest of its length, where an overflow would show first."""
    return rng.choice([-1, 1]) * rng.choice([2**bits - 1, rng.getrandbits(bits), rng.getrandbits(bits // 2)])


def plain_bound(rows, each, limits, side):
    coefficients = [Fraction(j == each.variable) for j in range(len(limits["U"]))]
    for i, weight in zip(each.indices, each.weights, strict=True):
        for j, entry in zip(rows[i].indices, rows[i].numerators, strict=True):
            coefficients[j] += Fraction(weight * entry, each.denominator * rows[i].denominator)
    total = 0
    for j, coefficient in enumerate(coefficients):
        if not coefficient:
            continue
        takes_upper = (coefficient > 0) == (side == "U")
        value = limits["U" if takes_upper else "L"][j]
        if value is None:
            return None
        total += coefficient * value
    return total


@pytest.mark.parametrize(
    ("entry_bits", "weight_bits"),
    [(3, 2), (36, 42), (36, 43), (38, 63), (49, 63)],
)
def test_bounds_are_those_of_fractions_while_the_box_narrows(always_digits, entry_bits, weight_bits):
    rng = random.Random(entry_bits * weight_bits)
    width = 40
    rows = [
        SparseVector(rng.sample(range(width), 20), [signed(rng, entry_bits) for _ in range(20)], ONE) for _ in range(24)
    ]
    tableau = Tableau(rows, width)
    limits = {"U": [None] + [2**31 - 1] * (width - 1), "L": [-(2**31) + 1] * (width - 1) + [None]}
    box = Box.of(limits, Meter(None))
    # Among these are a first bound on each open side, new denominators, and one that needs more digits.
    cuts = [Bound(0, "U", 5), Bound(width - 1, "L", -(2**31) - 1), Bound(1, "L", 2**64 + 1)]
    for denominator in (1, 1, 3, 3, 10**20, 10**20, 7**50, 1):
        cuts.append(Bound(rng.randrange(width), rng.choice("UL"), Fraction(signed(rng, 20), denominator)))
    explanations = []
    for count in (24, 24, 24, 1, 0, 3, 20, 20, 2, 1, 24):
        weights = [signed(rng, weight_bits) for _ in range(count)]
        denominator = rng.choice([1, 3, ONE, 10**18])
        explanations.append(WeightedRows(rng.randrange(width), rng.sample(range(24), count), weights, denominator))
    for (j, side, value), each, row in zip(cuts, explanations, tableau.in_digits(explanations), strict=True):
        assert box.extreme_in_digits("U", row) == plain_bound(rows, each, limits, "U")
        box.copy().tighten(Bound(2, "U", -9))
        box.tighten(Bound(j, side, mpq(value)))
        known = limits[side][j]
        limits[side][j] = value if known is None else TIGHTEST[side](known, value)
        for asked in "UL":
            assert box.extreme_in_digits(asked, row) == plain_bound(rows, each, limits, asked)


@pytest.mark.parametrize("weight", [2**63 - 1, -(2**63), 2**42 - 1, -2, 0])
@pytest.mark.parametrize(("entry", "width"), [(2**40 - 1, 300), (2**52 - 1, 300), (1, 3000)])
def test_the_largest_terms_of_one_sign_do_not_overflow(always_digits, weight, entry, width):
    tableau = Tableau([SparseVector(range(width), [entry] * width, 1)] * 2, width)
    (row,) = tableau.in_digits([WeightedRows(0, [0, 1], [weight, weight], 1)])
    box = Box.of({"U": [2**95 - 1] * width, "L": [-1] * width}, Meter(None))
    corner = 2**95 - 1 if weight >= 0 else -1
    assert box.extreme_in_digits("U", row) == (2 * weight * entry * width + 1) * corner


@pytest.mark.parametrize(("entry", "weight", "denominator"), [(2**54, 1, 1), (1, 2**63, 1), (1, 1, 2**63)])
def test_larger_numbers_are_left_to_the_plain_loop(always_digits, entry, weight, denominator):
    tableau = Tableau([SparseVector([0], [entry], 1)], 1)
    assert list(tableau.in_digits([WeightedRows(0, [0], [weight], denominator)])) == [None]


def test_a_proof_gets_the_same_verdict_in_digits(check, request):
    document = paper_example()
    document["proof"]["lemmas"].insert(0, {"affVar": 0, "affBound": "U", "bound": 0.0})
    plain = check(document)
    request.getfixturevalue("always_digits")
    request.getfixturevalue("monkeypatch").delattr("shapcircuits.proofs.check.explained_bound")
    assert check(document) == plain
    assert plain.valid and plain.lemmas_used


@pytest.mark.parametrize("separators", [(", ", " : "), (",\n", ":")])
@pytest.mark.parametrize("whole", ["0", "-0", "7", "99999999", "-99999999", "999999999", "-123456789012345678"])
def test_vectors_and_simple_fields_are_read_exactly(whole, separators):
    numbers = [f"{whole}.{fraction}" for fraction in ("0", "08", "0000000001", "9999999999", "1234567891")]
    entries = [{"var": 10**17 + j, "val": f"<{number}>"} for j, number in enumerate(numbers)]
    document = {"real": f"<{whole}.01>", "whole": 0, "word": "U", "empty": "", "vector": entries}
    text = json.dumps(document, separators=separators).replace('"<', "").replace('>"', "")
    read = parse(text, Meter(None))
    vector = read["vector"]
    if isinstance(vector, SparseVector):
        pairs = zip(vector.indices, vector.numerators, strict=True)
        read["vector"] = [{"var": j, "val": Fraction(top, vector.denominator)} for j, top in pairs]
    assert read == json.loads(text, parse_float=Fraction)
    assert isinstance(vector, SparseVector) == (abs(int(whole)) < 10**8)
