"""A game's network as the flat arrays that `slices.py` runs.

A *node* is a player or a hidden unit, players first. Literal 2 * node is the node's bit, and 2 * node + 1 its
negation, so that all weights are positive.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.network.layer import Layer, clamped_bias, row_divisors, shortened
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, SCORE, hidden_layers, score_of
from shapcircuits.shapley.coalitions.chains import MOST_LINKED, Chains, UnitSteps, tree_of
from shapcircuits.shapley.game import Game

SUM_BITS = 51  # Sums stay within this, so that floats hold them exactly. Longer weights are cut, with a slack.
_FAR = 2 ** (SUM_BITS + 2)  # A threshold that no sum reaches.
_WORD_BITS = 62  # What an int64 holds, with room for the sign and a carry.
_MANTISSA_BITS = 53
FIRST_SUM, FIRST_LARGEST, FIRST_SHARE = range(3)
# The kinds of sum. A count's sizes are all 1, and a dense count's sources mostly vary. For CHAINED, see `chains.py`.
# A NEXT_STEP has no connections: it is a further threshold on the sum before it.
WEIGHTED, COUNT, DENSE_COUNT, CHAINED, NEXT_STEP = range(5)
FEWEST_DENSE = 32
_LITERALS_A_LINK = 10  # Adding its parent takes as long as so many literals.
MOST_DENSE = 255  # The sum of a dense count has eight bits.


class LiteralSums(NamedTuple):
    """Sum u adds `sizes[c]` for each true literal from c = `starts[u]` on, and its unit fires from `needs[u]` up.

    Where weights were cut, the true sum is within `slacks[u]` of that.
    """

    starts: np.ndarray
    literals: np.ndarray
    sizes: np.ndarray
    needs: np.ndarray
    slacks: np.ndarray
    kinds: np.ndarray


class Spelling(NamedTuple):
    """How levels give the network's inputs. With no `codes` they are the inputs themselves."""

    owners: np.ndarray  # per feature
    features: np.ndarray  # per input
    codes: np.ndarray  # (inputs, levels)


class FirstLayer(NamedTuple):
    """Unit u fires when its `weights[c] * input[inputs[c]]`, each rounded, reach `needs[u]`. Sorted by player."""

    starts: np.ndarray
    inputs: np.ndarray
    players: np.ndarray
    weights: np.ndarray
    needs: np.ndarray
    is_rounded: np.ndarray
    is_next_step: np.ndarray


class Outputs(NamedTuple):
    """Output k is `scales[k] * (sum k) + offsets[k]`, and `kind` says how a coalition's worth follows from them.

    It is the first output itself, whether the first is the largest, or the first's share in a softmax. For the last
    two, the last output may be a constant.
    """

    sums: LiteralSums
    scales: np.ndarray
    offsets: np.ndarray
    margins: np.ndarray  # how far cut weights can move each output
    kind: int


class SliceProgram(NamedTuple):
    n_players: int
    spelling: Spelling
    first: FirstLayer
    later: LiteralSums
    chains: Chains


def build_program(game: Game, inputs: np.ndarray | None = None) -> SliceProgram:
    """The hidden layers. Where the model takes numbers, `inputs` holds all that it will be fed."""
    first, *later = hidden_layers(game.network)
    if game.encoder.is_numeric:
        spelling = Spelling(game.owners, np.arange(len(game.encoder)), np.zeros((0, 0), np.uint8))
    else:
        spelling = Spelling(game.owners, *game.encoder.bit_codes())
    first_nodes = np.cumsum([game.n_players, len(first), *map(len, later)])
    parts = []
    trees = []
    for depth, layer in enumerate(later):
        first_node = int(first_nodes[depth + 1])
        sums, _ = _sums(layer, first_node - layer.n_inputs)
        parts.append(sums._replace(needs=_with_constants_settled(layer, sums.needs)))
        for tree in _trees(layer, first_node, blank=2 * int(first_nodes[-1])):
            parts[-1].kinds[tree.nodes - first_node] = CHAINED
            trees.append(tree)
    return SliceProgram(
        n_players=game.n_players,
        spelling=spelling,
        first=_first_layer(first, game.owners[spelling.features], inputs),
        later=_joined(parts),
        chains=Chains.joined(trees),
    )


def build_outputs(game: Game, label: int) -> Outputs:
    """The game's output for one label."""
    network = game.network
    first_node = game.n_players + sum(map(len, hidden_layers(network)[:-1]))
    if game.output == CLASS:
        return _class_outputs(network.layers[-1], label, first_node)
    return _score_outputs(network, label, first_node, is_probability=game.output != SCORE)


