"""SHAP in exact rationals, by the polynomial algorithm of Arenas et al. that León (2023) uses. This is the reference.

For feature j, each gate carries the polynomial whose z^s coefficient sums, over coalitions S of s other features
below the gate, v(S + j) - v(S). A leaf of another feature is p + z [x = level]; a leaf of j is [x = level] - p. AND
multiplies and OR adds. The circuit must be smooth, decomposable and deterministic.

A polynomial is held as one integer, its value at a large power of two, over a common denominator.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from itertools import combinations

from gmpy2 import mpz

from shapcircuits.circuit.gates import Gates
from shapcircuits.features.distribution import Distribution, Marginals

# A packed polynomial, and the variables below its gate as a bit mask.
_Value = tuple[int, int]


def exact_shap(
    gates: Gates, distribution: Distribution, row: Sequence[int], label: int
) -> tuple[list[Fraction], Fraction]:
    """The SHAP values and the base value of "the class is `label`" at a row of levels."""
    root, sign = _root_and_sign(gates, label)
    values = [Fraction(0)] * len(row)
    base = Fraction(sign < 0)
    for weight, marginals in distribution.products(gates.sizes):
        game = _RootAtRow(gates, root, marginals, row)
        base += sign * weight * game.expectation
        for feature in range(len(row)):
            values[feature] += sign * weight * game.shapley(feature)
    return values, base


def exact_shap_of_players(
    gates: Gates, distribution: Distribution, row: Sequence[int], label: int, owners: Sequence[int]
) -> tuple[list[Fraction], Fraction]:
    """`exact_shap` where variable j belongs to the player `owners[j]`. It takes a pass for every coalition."""
    root, sign = _root_and_sign(gates, label)
    values = [Fraction(0)] * (max(owners) + 1)
    base = Fraction(sign < 0)
    for weight, marginals in distribution.products(gates.sizes):
        # A player whose variables are sure to have the row's levels changes nothing.
        players = sorted({owners[variable] for variable, level in enumerate(row) if marginals[variable][level] < 1})
        for size in range(len(players) + 1):
            for coalition in combinations(players, size):
                given = _given(coalition, marginals, row, owners)
                worth = sign * weight * _RootAtRow(gates, root, given, row).expectation
                if not coalition:
                    base += worth
                for player in players:
                    if player in coalition:
                        values[player] += worth * _shapley_weight(len(players), size - 1)
                    else:
                        values[player] -= worth * _shapley_weight(len(players), size)
    return values, base


def _root_and_sign(gates: Gates, label: int) -> tuple[int, int]:
    """The root that answers for a label, and 1; or -1 where the label's function is 1 minus that root's."""
    if len(gates.roots) > 1:
        return label, 1
    return 0, 2 * label - 1


def _shapley_weight(n_players: int, size: int) -> Fraction:
    """The weight of a player's gain on joining one coalition of this size."""
    return Fraction(1, n_players * math.comb(n_players - 1, size))


def _given(coalition: Sequence[int], marginals: Marginals, row: Sequence[int], owners: Sequence[int]) -> Marginals:
    """The marginals once the coalition's variables are sure to have the row's levels."""
    given = []
    for shares, own_level, owner in zip(marginals, row, owners, strict=True):
        if owner in coalition:
            given.append([Fraction(level == own_level) for level in range(len(shares))])
        else:
            given.append(shares)
    return given


class _RootAtRow:
    """One root at one row, under independent marginals. Each variable's marginals are integers over its own scale."""

    def __init__(self, gates: Gates, root: int, marginals: Marginals, row: Sequence[int]) -> None:
        self._gates = gates
        self._root = root
        self._row = row
        self._scales: list[int] = []
        self._shares: list[list[int]] = []
        for shares in marginals:
            scale = math.lcm(*(share.denominator for share in shares))
            self._scales.append(scale)
            self._shares.append([int(share * scale) for share in shares])
        # At z = 0 only the empty coalition is left.
        value, self._scope = self._carry(feature=None, z=0)
        self._scale = math.prod(self._scales[variable] for variable in self._variables(self._scope))
        self.expectation = Fraction(int(value), self._scale)

    def shapley(self, feature: int) -> Fraction:
        if not self._scope >> feature & 1:
            return Fraction(0)
        is_certain = self._shares[feature][self._row[feature]] == self._scales[feature]
        if is_certain:
            return Fraction(0)
        n_players = self._scope.bit_count()
        # A coefficient is less than 2^players * scale in size, so each is one signed digit in base z.
        z = 1 << (n_players + self._scale.bit_length() + 1)
        value, _ = self._carry(feature, z)
        packed = int(value)
        total = Fraction(0)
        for size in range(n_players):
            packed, digit = divmod(packed + z // 2, z)
            coefficient = digit - z // 2
            total += coefficient * _shapley_weight(n_players, size)
        return total / self._scale

    def _variables(self, scope: int) -> list[int]:
        return [variable for variable in range(len(self._scales)) if scope >> variable & 1]

    def _carry(self, feature: int | None, z: int) -> _Value:
        """The root's polynomial for this feature, at z."""

        def leaf(variable: int, level: int) -> _Value:
            present = self._scales[variable] * (self._row[variable] == level)
            absent = self._shares[variable][level]
            value = present - absent if variable == feature else absent + z * present
            return mpz(value), 1 << variable

        @cache
        def tautology(scope: int) -> int:
            # The leaves of one variable add up to 1 + z, and those of the feature itself to 0.
            variables = self._variables(scope)
            if feature in variables:
                return 0
            return math.prod(self._scales[variable] * (1 + z) for variable in variables)

        def negate(child: _Value) -> _Value:
            value, scope = child
            return tautology(scope) - value, scope

        def conjoin(children: list[_Value]) -> _Value:
            product = 1
            scope = 0
            for value, below in children:
                product *= value
                scope |= below
            return product, scope

        def disjoin(children: list[_Value]) -> _Value:
            if not children:
                return 0, 0
            _, scope = children[0]  # The circuit is smooth, so all children have the same.
            return sum([value for value, _ in children]), scope

        return self._gates.fold(leaf, negate, conjoin, disjoin)[self._root]
