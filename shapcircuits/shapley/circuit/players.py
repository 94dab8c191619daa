"""Attributions of a circuit to players of several features each.

Owen's integral (see `sweep.py`) needs each player to be one variable. Here, instead, every coalition S is tried. Its
worth is the chance that the circuit is true when each literal "variable j has level v" has the probability

    q[j, v] = (v == x[j])  if j's player is in S, and else its marginal p[j, v]

for the row x. One forward pass gives that chance, with OR as a sum and AND as a product. A player's value is the sum of
w(|S|) * (worth(S with it) - worth(S)) over the coalitions S without it, where a `ValueRule` gives w. So a worth adds

    + w(|S| - 1) * worth(S)  to each player in S,  and  - w(|S|) * worth(S)  to each other player,

and none need be kept. Each SIMD lane takes one coalition. Players that cannot change the worth are left out, and get 0.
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
_HOPELESS_PLAYERS = 100  # More count as this many, so that their coalitions can be counted in a float.
_TERM_NANOSECONDS = 0.3
_LITERAL_NANOSECONDS = 1.5


class _Subgame(NamedTuple):
    """One row under one of the distribution's products."""

    row: int
    weight: float  # the product's, with the label's sign
    shares: np.ndarray  # p, by slot
    players: np.ndarray  # those that can change the worth, ascending


class _CoalitionSpan(NamedTuple):
    """The coalitions from `start` to `stop`. Bit i of a coalition's number says whether `subgame.players[i]` is in."""

    subgame: _Subgame
    start: int
    stop: int


class CoalitionSweeper(Sweeper):
    """A `Sweeper` whose values belong to players. `owners` gives each variable's."""

    def __init__(
        self, source: Gates | Diagram, distribution: Distribution, labels: list[int], owners: np.ndarray, meter: Meter
    ) -> None:
        super().__init__(source, distribution, labels, len(owners), meter)
        self._owners = owners

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        """The attributions of "the class is `label`": shape (rows, players)."""
        plan, sign = self.plan_for(label, meter)
        subgames = self._subgames(plan, sign, levels, rule)
        nanoseconds = _TERM_NANOSECONDS * len(plan.terms) + _LITERAL_NANOSECONDS * plan.offsets[-1]
        _require_time(subgames, nanoseconds, meter)
        weights_by_size = rule.by_size(_MOST_PLAYERS)
        scratch = per_thread(lambda: new_scratch(plan))

        def work(task: _CoalitionSpan) -> tuple[_Subgame, np.ndarray]:
            subgame = task.subgame
            row = levels[subgame.row]
            masks = self._masks(subgame.players, rule)
            weights = weights_by_size[len(subgame.players)]
            part = np.zeros(len(subgame.players))
            _add_coalitions(plan, scratch().values, subgame.shares, row, masks, weights, task.start, task.stop, part)
            return subgame, part

        tasks = [
            _CoalitionSpan(subgame=subgame, start=start, stop=stop)
            for subgame in subgames
            for start, stop in spans(2 ** len(subgame.players), nanoseconds, LANES)
        ]
        values = np.zeros((len(levels), self._owners.max() + 1))
        for subgame, part in in_parallel(work, tasks, "Explaining"):
            values[subgame.row, subgame.players] += subgame.weight * part
            meter.check_time()
        return values

    def _subgames(self, plan: SweepPlan, sign: int, levels: np.ndarray, rule: ValueRule) -> list[_Subgame]:
        """A player counts if it is not pinned, and the plan reads a variable of it that can differ from the row."""
        can_matter = _is_read(plan) & (self._owners != rule.pin)
        subgames = []
        for row, own_levels in enumerate(levels):
            own_slots = plan.offsets[:-1] + own_levels
            for weight, shares in self._products:
                can_differ = shares[own_slots] < 1
                players = np.unique(self._owners[can_matter & can_differ])
                subgames.append(_Subgame(row=row, weight=sign * weight, shares=shares, players=players))
        return subgames

    def _masks(self, players: np.ndarray, rule: ValueRule) -> np.ndarray:
        """For each variable, the bit of a coalition that makes it present, or 0 for none.

        The bit after the players' is always set, which serves a player that is pinned as present.
        """
        is_playing = np.isin(self._owners, players)
        masks = np.where(is_playing, 1 << np.searchsorted(players, self._owners), 0)
        masks[self._owners == rule.pin] = rule.pinned << len(players)
        return masks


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


def _require_time(subgames: list[_Subgame], nanoseconds: float, meter: Meter) -> None:
    """Refuse at once if all coalitions, at `nanoseconds` each, would pass the budget."""
    counts = [len(subgame.players) for subgame in subgames]
    n_coalitions = sum(2.0 ** min(count, _HOPELESS_PLAYERS) for count in counts)
    seconds_each = nanoseconds * 1e-9 / thread_count()
    if n_coalitions * seconds_each > meter.seconds_left:
        coalitions_that_fit = meter.seconds_left / seconds_each / len(subgames)
        fitting = int(np.log2(max(coalitions_that_fit, 1)))
        meter.stage = f"planning a pass over the circuit for each coalition of {max(counts)} players"
        raise meter.exceeded(f"the time budget of {meter.budget.seconds:g} s fits about {fitting} players")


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
