"""A circuit with many roots, taken apart into one small circuit a root.

A root tests few features, and seldom tells all of their levels apart. Its own circuit has a variable for each of those
features, with the levels that it cannot tell apart merged into one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.gates import LEAF, OR, Gates, literal_offsets
from shapcircuits.features.distribution import Distribution

BIT_GROUPS = np.array([0, 1], np.uint8)


class Scope(NamedTuple):
    """Variable i stands for `features[i]`, and has the merged level `groups[i][v]` where that has the level v."""

    features: np.ndarray
    groups: Sequence[np.ndarray]

    @property
    def sizes(self) -> np.ndarray:
        return np.array([groups.max() + 1 for groups in self.groups], np.int32)

    def every_row(self) -> np.ndarray:
        """All rows of merged levels, the last variable changing fastest."""
        sizes = self.sizes.tolist()
        return np.indices(sizes, np.uint8).reshape(len(sizes), math.prod(sizes)).T

    def merged(self, levels: np.ndarray) -> np.ndarray:
        """Rows of all features' levels, as rows of these variables' own."""
        own = levels[:, self.features]
        for variable, groups in enumerate(self.groups):
            if groups is not BIT_GROUPS:
                own[:, variable] = groups[own[:, variable]]
        return own

    def distribution(self, whole: Distribution) -> Distribution:
        """The distribution of these variables."""
        if whole.rows is None or whole.counts is None:
            by_feature = whole.marginals or []
            pairs = zip(self.features.tolist(), self.groups, strict=True)
            return Distribution(whole.description, [_summed(by_feature[feature], groups) for feature, groups in pairs])
        return replace(whole, rows=self.merged(whole.rows)).without_repeats()


class Root(NamedTuple):
    """Gates with one root, over the variables of a scope."""

    scope: Scope
    gates: Gates


class _Test(NamedTuple):
    """A leaf, or an OR of one variable's leaves. Bit v of `levels` says whether it is true at level v."""

    variable: int
    levels: int


def merged_levels(signatures: Iterable[tuple[int, ...]]) -> np.ndarray:
    """For each level, the rank of its signature among the distinct ones. Levels with equal signatures are merged."""
    by_level = list(signatures)
    ranks = {signature: rank for rank, signature in enumerate(sorted(set(by_level)))}
    return np.array([ranks[signature] for signature in by_level], np.uint8)


class Roots:
    """The roots of some gates, each made when it is asked for. Each is as smooth and deterministic as the gates are."""

    def __init__(self, gates: Gates) -> None:
        self._sizes = gates.sizes.tolist()
        self._tops = gates.roots.tolist()
        self._gates = list(gates)
        self._tests: dict[int, _Test] = {}
        for gate, (kind, args) in enumerate(self._gates):
            if kind == LEAF:
                variable, level = gates.literals[args[0]]
                self._tests[gate] = _Test(variable, 1 << level)
            elif kind == OR and args and all(child in self._tests for child in args):
                self._add_union(gate, [self._tests[child] for child in args])
        self._groups: dict[tuple[int, frozenset[int]], np.ndarray] = {}

    def _add_union(self, gate: int, tests: list[_Test]) -> None:
        levels = 0
        for test in tests:
            if test.variable != tests[0].variable:
                return
            levels |= test.levels
        self._tests[gate] = _Test(tests[0].variable, levels)

    def __len__(self) -> int:
        return len(self._tops)

    def __getitem__(self, number: int) -> Root:
        below = self._below(self._tops[number])
        level_sets = defaultdict(set)
        for gate in below:
            if gate in self._tests:
                level_sets[self._tests[gate].variable].add(self._tests[gate].levels)
        features = sorted(level_sets)
        groups = [self._groups_of(feature, frozenset(level_sets[feature])) for feature in features]
        scope = Scope(np.array(features, np.int64), groups)
        return Root(scope, self._on_scope(below, scope))

    def _below(self, top: int) -> list[int]:
        """The gates from a root down to its tests, children first."""
        found = {top}
        stack = [top]
        while stack:
            gate = stack.pop()
            if gate not in self._tests:
                _, children = self._gates[gate]
                stack += [child for child in children if child not in found]
                found.update(children)
        return sorted(found)

    def _groups_of(self, feature: int, level_sets: frozenset[int]) -> np.ndarray:
        size = self._sizes[feature]
        if size == 2:
            return BIT_GROUPS
        if (feature, level_sets) not in self._groups:
            # A variable needs two levels, so the first is set apart if no test does that for any.
            splitting = sorted(level_sets - {(1 << size) - 1}) or [1]
            signatures = (tuple(levels >> level & 1 for levels in splitting) for level in range(size))
            self._groups[feature, level_sets] = merged_levels(signatures)
        return self._groups[feature, level_sets]

    def _on_scope(self, below: list[int], scope: Scope) -> Gates:
        """A leaf for each merged level, and then these gates, with each test as an OR of such leaves."""
        sizes = scope.sizes
        offsets = literal_offsets(sizes).tolist()
        # For each feature, the leaf of each merged level, with one of the levels that it stands for.
        leaves = {}
        for feature, groups, offset in zip(scope.features.tolist(), scope.groups, offsets, strict=False):
            leaves[feature] = {offset + group: level for level, group in enumerate(groups.tolist())}
        numbers = {gate: number for number, gate in enumerate(below, offsets[-1])}
        kinds = [LEAF] * offsets[-1]
        args = list(range(offsets[-1]))
        starts = list(range(offsets[-1] + 1))
        for gate in below:
            if gate in self._tests:
                feature, levels = self._tests[gate]
                kinds.append(OR)
                args += [leaf for leaf, level in leaves[feature].items() if levels >> level & 1]
            else:
                kind, children = self._gates[gate]
                kinds.append(kind)
                args += [numbers[child] for child in children]
            starts.append(len(args))
        root = np.array([len(kinds) - 1], np.int32)
        return Gates(sizes, np.array(kinds, np.uint8), np.array(starts, np.int64), np.array(args, np.int32), root)


def _summed(shares: Sequence[Fraction], groups: np.ndarray) -> list[Fraction]:
    """The probability of each merged level."""
    sums = [Fraction(0)] * (int(groups.max()) + 1)
    for share, group in zip(shares, groups.tolist(), strict=True):
        sums[group] += share
    return sums
