"""Algorithm 1 of León (2023): a dDBC to an equal dDBCSFi(2), in one pass and with shared gates."""

from functools import reduce

from shapcircuits.circuit.gates import GateBuilder, Gates
from shapcircuits.circuit.properties import scope_key
from shapcircuits.errors import InputError
from shapcircuits.runtime.budget import Meter

# A rewritten gate, and the variables below it as a bit mask.
_Scoped = tuple[int, int]
_FALSE = (GateBuilder.FALSE, 0)
_TRUE = (GateBuilder.TRUE, 0)
_STEPS_A_CHECK = 4096


def smooth(gates: Gates, meter: Meter) -> Gates:
    """An equal circuit that is smooth with fan-in 2. Refuses one that is not decomposable; assumes determinism."""
    meter.stage = f"smoothing a circuit of {len(gates):,} gates"
    rewriter = _Rewriter(gates, meter)
    roots = gates.fold(rewriter.leaf, rewriter.negate, rewriter.conjoin, rewriter.disjoin)
    return rewriter.builder.finish([gate for gate, _ in roots])


class _Rewriter:
    """The rule for each kind of gate, as `Gates.fold` takes them."""

    def __init__(self, gates: Gates, meter: Meter) -> None:
        self.builder = GateBuilder(gates.sizes)
        self._meter = meter
        self._sizes = gates.sizes.tolist()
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
        if gate in self._leaves:
            # "Not this level" is "one of the others", which needs no NOT.
            variable = scope.bit_length() - 1
            leaves = [self.leaf(variable, level) for level in range(self._sizes[variable])]
            negation, _ = self.disjoin([other for other in leaves if other != child])
        else:
            negation = self.builder.negate(gate)
        self._negation[gate] = negation
        return negation, scope

    def conjoin(self, children: list[_Scoped]) -> _Scoped:
        if _FALSE in children:
            return _FALSE
        result, scope = _TRUE
        for gate, below in dict.fromkeys(children):
            shared = scope & below
            if shared:
                raise InputError(
                    f"the circuit is not decomposable: two children of an AND gate use variable {shared.bit_length()} "
                    "(counted from 1)"
                )
            result = self._and(result, gate)
            scope |= below
        return result, scope

    def disjoin(self, children: list[_Scoped]) -> _Scoped:
        live = dict(child for child in children if child != _FALSE)  # each gate's scope
        scope = reduce(int.__or__, live.values(), 0)
        if self._is_plainly_true(live, scope):
            return _TRUE
        # This is the smoothing: each child is conjoined with a tautology over the variables that only the others have.
        padded = [self._and(gate, self._tautology(scope & ~below)) for gate, below in live.items()]
        return self._or(padded), scope

    def _is_plainly_true(self, children: dict[int, int], scope: int) -> bool:
        """Whether an OR has among its children every level of one variable, or TRUE, or a gate and its negation."""
        if scope.bit_count() == 1:
            variable = scope.bit_length() - 1
            if len(children.keys() & self._leaves) == self._sizes[variable]:
                return True
        return GateBuilder.TRUE in children or any(self._negation.get(gate) in children for gate in children)

    def _tautology(self, scope: int) -> int:
        """The AND of (v = 0 OR v = 1 OR ...) over a set of variables, as a chain whose tails are shared."""
        # Drop the lowest variable until a known tail is left. Then put the variables back, one link each.
        unknown = []
        rest = scope
        gate = self._tautologies.get(scope_key(rest))
        while gate is None:
            unknown.append(rest)
            rest &= rest - 1
            gate = self._tautologies.get(scope_key(rest))
        for tail in reversed(unknown):
            lowest = (tail & -tail).bit_length() - 1
            any_level = self._or([self.builder.leaf(lowest, level) for level in range(self._sizes[lowest])])
            gate = self._and(any_level, gate)
            self._tautologies[scope_key(tail)] = gate
        return gate

    def _and(self, left: int, right: int) -> int:
        self._steps += 1
        if not self._steps % _STEPS_A_CHECK:
            self._meter.reserve(0)
        return self.builder.conjoin((left, right))

    def _or(self, gates: list[int]) -> int:
        """A chain of ORs of two children each."""
        return reduce(lambda left, right: self.builder.disjoin((left, right)), gates, GateBuilder.FALSE)
