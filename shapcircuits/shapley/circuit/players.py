"""Attributions of a circuit to players of several features each.

Owen's integral (see `sweep.py`) needs each player to be one variable. Here, instead, every coalition S is tried. Its
worth is the chance that the circuit is true when each literal "variable j has level v" has the probability

    q[j, v] = (v == x[j])  if j's player is in S, and else its marginal p[j, v]

for the row x. One forward pass gives that chance, with OR as a sum and AND as a product. A player's value is the sum of
w(|S|) * (worth(S with it) - worth(S)) over the coalitions S without it, where a `ValueRule` gives w. So a worth adds

    + w(|S| - 1) * worth(S)  to each player in S,  and  - w(|S|) * worth(S)  to each other player,

and none need be kept. Each SIMD lane takes one coalition. Players that cannot change the worth are left out, and get 0.

A *subgame* is one row under one of the distribution's products. Its coalitions come in *blocks*, of a vector each.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import Gates
from shapcircuits.features.distribution import Distribution
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.threads import in_parallel, spans, thread_count
from shapcircuits.shapley.circuit.plan import FIRST_LITERAL, SUMS, SweepPlan
from shapcircuits.shapley.circuit.sweep import LANES, Sweeper, forward, new_scratch
from shapcircuits.shapley.methods import per_thread
from shapcircuits.shapley.rules import ValueRule

_MOST_PLAYERS = 48
_NO_PLACE = -1
_HOPELESS_PLAYERS = 100  # More count as this many, so that their coalitions can be counted in a float.
_BYTES_A_SUBGAME = 32
_TERM_NANOSECONDS = 0.3
_LITERAL_NANOSECONDS = 1.5


class _Subgames(NamedTuple):
    """Subgame i is row i // len(weights) under product i % len(weights)."""

    levels: np.ndarray
    weights: np.ndarray  # per product, with the label's sign
    shares: np.ndarray  # (products, slots): p
    owners: np.ndarray  # per variable
    can_matter: np.ndarray  # per variable: whether the plan reads it, and its player is not pinned


class _Playing(NamedTuple):
    """The players that can change a subgame's worth. Bit i of a coalition's number says whether `players[i]` is in."""

    players: np.ndarray
    places: np.ndarray  # per player of the game: its i, or _NO_PLACE
    masks: np.ndarray  # per variable: the bit of a coalition that makes it present, or 0 for none
    values: np.ndarray  # per i

    @classmethod
    def with_room(cls, owners: np.ndarray) -> "_Playing":
        n_players = owners.max() + 1
        return cls(
            players=np.zeros(n_players, np.int64),
            places=np.zeros(n_players, np.int64),
            masks=np.zeros(len(owners), np.int64),
            values=np.zeros(n_players),
        )