def _class_outputs(last: Layer, label: int, first_node: int) -> Outputs:
    # Scores are whole numbers, so half a point settles each tie: for the first of several, or for a lone unit's firing.
    weights = last.weights.astype(object)
    bias = last.bias.astype(object)
    if len(last) == 1:
        sign = 1 if label else -1
        order = [0]
        weights = sign * weights
        bias = sign * (bias + Fraction(1, 2))
    else:
        order = _label_first(label, len(last))
        bias = bias + Fraction(1, 2) * np.sign(label - np.arange(len(last))).astype(object)
    reach = int((np.abs(weights).sum(axis=1) + np.abs(bias)).max()) + 1
    shrinking = Fraction(1, 2 ** reach.bit_length())  # Brings every score within 1, however long the weights.
    divisors = row_divisors(weights)
    lowest = Layer(last.n_inputs, last.sources, weights // divisors[:, None], last.bias * 0)
    outputs = _outputs(lowest, divisors * shrinking, bias * shrinking, order, first_node, FIRST_LARGEST)
    if reach.bit_length() <= SUM_BITS:
        return outputs
    return outputs._replace(margins=outputs.margins + 2.0**-SUM_BITS)  # The floats themselves round.


def _score_outputs(network: Network, label: int, first_node: int, *, is_probability: bool) -> Outputs:
    readout = network.require_readout()
    column, sign = score_of(network, label)
    is_softmax = is_probability and len(readout) > 1 and readout.activation != "sigmoid"
    order = _label_first(column, len(readout)) if is_softmax else [column]
    scales = sign * np.array(readout.scale, object)
    offsets = sign * np.array(readout.offset, object)
    kind = FIRST_SHARE if is_probability else FIRST_SUM
    return _outputs(readout.layer, scales, offsets, order, first_node, kind)


def _label_first(label: int, count: int) -> list[int]:
    return [label, *(other for other in range(count) if other != label)]


def _outputs(
    layer: Layer, scales: np.ndarray, offsets: np.ndarray, order: list[int], first_node: int, kind: int
) -> Outputs:
    chosen = Layer(layer.n_inputs, layer.sources[order], layer.weights[order], layer.bias[order])
    sums, dropped = _sums(chosen, first_node)
    steps = scales[order] * 2 ** dropped.astype(object)
    starts = offsets[order] - steps * sums.needs.astype(object)
    # A lone output is compared with a second that is always 0.
    zero_rival = [0.0] if len(order) == 1 and kind != FIRST_SUM else []

    def as_floats(numbers: np.ndarray) -> np.ndarray:
        return np.array([*map(float, numbers), *zero_rival])

    margins = np.abs(as_floats(steps * sums.slacks))
    return Outputs(sums=sums, scales=as_floats(steps), offsets=as_floats(starts), margins=margins, kind=kind)


def _sums(layer: Layer, first_node: int) -> tuple[LiteralSums, np.ndarray]:
    """A layer on the nodes from `first_node` on, and the bits that each unit's weights lost."""
    weights, bias, dropped, slacks = layer.shortened(SUM_BITS)
    is_next_step = _is_next_step(layer) & (dropped == np.roll(dropped, 1))
    used = (weights != 0) & ~is_next_step[:, None]
    is_count = (np.abs(weights) <= 1).all(axis=1)
    fan_in = used.sum(axis=1)
    is_dense = (2 * fan_in >= layer.n_inputs) & (fan_in >= FEWEST_DENSE) & (fan_in <= MOST_DENSE)
    kinds = np.select([is_next_step, is_count & is_dense, is_count], [NEXT_STEP, DENSE_COUNT, COUNT], WEIGHTED)
    sums = LiteralSums(
        starts=np.cumsum([0, *fan_in]),
        literals=(2 * (layer.sources[used] + first_node) + (weights[used] < 0)).astype(np.uint32),
        sizes=np.abs(weights[used]),
        needs=-bias - np.minimum(weights, 0).sum(axis=1),
        slacks=slacks,
        kinds=kinds.astype(np.uint8),
    )
    return sums, dropped


def _is_next_step(layer: Layer) -> np.ndarray:
    """Which threshold units have the sum of the one before them."""
    is_next = np.zeros(len(layer), bool)
    if layer.steps is not None:
        is_next[:] = True
        is_next[np.cumsum(layer.steps) - layer.steps] = False
    return is_next


def _trees(layer: Layer, first_node: int, blank: int) -> Iterator[Chains]:
    """The links of the units that are quicker in chains."""
    count = layer.n_inputs
    if count < FEWEST_DENSE or layer.sources.shape[1] < count:
        return
    is_first = ~_is_next_step(layer)
    is_in_order = layer.sources.shape[1] == count and (layer.sources[is_first] == np.arange(count)).all()
    weights = (layer.weights if is_in_order else layer.dense().T)[is_first]
    is_chained = (np.abs(weights) == 1).all(axis=1)
    if count <= MOST_DENSE and 2 * is_chained.sum() < len(weights):  # A list with zeros is a dense count.
        is_chained = (np.abs(weights) <= 1).all(axis=1) & (2 * np.count_nonzero(weights, axis=1) >= count)
    unit_of = np.cumsum(is_first) - 1
    chained = np.flatnonzero(is_chained)
    for start in range(0, len(chained), MOST_LINKED):
        units = chained[start : start + MOST_LINKED]
        own = weights[units].astype(np.int64)
        places = np.flatnonzero(np.isin(unit_of, units))
        numbers = np.searchsorted(units, unit_of[places])
        low = np.minimum(own, 0).sum(axis=1)[numbers]
        high = np.maximum(own, 0).sum(axis=1)[numbers]
        biases = clamped_bias(layer.bias[places], low, high).astype(np.int64)
        tree = tree_of(
            own, UnitSteps(units=numbers, nodes=first_node + places, biases=biases), first_node - count, blank
        )
        if own.all() or len(tree.literals) + _LITERALS_A_LINK * len(units) < np.count_nonzero(own):
            yield tree


def _with_constants_settled(layer: Layer, needs: np.ndarray) -> np.ndarray:
    """A constant unit's bias lies right at the end of its range, where cut weights would find a near tie every time."""
    always = layer.bias + np.minimum(layer.weights, 0).sum(axis=1) >= 0
    never = layer.bias + np.maximum(layer.weights, 0).sum(axis=1) < 0
    return np.select([always, never], [-_FAR, _FAR], needs)


def _joined(parts: list[LiteralSums]) -> LiteralSums:
    empty = np.zeros(0, np.int64)
    counts = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
    return LiteralSums(
        starts=np.cumsum(counts),
        literals=np.concatenate([empty.astype(np.uint32), *(part.literals for part in parts)]),
        sizes=np.concatenate([empty, *(part.sizes for part in parts)]),
        needs=np.concatenate([empty, *(part.needs for part in parts)]),
        slacks=np.concatenate([empty, *(part.slacks for part in parts)]),
        kinds=np.concatenate([empty.astype(np.uint8), *(part.kinds for part in parts)]),
    )


def _first_layer(layer: Layer, players: np.ndarray, inputs: np.ndarray | None) -> FirstLayer:
    """Each unit is scaled by the power of two that makes its products whole, or else by the largest that fits."""
    whole_bits, fraction_bits = (0, 0) if inputs is None else _bits_around_the_point(inputs)
    is_next_step = _is_next_step(layer)
    sum_of = np.cumsum(~is_next_step) - 1
    long_weights = layer.weights[~is_next_step]
    no_bias = np.zeros(len(long_weights), np.int64)  # The true one may be a fraction. It goes into `needs`.
    weights, _, dropped, _ = shortened(long_weights, no_bias, np.abs(long_weights).sum(axis=1), _WORD_BITS)
    lengths = np.frexp(np.abs(weights).sum(axis=1).astype(np.float64))[1] + whole_bits
    shifts = np.minimum(fraction_bits, SUM_BITS - lengths)
    needs = []
    for bias, shift in zip(layer.bias.tolist(), (shifts - dropped)[sum_of].tolist(), strict=True):
        top = bias.numerator << max(shift, 0)
        bottom = bias.denominator << max(-shift, 0)
        need = -top // bottom + 1 if layer.strict else -(top // bottom)
        needs.append(min(max(need, -_FAR), _FAR))
    units, places = np.nonzero(weights)
    sources = layer.sources[~is_next_step][units, places]
    keys = units * (players.max() + 1) + players[sources]
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")  # Short keys sort quickest.
    return FirstLayer(
        starts=np.cumsum([0, *np.count_nonzero(weights, axis=1)[sum_of] * ~is_next_step]),
        inputs=sources[order].astype(np.uint32),
        players=players[sources[order]].astype(np.uint32),
        weights=np.ldexp(weights[units, places].astype(np.float64), shifts[units].astype(np.int32))[order],
        needs=_with_constants_settled(layer, np.array(needs)) if inputs is None else np.array(needs),
        is_rounded=shifts[sum_of] < fraction_bits,
        is_next_step=is_next_step,
    )


def _bits_around_the_point(inputs: np.ndarray) -> tuple[int, int]:
    """No input passes 2 to the first number in size, and all are whole once multiplied by 2 to the second."""
    mantissas, exponents = np.frexp(np.abs(inputs[inputs != 0]))
    if not len(mantissas):
        return 0, 0
    digits = np.ldexp(mantissas, _MANTISSA_BITS).astype(np.int64)
    trailing_zeros = np.frexp((digits & -digits).astype(np.float64))[1] - 1
    return int(exponents.max()), int((_MANTISSA_BITS - exponents - trailing_zeros).max())
