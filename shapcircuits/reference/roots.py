"""SHAP of a score from the gates of its circuit, root by root.

The score is a weighted sum of its roots, and so are its SHAP values. A root's come from `circuit/polynomial.py`.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from shapcircuits.circuit.polynomial import exact_shap, exact_shap_of_players
from shapcircuits.circuit.roots import Root
from shapcircuits.features.distribution import Distribution
from shapcircuits.reference.question import Answer
from shapcircuits.runtime.child import Report

_TRUE = 1


def shap_by_roots(
    weighted: Sequence[tuple[Fraction, Root]],
    distribution: Distribution,
    row: np.ndarray,
    owners: np.ndarray,
    report: Report,
) -> Answer:
    """The values and base value of a weighted sum of roots, on a row of levels. `owners` has each feature's player."""
    values = np.full(owners.max() + 1, Fraction(0))
    base = Fraction(0)
    for done, (weight, (scope, gates)) in enumerate(weighted):
        report("computing a root's values in rationals", done / len(weighted))
        question = gates, scope.distribution(distribution), scope.merged(row[None])[0].tolist(), _TRUE
        players = owners[scope.features]
        distinct, own_owners = np.unique(players, return_inverse=True)
        if len(distinct) == len(players):
            own_values, chance = exact_shap(*question)
        else:
            own_values, chance = exact_shap_of_players(*question, own_owners.tolist())
            players = distinct
        values[players] += weight * np.array(own_values, object)
        base += weight * chance
    return list(values), base
