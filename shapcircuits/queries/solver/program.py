"""A question as a CP-SAT model on the network's integers. Units that the held features decide are left out."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from ortools.sat.python import cp_model
from ortools.sat.python.cp_model import IntVar, LinearExpr

from shapcircuits.errors import WorkerError
from shapcircuits.network.network import Network
from shapcircuits.queries.solver.arithmetic import Arithmetic, Sums
from shapcircuits.queries.solver.question import NO_ANSWER, Outcome, Question
from shapcircuits.queries.solver.variables import Linear, Variable

_QUOTED_CHARACTERS = 200


class _Scores(NamedTuple):
    """A layer's scores: bounds on each, a way to write one as an expression, and how far above that it may be."""

    lows: np.ndarray
    highs: np.ndarray
    expression: Callable[[int], LinearExpr]
    slack: int


class Program:
    """Its solutions are all the answers to the question. If weights lost low bits, it may have other solutions too."""

    def __init__(self, network: Network, arithmetic: Arithmetic, question: Question) -> None:
        self._network = network
        self._question = question
        self._model = cp_model.CpModel()
        self._variables = {
            feature: Variable(self._model, len(arithmetic.tables[feature]), is_ordered=arithmetic.is_ordered[feature])
            for feature in np.flatnonzero(question.free).tolist()
        }
        scores = self._first_scores(arithmetic)
        for layer in arithmetic.layers[1:]:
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
        """Solve, and again for as long as the network itself rejects the solution."""
        self._close_variables()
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
            self._exclude(found)
        return Outcome(found=None, least=least)

    def _solution(self, solver: cp_model.CpSolver) -> np.ndarray:
        """The solver's solution, as levels."""
        levels = self._question.row.copy()
        for feature, variable in self._variables.items():
            levels[feature] = variable.level(solver, near=int(levels[feature]))
        return levels

    def _exclude(self, levels: np.ndarray) -> None:
        """Rule out an input that only the lost bits let through."""
        self._model.add(self._changes_from(levels) >= 1)
        self._close_variables()

    def _close_variables(self) -> None:
        for variable in self._variables.values():
            variable.close()

    def _changes_from(self, levels: np.ndarray) -> LinearExpr:
        """The number of free features that differ from these levels."""
        changes = [variable.differs_from(int(levels[feature])) for feature, variable in self._variables.items()]
        return LinearExpr.sum(changes)

    def _first_scores(self, arithmetic: Arithmetic) -> _Scores:
        """The first layer. What held features add to a unit is fixed, and so is what it gets from one it ignores."""
        row = self._question.row
        free = self._question.free
        layer = arithmetic.layers[0]
        fixed = layer.bias.copy()
        for feature in np.flatnonzero(~free):
            fixed += arithmetic.tables[feature][row[feature]]
        is_read = (arithmetic.highs != arithmetic.lows) & free[:, None]
        fixed += np.where(is_read, 0, arithmetic.lows)[free].sum(axis=0)

        def expression(unit: int) -> LinearExpr:
            variables = []
            weights = []
            constant = int(fixed[unit])
            for feature in np.flatnonzero(is_read[:, unit]).tolist():
                part = self._variables[feature].value_of(arithmetic.tables[feature][:, unit].tolist())
                variables += part.variables
                weights += part.weights
                constant += part.constant
            return Linear(variables=variables, weights=weights, constant=constant).expression

        lows = fixed + (arithmetic.lows * is_read).sum(axis=0)
        highs = fixed + (arithmetic.highs * is_read).sum(axis=0)
        return _Scores(lows=lows, highs=highs, expression=expression, slack=layer.slack)

    def _next_scores(self, before: _Scores, layer: Sums) -> _Scores:
        """A later layer. Of the units before it, only those that it reads and bounds leave open get a Boolean."""
        is_on = before.lows >= 0
        may_fire = before.highs + before.slack >= 0
        is_read = layer.weights.any(axis=1)
        is_open = ~is_on & may_fire & is_read
        fired = [self._fires(before.expression(unit), before.slack) for unit in np.flatnonzero(is_open).tolist()]
        weights = layer.weights[is_open].astype(np.int64)
        fixed = layer.bias + layer.weights[is_on].sum(axis=0, dtype=np.int64)
        lows = fixed + np.minimum(weights, 0).sum(axis=0)
        highs = fixed + np.maximum(weights, 0).sum(axis=0)
        expression = partial(_weighted_sum, fired, weights, fixed)
        return _Scores(lows=lows, highs=highs, expression=expression, slack=layer.slack)

    def _fires(self, score: LinearExpr, slack: int) -> IntVar:
        """A Boolean for a unit. Within the slack below its threshold, either value is allowed."""
        fires = self._model.new_bool_var("")
        self._model.add(score >= -slack).only_enforce_if(fires)
        self._model.add(score < 0).only_enforce_if(~fires)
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
        outputs = [scores.expression(output) for output in range(len(scores.lows))]
        if len(outputs) == 1:
            wanted = 1 - own if goal is None else goal
            if wanted == 1:
                self._model.add(outputs[0] >= -scores.slack)
            else:
                self._model.add(outputs[0] < 0)
            return

        def beats(winner: int, loser: int) -> cp_model.Constraint:
            lead = int(winner > loser)  # Among equal scores, the first class wins.
            return self._model.add(outputs[winner] - outputs[loser] >= lead - scores.slack)

        if goal is not None:
            for other in set(range(len(outputs))) - {goal}:
                beats(goal, other)
            return
        wins = {rival: self._model.new_bool_var("") for rival in range(len(outputs)) if rival != own}
        for rival, does_win in wins.items():
            beats(rival, own).only_enforce_if(does_win)
        self._model.add_bool_or(wins.values())


def _weighted_sum(fired: list[IntVar], weights: np.ndarray, fixed: np.ndarray, unit: int) -> LinearExpr:
    read = np.flatnonzero(weights[:, unit]).tolist()
    variables = [fired[source] for source in read]
    return Linear(variables=variables, weights=weights[read, unit].tolist(), constant=int(fixed[unit])).expression


def _new_solver() -> cp_model.CpSolver:
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1  # With more, the same question could get another answer each time.
    # Learned clauses do the work on threshold units. The relaxation and a long presolve cost more than they save.
    solver.parameters.linearization_level = 0
    solver.parameters.max_presolve_iterations = 1
    solver.parameters.cp_model_probing_level = 0
    solver.parameters.symmetry_level = 0
    return solver
