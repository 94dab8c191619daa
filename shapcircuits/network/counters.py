"""A network as clauses with auxiliary variables: sequential counters (Sinz 2005; León 2023, section 1.1).

The clauses are linear in the number of counter cells, so they suit SAT checks on networks of any width. Each
auxiliary variable is defined by an equivalence, so every input extends to exactly one model.
"""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise

from shapcircuits.network.layer import Layer
from shapcircuits.runtime.budget import Meter

Terms = dict[int, int]
"""The weight of each literal in a sum."""

_Steps = list[tuple[int, int]]
"""The pairs (literal, weight) of a sum, in the order in which a counter takes them."""

_VARIABLES_A_CHECK = 8192
_FEW_CELLS = 4096  # A row of a counter that is no longer is not worth a look at the meter.
_BYTES_A_CELL = 400


class CounterEncoding:
    """Clauses under construction. Variables 1 to `n_inputs` are the inputs, and the literal `true` always holds."""

    def __init__(self, n_inputs: int, meter: Meter) -> None:
        self.true = n_inputs + 1
        self.top = self.true  # The highest variable in use.
        self.clauses: list[list[int]] = [[self.true]]
        self._meter = meter

    def fresh(self) -> int:
        """A variable that no clause has yet."""
        self.top += 1
        if not self.top % _VARIABLES_A_CHECK:
            self._meter.reserve(0)
        return self.top

    def all_of(self, literals: Sequence[int]) -> int:
        """A literal that is true exactly when all of these are."""
        needed = [literal for literal in dict.fromkeys(literals) if literal != self.true]
        if -self.true in needed:
            return -self.true
        if not needed:
            return self.true
        if len(needed) == 1:
            return needed[0]
        result = self.fresh()
        self.clauses.append([result, *(-literal for literal in needed)])
        self.clauses += [[-result, literal] for literal in needed]
        return result

    def any_of(self, literals: Sequence[int]) -> int:
        return -self.all_of([-literal for literal in literals])

    def at_least(self, terms: Terms, bound: int) -> int:
        """A literal for "the weights of the true literals add up to `bound` or more"; `terms` maps literal to weight.

        c(k, t) says that the terms from k on reach t: c(k, t) = (l_k AND c(k + 1, t - w_k)) OR c(k + 1, t).
        """
        steps, bound = self._positive(terms, bound)
        needs_by_step = self._open_needs(steps, bound)
        cells: dict[int, int] = {}  # c(k, t) by t, from the last k back to the first.
        for (literal, weight), needs in zip(reversed(steps), reversed(needs_by_step), strict=True):
            later = cells
            cells = {}
            for need in needs:
                taken = self._read(later, need - weight)
                skipped = self._read(later, need)
                cells[need] = self._cell(literal, taken, skipped)
        return self._read(cells, bound)

    def classes(self, layers: Sequence[Layer], inputs: Sequence[int]) -> list[int]:
        """A literal for each class, given one for each input bit of the network."""
        fired: list[int] = []
        for number, (layer, following) in enumerate(pairwise(layers), 1):
            self._meter.stage = f"encoding layer {number} with counters"
            fired += [self._fires(layer, inputs, unit) for unit in range(len(layer))]
            inputs = fired[-following.n_inputs :]
        self._meter.stage = "encoding the output layer with counters"
        output = layers[-1]
        if len(output) == 1:
            fires = self._fires(output, inputs, 0)
            return [-fires, fires]
        units = range(len(output))
        beats = {}
        for first, second in combinations(units, 2):  # The earlier unit wins a tie.
            margin = _terms(output, inputs, {first: 1, second: -1})
            gap = int(output.bias[second]) - int(output.bias[first])
            beats[first, second] = self.at_least(margin, gap)
            beats[second, first] = -beats[first, second]
        return [self.all_of([beats[unit, other] for other in units if other != unit]) for unit in units]

    def _fires(self, layer: Layer, inputs: Sequence[int], unit: int) -> int:
        return self.at_least(_terms(layer, inputs, {unit: 1}), -int(layer.bias[unit]))

    def _positive(self, terms: Terms, bound: int) -> tuple[_Steps, int]:
        """The same test without constants, and with positive weights, the largest first: its terms and its bound."""
        steps = []
        for literal, weight in terms.items():
            if literal == self.true:
                bound -= weight
            elif literal == -self.true:
                continue
            elif weight > 0:
                steps.append((literal, weight))
            elif weight < 0:  # w * l = w + (-w) * (NOT l)
                steps.append((-literal, -weight))
                bound -= weight
        steps.sort(key=lambda step: -step[1])
        return steps, bound

    def _open_needs(self, steps: _Steps, bound: int) -> list[set[int]]:
        """For each k, the t for which c(k, t) is asked for, and is neither met already nor out of reach."""
        # rests[k] is the sum of the weights from k on.
        rests = [*accumulate((weight for _, weight in reversed(steps)), initial=0)][::-1]
        rows = [{bound} if 0 < bound <= rests[0] else set()]
        for (_, weight), rest in zip(steps, rests[1:], strict=True):
            row = {need for before in rows[-1] for need in (before, before - weight) if 0 < need <= rest}
            rows.append(row)
            if len(row) > _FEW_CELLS:
                self._meter.reserve(_BYTES_A_CELL * len(row))
        return rows[:-1]

    def _read(self, cells: dict[int, int], need: int) -> int:
        """The literal of c(k, need), given the open cells of row k. Any other is a constant."""
        return self.true if need <= 0 else cells.get(need, -self.true)

    def _cell(self, literal: int, taken: int, skipped: int) -> int:
        """A literal for (`literal` AND `taken`) OR `skipped`. Four clauses do, since `skipped` implies `taken`."""
        if taken == self.true and skipped == -self.true:
            return literal
        cell = self.fresh()
        for clause in ([cell, -skipped], [cell, -literal, -taken], [-cell, taken], [-cell, literal, skipped]):
            if self.true not in clause:
                self.clauses.append([member for member in clause if member != -self.true])
        return cell


def _terms(layer: Layer, inputs: Sequence[int], signs: dict[int, int]) -> Terms:
    """The weight of each input literal in a signed sum of the layer's units."""
    terms: Terms = {}
    for unit, sign in signs.items():
        for source, weight in zip(layer.sources[unit].tolist(), layer.weights[unit].tolist(), strict=True):
            terms[inputs[source]] = terms.get(inputs[source], 0) + sign * weight
    return terms
