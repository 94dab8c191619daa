"""What one would write without the package, each as fast as plain means allow."""

import itertools
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

import shapcircuits as sc

if TYPE_CHECKING:
    import shap
    from oxidd.bdd import BDDFunction

_LOW_PLAYERS = 10  # NumPy's batches of 1,024 coalitions stay in the cache; it is slower with more or fewer.


def oxidd_apply(layers: list[tuple[np.ndarray, np.ndarray]]) -> "BDDFunction":
    """A network of +-1 weights, neuron by neuron with the threshold matrix, by OxiDD's apply on all cores."""
    from oxidd.bdd import BDDManager

    manager = BDDManager(2**27, 2**22, os.cpu_count() or 1)
    signals = [manager.var(variable) for variable in manager.add_vars(len(layers[0][0]))]
    for weights, bias in layers:
        outputs = []
        for column, shift in zip(weights.T, bias, strict=True):
            needed = int(np.ceil((len(column) - shift) / 2))
            reach = [manager.true()] + [manager.false()] * needed
            for left, (signal, weight) in reversed(list(enumerate(zip(signals, column, strict=True)))):
                literal = signal if weight > 0 else ~signal
                for count in range(needed, max(needed - left - 1, 0), -1):
                    reach[count] = literal.ite(reach[count - 1], reach[count])
            outputs.append(reach[needed])
        signals = outputs
    return signals[0]


def numpy_counts(network: sc.Network, row: np.ndarray, radius: int) -> list[int]:
    """Class counts in a ball for one hidden layer: every input, in float32 batches that share their first flips."""
    first, output = (layer.dense().astype(np.float32) for layer in network.layers)
    bits = (row > 0).astype(np.float32)
    centre, flips = bits @ first + network.layers[0].bias.astype(np.float32), (1 - 2 * bits)[:, None] * first
    counts, bias = np.zeros(len(network.classes), np.int64), network.layers[1].bias.astype(np.float32)

    def add(scores: np.ndarray) -> None:
        counts[:] += np.bincount(
            ((scores >= 0).astype(np.float32) @ output + bias).argmax(axis=1), minlength=len(counts)
        )

    add(np.vstack([centre, centre + flips]))
    earlier, later = np.triu_indices(len(bits), 1)
    pairs, starts = flips[earlier] + flips[later], np.searchsorted(earlier, np.arange(len(bits) + 1))
    for size in range(radius - 1):
        for prefix in itertools.combinations(range(len(bits) - 2), size):
            base = centre + flips[list(prefix)].sum(axis=0)
            for start in range(starts[prefix[-1] + 1] if prefix else 0, len(pairs), 2048):
                add(base + pairs[start : start + 2048])
    return counts.tolist()


def shap_explainer(name: str, network: sc.Network, background: np.ndarray) -> "shap.Explainer":
    """One of shap's explainers on the vectorised network, with columns as levels and the whole background."""
    import shap

    masker = shap.maskers.Independent(background.astype(float), max_samples=len(background))
    return getattr(shap, name)(lambda rows: network.classify(rows.astype(np.uint8)).astype(float), masker)


def joining_weights(count: int) -> np.ndarray:
    """Entry s + 1 is Shapley's weight of joining s of the other players. The two ends are 0."""
    return np.array([0, *(1 / (count * math.comb(count - 1, size)) for size in range(count)), 0])


def by_all_coalitions(steps: np.ndarray, bias: np.ndarray, from_sums: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Shapley values from what each player adds to the first sums. Those of the low players are a table."""
    count = len(steps)
    low = np.arange(2**_LOW_PLAYERS)[:, None] >> np.arange(_LOW_PLAYERS) & 1
    low_sums = low.astype(np.float32) @ steps[:_LOW_PLAYERS] + bias
    joining = joining_weights(count)
    sizes = low.sum(axis=1) + np.arange(count - _LOW_PLAYERS + 1)[:, None]
    inside, outside = joining[sizes] + joining[sizes + 1], joining[sizes + 1]
    values, lanes, common = np.zeros(count), np.zeros(len(low)), 0.0
    for number in range(2 ** (count - _LOW_PLAYERS)):
        high = number >> np.arange(count - _LOW_PLAYERS) & 1
        worths = from_sums(low_sums + high.astype(np.float32) @ steps[_LOW_PLAYERS:])
        weighted = worths * inside[number.bit_count()]
        lanes += weighted
        values[_LOW_PLAYERS:] += high * weighted.sum()
        common += worths @ outside[number.bit_count()]
    values[:_LOW_PLAYERS] = lanes @ low
    return values - common
