"""A question as a CP-SAT model on the network's integers. Units that the held features decide are left out.

The solver is given no sum that can pass 30 bits. OR-Tools 9.15 adds some coefficients in 32 bits, and has then called
feasible models infeasible (google/or-tools, issue 5293). A longer sum is written as on paper, in digits with carries.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from ortools.sat.python import cp_model
from ortools.sat.python.cp_model import IntVar, LinearExpr

from shapcircuits.errors import WorkerError
from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network
from shapcircuits.queries.solver.arithmetic import Arithmetic
from shapcircuits.queries.solver.question import NO_ANSWER, Outcome, Question
from shapcircuits.queries.solver.variables import Linear, Variable

_QUOTED_CHARACTERS = 200
_MOST_BITS = 28  # Of a sum without its carries, which can double it twice.


class _Scores(NamedTuple):
    """A layer's scores: bounds on each, and a way to write one as a sum."""

    lows: np.ndarray
    highs: np.ndarray
    sum_of: Callable[[int], Linear]


class _HiddenUnit(NamedTuple):
    """The scores of a unit's layer, and its place among them."""

    scores: _Scores
    place: int


class _LongSum(NamedTuple):
    """A sum whose `dropped` lowest bits are left out of the model. What they add up to is in `carry`."""

    whole: Linear
    dropped: int
    carry: IntVar


