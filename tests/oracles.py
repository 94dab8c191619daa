"""Answers straight from the definitions, and small random models to ask them of. Nothing here is clever."""

import itertools
import math
from fractions import Fraction

import numpy as np

import shapcircuits as sc


def all_levels(model):
    """Every input as a row of levels, the last feature changing fastest."""
    return np.array(list(itertools.product(*map(range, model.encoder.sizes))), np.uint8)


def all_rows(model):
    return model.encoder.examples(all_levels(model))


def in_region(levels, centre, radius=None, free=None):
    changed = levels != centre
    held = [j for j in range(levels.shape[1]) if free is not None and j not in free]
    return ~changed[:, held].any(axis=1) & (changed.sum(axis=1) <= (levels.shape[1] if radius is None else radius))


def random_layers(rng, widths, weights="binary"):
    def draw(*shape):
        if weights == "real":
            return rng.normal(size=shape) * 2.0 ** rng.integers(-6, 3, size=shape)
        return rng.choice({"binary": [-1, 1], "ternary": [-1, 0, 1], "integer": range(-9, 10)}[weights], size=shape)

    return [
        (draw(a, b), rng.normal(size=b) if weights == "real" else rng.integers(-2, 3, size=b))
        for a, b in itertools.pairwise(widths)
    ]


def random_network(seed, kind=None):
    """At most 512 inputs: dense with any weights and classes, convolutional, or with k-level features."""
    rng = np.random.default_rng(seed)
    kind = kind or ("dense", "dense", "levels", "conv")[seed % 4]
    weights, outputs = rng.choice(["binary", "ternary", "integer", "real"]), rng.choice([1, 1, 2, 3, 5])
    if kind == "conv":
        stack = sc.LayerStack((3, 3, 1), values=(0, 1))
        stack.conv2d(rng.integers(-3, 4, (2, 2, 1, 2)), rng.normal(size=2), padding="same").threshold()
        stack.max_pool((2, 2), strides=(1, 1)).flatten()
        return sc.Network.from_stack(stack.dense(*random_layers(rng, [8, outputs], weights)[0]))
    inputs = 10 if kind == "levels" else rng.integers(1, 9)
    network = sc.Network.from_dense(
        random_layers(rng, [inputs, *rng.integers(1, 6, rng.integers(0, 3)), outputs], weights)
    )
    if kind == "levels":
        return network.grouped({"a": ["x0", "x4", "x2"], "b": ["x3", "x5", "x6", "x9", None]})
    return network


def from_truth_table(table, count):
    """A network whose class at the input with number i (first feature highest) is bit i of `table`."""
    corners = np.array(list(itertools.product([-1, 1], repeat=count)))
    wanted = np.array([table >> index & 1 for index in range(2**count)])
    return sc.Network.from_dense([(corners.T, np.full(2**count, -count)), (wanted[:, None], [wanted.sum() - 1])])


def product_game(truth, row, marginals):
    """v(S) for independent features. `truth` has one axis a feature."""

    def value(coalition):
        table = truth.astype(object)
        for j in reversed(range(truth.ndim)):
            table = table[..., row[j]] if j in coalition else np.tensordot(table, np.array(marginals[j], object), 1)
            table = np.asarray(table, object)
        return table.item()

    return value


def background_game(truth, row, background):
    def value(coalition):
        mixed = [tuple(row[j] if j in coalition else other[j] for j in range(len(row))) for other in background]
        return Fraction(sum(int(truth[point]) for point in mixed), len(background))

    return value


def _coalitions(players):
    return [frozenset(s) for size in range(len(players) + 1) for s in itertools.combinations(players, size)]


def attributions(game, count):
    """Shapley values, Banzhaf values, and Shapley interactions in shap's convention."""
    v, f = {s: game(s) for s in _coalitions(range(count))}, math.factorial
    shap, banzhaf, pairs = np.zeros(count, object), np.zeros(count, object), np.zeros((count, count), object)
    for s in v:
        for i in set(range(count)) - s:
            shap[i] += Fraction(f(len(s)) * f(count - len(s) - 1), f(count)) * (v[s | {i}] - v[s])
            banzhaf[i] += Fraction(1, 2 ** (count - 1)) * (v[s | {i}] - v[s])
            for j in set(range(count)) - s - {i}:
                weight = Fraction(f(len(s)) * f(count - len(s) - 2), 2 * f(count - 1))
                pairs[i, j] += weight * (v[s | {i, j}] - v[s | {i}] - v[s | {j}] + v[s])
    return shap, banzhaf, pairs + np.diag(shap - pairs.sum(axis=1))


def random_region(network, seed):
    rng, levels = np.random.default_rng(seed), all_levels(network)
    centre = rng.integers(len(levels))
    free = np.flatnonzero(rng.random(levels.shape[1]) < 0.7).tolist() if seed % 3 else None
    radius = None if seed % 3 == 1 else int(rng.integers(0, 5))
    row = all_rows(network).iloc[centre]
    region = sc.Subcube(row, free) if radius is None else sc.Ball(row, radius, free)
    return region, in_region(levels, levels[centre], radius, free)
