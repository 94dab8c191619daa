"""Seeded random networks, with weights of -1 and +1."""

import itertools

import numpy as np

import shapcircuits as sc


def random_layers(*widths: int) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    return [(rng.choice([-1, 1], shape), rng.uniform(-1, 1, shape[1])) for shape in itertools.pairwise(widths)]


def random_network(*widths: int) -> sc.Network:
    return sc.Network.from_dense(random_layers(*widths))
