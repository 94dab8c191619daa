"""Algorithm 1 of León (2023): a dDBC to an equal dDBCSFi(2), in one pass and with shared gates."""

from functools import reduce

from shapcircuits.circuit.gates import GateBuilder, Gates
from shapcircuits.circuit.properties import scope_key
from shapcircuits.errors import InputError
from shapcircuits.runtime.budget import Meter

# A rewritten gate, and the variables below it as a bit mask.
_Scoped = tuple[int, int]
_FALSE, _TRUE = (GateBuilder.FALSE, 0), (GateBuilder.TRUE, 0)


def smooth(gates: Gates, meter: Meter) -> Gates:
    """An equal circuit that is smooth with fan-in 2. Refuses one that is not decomposable; assumes determinism."""
    meter.stage = f"smoothing a circuit of {len(gates):,} gates"
    rewriter = _Rewriter(gates, meter)
    roots = gates.fold(rewriter.leaf, rewriter.negate, rewriter.conjoin, rewriter.disjoin)
    return rewriter.builder.finish([gate for gate, _ in roots])


class _Rewriter:
    def __init__(self, gates: Gates, meter: Meter) -> None:
        self.builder, self._meter, self._sizes = GateBuilder(gates.sizes), meter, gates.sizes.tolist()
        self._tautologies = {scope_key(0): GateBuilder.TRUE}
        self._leaves: set[int] = set()
        self._negation: dict[int, int] = {}
        self._steps = 0

    def leaf(self, variable: int, level: int) -> _Scoped:
        gate = self.builder.leaf(variable, level)
        self._leaves.add(gate)
        return gate, 1 << variable

    def negate(self, child: _Scoped) -> _Scoped:
        gate, scope = child
        variable = scope.bit_length() - 1
        if gate in self._leaves:
            levels = [self.leaf(variable, level) for level in range(self._sizes[variable])]
            negation = self.disjoin([other for other in levels if other != child])[0]
        else:
            negation = self.builder.negate(gate)
        self._negation[gate] = negation
        return negation, scope

    def conjoin(self, children: list[_Scoped]) -> _Scoped:
        if _FALSE in children:
            return _FALSE
        result, scope = _TRUE
        for gate, below in dict.fromkeys(children):
            if shared := scope & below:
                raise InputError(
                    f"the circuit is not decomposable: two children of an AND gate use variable {shared.bit_length()} "
                    "(counted from 1)"
                )
            result, scope = self._and(result, gate), scope | below
        return result, scope

    def disjoin(self, children: list[_Scoped]) -> _Scoped:
        live = dict(child for child in children if child != _FALSE)
        scope = reduce(int.__or__, live.values(), 0)
        every_level = scope.bit_count() == 1 and len(live.keys() & self._leaves) == self._sizes[scope.bit_length() - 1]
        if every_level or GateBuilder.TRUE in live or any(self._negation.get(gate) in live for gate in live):
            return _TRUE
        return self._or([self._and(gate, self._tautology(scope & ~below)) for gate, below in live.items()]), scope

    def _tautology(self, scope: int) -> int:
        """The AND of (v = 0 OR v = 1 OR ...) over a set of variables, as a chain whose tails are shared."""
        unknown, rest = [], scope
        while (gate := self._tautologies.get(scope_key(rest))) is None:
            unknown.append(rest)
            rest &= rest - 1
        for part in reversed(unknown):
            variable = (part & -part).bit_length() - 1
            either = self._or([self.builder.leaf(variable, level) for level in range(self._sizes[variable])])
            gate = self._tautologies[scope_key(part)] = self._and(either, gate)
        return gate

    def _and(self, left: int, right: int) -> int:
        self._steps += 1
        if not self._steps % 4096:
            self._meter.reserve(0)
        return self.builder.conjoin((left, right))

    def _or(self, gates: list[int]) -> int:
        return reduce(lambda left, right: self.builder.disjoin((left, right)), gates, GateBuilder.FALSE)
