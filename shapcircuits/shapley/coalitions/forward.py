"""The evaluator for units of many values, and for layers too large to write out: a forward pass.

Against one background row, each player adds a fixed amount to each first-layer sum. So those sums are one product of
the amounts with the coalitions. The later layers run as they do for any rows.
"""

from collections.abc import Sequence

import numpy as np

from shapcircuits.network.layer import FLOAT32_BITS, Layer, through
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, SCORE, label_scores
from shapcircuits.network.shared_layer import SharedLayer
from shapcircuits.shapley.coalitions.counting import CountingLayer
from shapcircuits.shapley.coalitions.plain import Coalitions, PlainEvaluator, RowsEvaluator
from shapcircuits.shapley.game import Game

_CELLS_A_BATCH = 2**19  # Enough to hide the calls, and few enough for the third-level cache.
_FEWEST_BATCH_ROWS = 16
# Nanoseconds on one core.
_PRODUCT = 0.04
_STEP = 0.1
_UNIT = 1.5


class ForwardEvaluator(PlainEvaluator):
    def __init__(self, game: Game) -> None:
        self._layers = [
            CountingLayer(layer.n_inputs, layer.units) if isinstance(layer, SharedLayer) else layer
            for layer in game.network.layers
        ]
        first, *later = self._layers[:-1]
        on_features = _PRODUCT * _n_products(first)
        on_players = _PRODUCT * first.n_units * game.n_players
        rest = _PRODUCT * sum(map(_n_products, later))
        rest += sum(_STEP * len(layer) + _UNIT * layer.n_units for layer in self._layers)
        is_shared = isinstance(first, SharedLayer)
        super().__init__(
            game,
            pair_nanoseconds=2 * on_features * game.n_players,
            coalition_nanoseconds=rest + (on_players if is_shared else on_features),
        )
        self._by_rows = RowsEvaluator(game)
        self._batch = max(_CELLS_A_BATCH // max(layer.n_units for layer in self._layers), _FEWEST_BATCH_ROWS)
        self._level_weights = None if game.output == CLASS else _weights_on_levels(game.network)

    def plain_worths(self, asked: Sequence[Coalitions], label: int) -> np.ndarray:
        first = self._layers[0]
        if not isinstance(first, CountingLayer):
            return self._by_rows.plain_worths(asked, label)
        return np.concatenate([self._of_pair(first, coalitions, label) for coalitions in asked])

    def _of_pair(self, first: CountingLayer, coalitions: Coalitions, label: int) -> np.ndarray:
        amounts, errors = self._amounts(first, coalitions)
        followed = first.signed(amounts) if errors is None and first.can_follow else None
        worths = np.empty(len(coalitions.members))
        is_sure = np.ones(len(worths), bool)
        for start in range(0, len(worths), self._batch):
            batch = slice(start, start + self._batch)
            factors = np.ones((len(worths[batch]), amounts.shape[1]), amounts.dtype)
            factors[:, :-1] = coalitions.members[batch]
            if followed is not None:
                levels = first.follow(followed, factors)
            elif errors is None:
                levels = first.levels_at(amounts @ factors.T).T
            else:
                with np.errstate(all="ignore"):  # A sum that overflows is in doubt.
                    by_unit, are_sure = first.levels_near(amounts @ factors.T, errors)
                levels = by_unit.T
                is_sure[batch] = are_sure.all(axis=0)
            worths[batch] = self._after_first(levels, label)
        if not is_sure.all():
            in_doubt = coalitions._replace(members=coalitions.members[~is_sure])
            worths[~is_sure] = self._by_rows.plain_worths([in_doubt], label)
        return worths

    def _amounts(self, first: SharedLayer, coalitions: Coalitions) -> tuple[np.ndarray, np.ndarray | None]:
        """What each active player adds to each first sum, and last the sum without any; and a bound on their errors."""
        encoder = self.game.encoder
        bank = first.units.bank
        ends = encoder.bits(np.stack([coalitions.row, coalitions.other])).astype(first.precision)
        row, other = ends
        owners = self.game.owners if encoder.is_numeric else self.game.owners[encoder.bit_codes()[0]]
        is_own = owners == coalitions.active[:, None]
        with np.errstate(all="ignore"):
            amounts = bank.sums(np.vstack([is_own * (row - other), other]))
            # No partial sum of a coalition has larger terms than these, even where it takes a cell out and puts one in.
            errors = first.rounding_errors(np.vstack([ends, np.abs(row) + 2 * np.abs(other)]))
        if errors is None:
            return amounts, None
        n_more_terms = len(coalitions.active) + 1
        return amounts, errors[:, -1:] * (1 + n_more_terms / bank.fan_in)

    def _after_first(self, levels: np.ndarray, label: int) -> np.ndarray:
        """The worths, from the first layer's levels."""
        network = self.game.network
        *hidden, output = self._layers
        if len(hidden) > 1:
            levels = hidden[-1].levels(through(hidden[1:], hidden[0].passed_on(levels, hidden[1])))
        if self.game.output == CLASS:
            return output.elect(hidden[-1].passed_on(levels, output)) == label
        readout = network.require_readout()
        if self._level_weights is None:
            scores = readout.scores(hidden[-1].passed_on(levels, output))
        else:
            _, scale, offset = readout.floats
            scores = levels.astype(self._level_weights.dtype) @ self._level_weights * scale + offset
        if self.game.output == SCORE:
            return scores @ label_scores(network)[:, label]
        return readout.probabilities(scores)[:, label]


def _n_products(layer: Layer) -> int:
    if isinstance(layer, SharedLayer):
        return layer.units.bank.n_cells * layer.units.bank.fan_in
    return layer.n_connections


def _weights_on_levels(network: Network) -> np.ndarray | None:
    """The scores' weights on the last hidden units' levels, if all steps of a unit weigh the same."""
    steps = network.layers[-2].steps
    if steps is None:
        return None
    readout = network.require_readout()
    weights, _, _ = readout.floats
    of_first_steps = weights[np.cumsum(steps) - steps]
    if not np.array_equal(np.repeat(of_first_steps, steps, axis=0), weights):
        return None
    is_short = int(readout.layer.reaches.max()).bit_length() <= FLOAT32_BITS
    return of_first_steps.astype(np.float32 if is_short else np.float64)