class CoalitionSweeper(Sweeper):
    """A `Sweeper` whose values belong to players. `owners` gives each variable's."""

    def __init__(
        self, source: Gates | Diagram, distribution: Distribution, labels: list[int], owners: np.ndarray, meter: Meter
    ) -> None:
        super().__init__(source, distribution, labels, len(owners), meter)
        self._owners = owners.astype(np.int64)
        weights, shares = zip(*self._products, strict=True)
        self._weights = np.array(weights)
        self._shares = np.array(shares)

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        """The attributions of "the class is `label`": shape (rows, players)."""
        plan, sign = self.plan_for(label, meter)
        owners = self._owners
        n_products = len(self._weights)
        can_matter = _is_read(plan) & (owners != rule.pin)
        subgames = _Subgames(np.ascontiguousarray(levels), sign * self._weights, self._shares, owners, can_matter)
        meter.reserve(_BYTES_A_SUBGAME * len(levels) * n_products)
        counts = np.empty(len(levels) * n_products, np.int64)
        _count_players(plan, subgames, _Playing.with_room(owners), counts)
        nanoseconds = _TERM_NANOSECONDS * len(plan.terms) + _LITERAL_NANOSECONDS * plan.offsets[-1]
        _require_time(counts, nanoseconds, meter)
        starts = np.append(0, np.cumsum(-(-(2**counts) // LANES)))  # Each subgame's first block.
        by_size = rule.by_size(_MOST_PLAYERS)
        scratch = per_thread(lambda: (new_scratch(plan).values, _Playing.with_room(owners)))

        def work(span: tuple[int, int]) -> tuple[slice, np.ndarray]:
            start, stop = span
            first, last = np.searchsorted(starts, [start, stop - 1], "right") - 1
            rows = slice(first // n_products, last // n_products + 1)
            part = np.zeros((rows.stop - rows.start, owners.max() + 1))
            _add_blocks(plan, *scratch(), subgames, starts, first, start, stop, by_size, rule.pin, rule.pinned, part)
            return rows, part

        values = np.zeros((len(levels), owners.max() + 1))
        for rows, part in in_parallel(work, spans(int(starts[-1]), LANES * nanoseconds), "Explaining"):
            values[rows] += part
            meter.check_time()
        return values


def _is_read(plan: SweepPlan) -> np.ndarray:
    """For each variable, whether one of its literals is in a term, is the root, or steers a decision."""
    slots = np.append(plan.terms, plan.root)
    is_literal = (slots >= FIRST_LITERAL) & (slots < plan.offsets[-1])
    kinds = plan.runs[:, 0]
    literals = np.append(slots[is_literal], kinds[kinds != SUMS])
    variables = np.searchsorted(plan.offsets, literals, "right") - 1
    is_read = np.zeros(len(plan.offsets) - 1, bool)
    is_read[variables] = True
    return is_read


def _require_time(counts: np.ndarray, nanoseconds: float, meter: Meter) -> None:
    """Refuse at once if all coalitions of so many players a subgame, at `nanoseconds` each, would pass the budget."""
    n_coalitions = np.exp2(np.minimum(counts, _HOPELESS_PLAYERS)).sum()
    seconds_each = nanoseconds * 1e-9 / thread_count()
    if n_coalitions * seconds_each > meter.seconds_left or counts.max(initial=0) > _MOST_PLAYERS:
        coalitions_that_fit = meter.seconds_left / seconds_each / len(counts)
        fitting = min(int(np.log2(max(coalitions_that_fit, 1))), _MOST_PLAYERS)
        meter.stage = f"planning a pass over the circuit for each coalition of {counts.max()} players"
        raise meter.exceeded(f"the time budget of {meter.budget.seconds:g} s fits about {fitting} players")


@kernel
def _count_players(plan: SweepPlan, subgames: _Subgames, playing: _Playing, counts: np.ndarray) -> None:
    for subgame in range(len(counts)):
        counts[subgame] = _list_players(plan, subgames, subgame, playing)


@kernel
def _list_players(plan: SweepPlan, subgames: _Subgames, subgame: int, playing: _Playing) -> int:
    # Fills `players` and `places`. A player counts if a variable of it can matter, and can differ from the row.
    row, product = divmod(subgame, len(subgames.weights))
    for player in range(len(playing.places)):
        playing.places[player] = _NO_PLACE
    count = 0
    for variable in range(len(subgames.owners)):
        player = subgames.owners[variable]
        can_differ = subgames.shares[product, plan.offsets[variable] + subgames.levels[row, variable]] < 1
        if can_differ and subgames.can_matter[variable] and playing.places[player] == _NO_PLACE:
            playing.places[player] = count
            playing.players[count] = player
            count += 1
    return count


@kernel
def _add_blocks(
    plan: SweepPlan,
    slots: np.ndarray,
    playing: _Playing,
    subgames: _Subgames,
    starts: np.ndarray,
    first: int,
    start: int,
    stop: int,
    by_size: np.ndarray,
    pin: int,
    pinned: int,
    out: np.ndarray,
) -> None:
    # Adds the blocks from `start` to `stop` to `out`. They begin in the subgame `first`, and `out` at its row.
    first_row = first // len(subgames.weights)
    for subgame in range(first, len(starts) - 1):
        if starts[subgame] >= stop:
            break
        count = _list_players(plan, subgames, subgame, playing)
        # The bit after the players' is always set, which serves a player that is pinned as present.
        for variable in range(len(subgames.owners)):
            place = playing.places[subgames.owners[variable]]
            is_pinned = subgames.owners[variable] == pin
            playing.masks[variable] = (pinned * is_pinned) << count if place == _NO_PLACE else 1 << place
        values = playing.values[:count]
        for place in range(count):
            values[place] = 0

        row, product = divmod(subgame, len(subgames.weights))
        lowest = max(start - starts[subgame], 0) * LANES
        end = min((stop - starts[subgame]) * LANES, 1 << count)
        shares = subgames.shares[product]
        _add_coalitions(plan, slots, shares, subgames.levels[row], playing.masks, by_size[count], lowest, end, values)
        for place in range(count):
            out[row - first_row, playing.players[place]] += subgames.weights[product] * values[place]


@kernel
def _add_coalitions(
    plan: SweepPlan,
    slots: np.ndarray,
    shares: np.ndarray,
    row: np.ndarray,
    masks: np.ndarray,
    weights: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    # Adds the coalitions from `start` to `stop` to `out`, which has a value for each player. `weights[s + 1]` is w(s).
    always = 1 << len(out)
    for block in range(start, stop, LANES):
        # Set the literals to q. Lane l has the coalition `block + l`.
        for variable in range(len(row)):
            first = plan.offsets[variable]
            for slot in range(first, plan.offsets[variable + 1]):
                if_present = 1.0 * (slot - first == row[variable])
                for lane in range(LANES):
                    is_present = ((block + lane) | always) & masks[variable]
                    slots[np.uint64(slot * LANES + lane)] = if_present if is_present else shares[slot]

        forward(plan, slots)

        for coalition in range(block, min(block + LANES, stop)):
            worth = slots[plan.root * LANES + coalition - block]
            size = 0
            for player in range(len(out)):
                size += (coalition >> player) & 1
            for player in range(len(out)):
                is_member = (coalition >> player) & 1
                weight = weights[size] if is_member else -weights[size + 1]
                out[player] += worth * weight
