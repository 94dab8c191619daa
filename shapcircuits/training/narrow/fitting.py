"""From a split table to an accurate network whose circuit is small enough, with its held-out scores."""

import math
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from shapcircuits.compilers.routes import compile
from shapcircuits.errors import BudgetError, note
from shapcircuits.features.encoder import Encoder
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget
from shapcircuits.training.narrow.examples import Examples, logistic_regression, with_variations
from shapcircuits.training.narrow.models import Descended, Descent, table_model
from shapcircuits.training.narrow.refining import refine
from shapcircuits.training.narrow.snapping import exact_network, snapped_weights, with_log_odds
from shapcircuits.training.scores import Scores, class_scores
from shapcircuits.training.settings import DEFAULT_MAX_GATES, WEIGHT_VALUES, Settings
from shapcircuits.training.split import Split

_STARTS = 6
_STEPS = 2000
_RATE = 0.03
_L1 = 0.016  # The pull on weights in descent, times the root of the number of rows.
_PRICE = 0.035  # The errors that a weight must save in refining, over the root of the number of rows.
_ATTEMPTS = 9
_MOST_TIGHTENING = 3
_REFINED_CELLS = 5_000_000
_LEAST_REFINED_ROWS = 5000
_LARGEST_OUTPUT_WEIGHT = 99
_COUNTING_SECONDS = 120  # To compile a circuit of the default limit's size.
_COUNTING_GIGABYTES = 0.5


def fit_narrow(split: Split, settings: Settings, random: np.random.Generator) -> Network:
    """The network, whose `training` has its "gates", and its "scores" if rows are held out."""
    examples = _training_examples(split, settings)
    with threadpool_limits(1, "blas"):  # The products are small, and idle threads would spin.
        varied = with_variations(examples, split.encoder, random)
        network, gates = _find_network(varied, split.encoder, split.target.classes, settings, random)
        facts: dict[str, object] = {"gates": gates}
        if split.held.any():
            facts["scores"] = _held_out_scores(network, examples, split)
    return replace(network, training=facts)


def _training_examples(split: Split, settings: Settings) -> Examples:
    """The rows that are not held out. Rare classes are weighted up, unless the user has given uneven weights."""
    bits = split.encoder.bits(split.levels[~split.held])
    labels = split.target.values[~split.held]
    weights = split.training_weights
    if not np.ptp(weights):
        return Examples.weighted(bits, labels, balanced=settings.is_balanced)
    if settings.is_balanced:
        weights = weights / np.bincount(labels, weights)[labels]
    return Examples(bits=bits, labels=labels, weights=weights / weights.mean())


def _held_out_scores(network: Network, training: Examples, split: Split) -> dict[str, Scores]:
    """The logistic regression learns from the network's own bits and row weights."""
    levels = split.levels[split.held]
    predictions = {
        "network": network.classify(levels),
        "logistic regression": logistic_regression(training).predict(network.encoder.bits(levels)),
        "majority class": np.bincount(training.labels).argmax(),
    }
    labels = split.target.values[split.held]
    weights = split.sample_weights[split.held]
    return {model: class_scores(predicted, labels, weights) for model, predicted in predictions.items()}


def _find_network(
    examples: Examples, encoder: Encoder, classes: tuple[str, ...], settings: Settings, random: np.random.Generator
) -> tuple[Network, int | None]:
    """The network, and its number of gates unless there is no limit. One that is too large is trained anew, sparser."""
    sparsity = 1.0
    attempts = _ATTEMPTS if settings.weights == "ternary" else 1  # Binary weights cannot be made sparser.
    for attempt in range(attempts):
        network = _best_of_starts(examples, len(classes), settings, sparsity, random)
        network = replace(network, encoder=encoder, classes=classes)
        if settings.max_gates is None:
            return network, None
        gates = _count_gates(network, settings.max_gates)
        if gates <= settings.max_gates:
            if sparsity > 1:
                note(f"the network was made sparser to fit in {settings.max_gates:,} gates, which may cost accuracy")
            return network, int(gates)
        excess = gates / settings.max_gates
        least_step = 1.4 + 0.2 * attempt  # A near miss gets a small step, unless small steps have failed.
        sparsity *= min(max(excess**0.2, least_step), _MOST_TIGHTENING)
    widths = ":".join(map(str, network.widths))
    raise BudgetError(
        f"no {settings.weights} network of widths {widths} was found that compiles to "
        f"{settings.max_gates:,} gates or fewer. Allow more gates, or use fewer hidden units or columns"
    )


def _best_of_starts(
    examples: Examples, n_classes: int, settings: Settings, sparsity: float, random: np.random.Generator
) -> Network:
    """Descend from several starts, refine each result, and keep the cheapest."""
    n_rows, n_bits = examples.bits.shape
    l1 = sparsity * _L1 / math.sqrt(n_rows)
    model = table_model(n_bits, settings.widths(n_classes), n_classes, ternary=settings.weights == "ternary", l1=l1)
    descent = Descent(model, examples, steps=_STEPS, rate=_RATE)
    most_rows = max(_REFINED_CELLS // n_bits, _LEAST_REFINED_ROWS)
    sample = examples.thinned(most_rows, random)
    # The price of a weight grows as the root of the number of rows, as does what it can gain by chance.
    price = sparsity * _PRICE * math.sqrt(len(sample.labels))

    def judge() -> Descended:
        layers = snapped_weights(model, _LARGEST_OUTPUT_WEIGHT)
        cost = refine(layers, sample, values=WEIGHT_VALUES[settings.weights], price=price)
        return Descended(cost=cost, layers=layers)

    title = "Training" if sparsity == 1 else "Training a sparser network"
    best = descent.best_run(_STARTS, judge, random, title)
    network = exact_network(model, best.layers, examples.bits)
    return with_log_odds(network, examples)


def _count_gates(network: Network, max_gates: int) -> float:
    """The size of the network's circuit, or infinity if it is far over the limit.

    Memory sets the bound and time is ample, so that a busy machine ends with the same network as a quiet one.
    """
    scale = max(max_gates / DEFAULT_MAX_GATES, 1)
    budget = Budget(seconds=_COUNTING_SECONDS * scale, gigabytes=_COUNTING_GIGABYTES * scale)
    try:
        return compile(network, budget=budget).size
    except BudgetError:
        return math.inf
