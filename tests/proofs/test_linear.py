from fractions import Fraction
from itertools import product

from gmpy2 import mpq
from hypothesis import given
from hypothesis import strategies as st

from shapcircuits.proofs.linear import Bound, Box, SparseVector, Tableau, highest_combination
from shapcircuits.runtime.budget import Meter

numbers = st.fractions(-5, 5, max_denominator=1000)
triples = st.lists(numbers, min_size=3, max_size=3)


def vector(values):
    return SparseVector.of(range(len(values)), [mpq(value) for value in values])


@given(st.lists(triples, min_size=3, max_size=3), triples, st.lists(st.tuples(st.integers(0, 2), numbers), max_size=8))
def test_the_highest_combination_is_that_of_the_best_corner(rows, weights, cuts):
    corners = [[Fraction(-9), Fraction(9)] for _ in range(3)]
    box = Box.of({"U": [9] * 3, "L": [-9] * 3}, Meter(None))
    untouched = box.copy()
    for j, value in cuts:
        box.tighten(Bound(j, "U" if value > 0 else "L", mpq(value)))
        corners[j][value > 0] = min(corners[j][value > 0], value, key=abs)

    def best(corners):
        return max(sum(weights[i] * rows[i][j] * x[j] for i in range(3) for j in range(3)) for x in product(*corners))

    tableau = Tableau([vector(row) for row in rows], 3)
    assert highest_combination(tableau, box, vector(weights)) == best(corners)
    assert highest_combination(tableau, untouched, vector(weights)) == best([[-9, 9]] * 3)
