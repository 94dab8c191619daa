"""What the queries' answers are by definition, for inputs that are all listed."""

import itertools

import numpy as np

from tests.oracles import random_region


def region_and_mask(network, seed, in_region):
    """A random region and which of all inputs lie in it; or no region, and all of them."""
    if in_region:
        return random_region(network, seed)
    return None, slice(None)


def nearest(differs, allowed):
    """For each row, the distance to the nearest input that is `allowed`. `differs` is (rows, inputs, features)."""
    return np.where(allowed, differs.sum(axis=2), np.inf).min(axis=1)


def all_reasons(escapes):
    """Shortest first, the sets of features that meet every escape and have none to spare.

    An escape is a line of Booleans: where an input of another class differs from the row.
    """
    n_features = escapes.shape[1]
    found = []
    for size in range(n_features + 1):
        for subset in map(set, itertools.combinations(range(n_features), size)):
            has_spare = any(other <= subset for other in found)
            if not has_spare and escapes[:, list(subset)].any(axis=1).all():
                found.append(subset)
    return found


def features_of(mask):
    return set(np.flatnonzero(mask))