class Program:
    """Its solutions are the answers to the question.

    Low digits seldom matter, so their carries are left free until a solution turns out to rest on a wrong one.
    """

    def __init__(self, network: Network, arithmetic: Arithmetic, question: Question) -> None:
        self._network = network
        self._question = question
        self._model = cp_model.CpModel()
        self._long_sums: list[_LongSum] = []
        self._variables = {
            feature: Variable(self._model, len(arithmetic.tables[feature]), is_ordered=arithmetic.is_ordered[feature])
            for feature in np.flatnonzero(question.free).tolist()
        }
        # All hidden units so far: which are surely on, which are open, and the Booleans of those that are read.
        self._hidden: list[_HiddenUnit] = []
        self._is_on = np.zeros(0, bool)
        self._is_open = np.zeros(0, bool)
        self._fired: dict[int, IntVar] = {}
        scores = self._first_scores(arithmetic)
        for layer in arithmetic.later:
            scores = self._next_scores(scores, layer)
        self._require_class(scores)
        if question.region.radius is not None:
            self._require_ball(question.region.radius)

    def any_answer(self, deadline: float) -> Outcome:
        """Some answer, or a proof that there is none, or neither if the time runs out."""
        return self._solve(deadline, least=0)

    def nearest_answer(self, deadline: float, least: int, most: int) -> Outcome:
        """The answer with the fewest changes, which are known to be `least` or more. It looks only up to `most`."""
        changes = self._changes_from(self._question.row)
        self._model.add_linear_constraint(changes, least, most)
        self._model.minimize(changes)
        return self._solve(deadline, least)

    def _solve(self, deadline: float, least: int) -> Outcome:
        """Solve; and once more with all digits, if the network itself rejects the solution."""
        for variable in self._variables.values():
            variable.close()
        solver = _new_solver()
        while True:
            seconds = deadline - time.monotonic()
            if seconds <= 0:
                break
            solver.parameters.max_time_in_seconds = seconds
            status = solver.solve(self._model)
            if status == cp_model.INFEASIBLE:
                return NO_ANSWER
            if status == cp_model.MODEL_INVALID:
                raise WorkerError(f"the solver refused the network: {self._model.validate()[:_QUOTED_CHARACTERS]}")
            if status == cp_model.UNKNOWN:
                break
            if self._model.has_objective():
                least = max(least, round(solver.best_objective_bound))  # Both bound and objective are whole.
            found = self._solution(solver)
            classes = self._network.classify(found[None])
            if self._question.is_wanted(classes)[0]:
                return Outcome(found=found, least=least)
            if not self._long_sums:
                raise WorkerError("the solver OR-Tools gave an answer that the network rejects. Please report this")
            while self._long_sums:
                self._add_low_digits(self._long_sums.pop())
        return Outcome(found=None, least=least)

    def _solution(self, solver: cp_model.CpSolver) -> np.ndarray:
        """The solver's solution, as levels."""
        levels = self._question.row.copy()
        for feature, variable in self._variables.items():
            levels[feature] = variable.level(solver, near=int(levels[feature]))
        return levels

    def _with_same_sign(self, whole: Linear) -> LinearExpr:
        """A short expression that is >= 0 just where the sum is: the sum itself, or its high bits and a carry."""
        dropped = whole.reach.bit_length() - _MOST_BITS
        if dropped <= 0:
            return whole.expression
        carry = self._new_carry(whole)
        self._long_sums.append(_LongSum(whole=whole, dropped=dropped, carry=carry))
        return whole.each(lambda number: number >> dropped).expression + carry

    def _add_low_digits(self, long_sum: _LongSum) -> None:
        """Tie the carry to the dropped bits. From the lowest digit up, with `base` 2 to the digit's width:

        the sum of the numbers' digits + the carry from below = base * the carry to above + a rest below base
        """
        whole, dropped, last_carry = long_sum
        digit_bits = max(_MOST_BITS - len(whole.weights).bit_length(), 1)
        below: IntVar | int = 0
        for lowest in range(0, dropped, digit_bits):
            highest = min(lowest + digit_bits, dropped)
            base = 2 ** (highest - lowest)
            above = last_carry if highest == dropped else self._new_carry(whole)
            digits = whole.each(partial(_digit, lowest=lowest, base=base))
            self._model.add_linear_constraint(digits.expression + below - base * above, 0, base - 1)
            below = above

    def _new_carry(self, whole: Linear) -> IntVar:
        """Each weight and the constant add less than one to a carry."""
        return self._model.new_int_var(0, len(whole.weights), "")

    def _changes_from(self, levels: np.ndarray) -> LinearExpr:
        """The number of free features that differ from these levels."""
        changes = [variable.differs_from(int(levels[feature])) for feature, variable in self._variables.items()]
        return LinearExpr.sum(changes)

    def _first_scores(self, arithmetic: Arithmetic) -> _Scores:
        """The first layer. What held features add to a unit is fixed, and so is what it gets from one it ignores."""
        row = self._question.row
        free = self._question.free
        fixed = arithmetic.bias.copy()
        for feature in np.flatnonzero(~free):
            fixed += arithmetic.tables[feature][row[feature]]
        is_read = (arithmetic.highs != arithmetic.lows) & free[:, None]
        fixed += np.where(is_read, 0, arithmetic.lows)[free].sum(axis=0)

        def sum_of(unit: int) -> Linear:
            variables = []
            weights = []
            constant = int(fixed[unit])
            for feature in np.flatnonzero(is_read[:, unit]).tolist():
                part = self._variables[feature].value_of(arithmetic.tables[feature][:, unit].tolist())
                variables += part.variables
                weights += part.weights
                constant += part.constant
            return Linear(variables=variables, weights=weights, constant=constant)

        lows = fixed + (arithmetic.lows * is_read).sum(axis=0)
        highs = fixed + (arithmetic.highs * is_read).sum(axis=0)
        return _Scores(lows=lows, highs=highs, sum_of=sum_of)

    def _next_scores(self, before: _Scores, layer: Layer) -> _Scores:
        """A later layer. Of the units before it, only those that it reads and bounds leave open get a Boolean."""
        self._hidden += [_HiddenUnit(before, place) for place in range(len(before.lows))]
        self._is_on = np.append(self._is_on, before.lows >= 0)
        self._is_open = np.append(self._is_open, (before.lows < 0) & (before.highs >= 0))
        sources = layer.sources + (len(self._hidden) - layer.n_inputs)
        weights = np.where(self._is_open[sources], layer.weights, 0)
        for source in np.unique(sources[weights != 0]).tolist():
            if source not in self._fired:
                scores, place = self._hidden[source]
                self._fired[source] = self._fires(scores.sum_of(place))
        fixed = layer.bias + np.where(self._is_on[sources], layer.weights, 0).sum(axis=1)
        lows = fixed + np.minimum(weights, 0).sum(axis=1)
        highs = fixed + np.maximum(weights, 0).sum(axis=1)

        def sum_of(unit: int) -> Linear:
            read = np.flatnonzero(weights[unit])
            variables = [self._fired[source] for source in sources[unit, read].tolist()]
            return Linear(variables=variables, weights=weights[unit, read].tolist(), constant=int(fixed[unit]))

        return _Scores(lows=lows, highs=highs, sum_of=sum_of)

    def _fires(self, score: Linear) -> IntVar:
        """A Boolean for a unit."""
        fires = self._model.new_bool_var("")
        short = self._with_same_sign(score)
        self._model.add(short >= 0).only_enforce_if(fires)
        self._model.add(short < 0).only_enforce_if(~fires)
        return fires

    def _require_ball(self, radius: int) -> None:
        """Stay within the region's ball. Held features in which the row is off its centre use up some of the radius."""
        centre = np.array(self._question.region.centre)
        spent = np.count_nonzero((self._question.row != centre) & ~self._question.free)
        self._model.add(self._changes_from(centre) <= radius - int(spent))

    def _require_class(self, scores: _Scores) -> None:
        """The goal beats every other class; or, without a goal, some rival beats the row's own."""
        own = self._question.own
        goal = self._question.goal
        outputs = [scores.sum_of(output) for output in range(len(scores.lows))]
        if len(outputs) == 1:
            short = self._with_same_sign(outputs[0])
            wanted = 1 - own if goal is None else goal
            self._model.add(short >= 0 if wanted == 1 else short < 0)
            return

        def beats(winner: int, loser: int) -> cp_model.Constraint:
            lead = outputs[winner].minus(outputs[loser])
            if winner > loser:  # Among equal scores, the first class wins.
                lead = lead._replace(constant=lead.constant - 1)
            return self._model.add(self._with_same_sign(lead) >= 0)

        if goal is not None:
            for other in set(range(len(outputs))) - {goal}:
                beats(goal, other)
            return
        wins = {rival: self._model.new_bool_var("") for rival in range(len(outputs)) if rival != own}
        for rival, does_win in wins.items():
            beats(rival, own).only_enforce_if(does_win)
        self._model.add_bool_or(wins.values())


def _digit(number: int, lowest: int, base: int) -> int:
    """The digit that starts at this bit. A negative number has digits from 0 up too, below a negative high part."""
    return (number >> lowest) % base


def _new_solver() -> cp_model.CpSolver:
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1  # With more, the same question could get another answer each time.
    # The known false proofs all come from presolve, which rewrites the model in ways that we cannot check.
    solver.parameters.cp_model_presolve = False
    # Learned clauses do the work on threshold units. The relaxation costs more than it saves.
    solver.parameters.linearization_level = 0
    solver.parameters.cp_model_probing_level = 0
    solver.parameters.symmetry_level = 0
    return solver
