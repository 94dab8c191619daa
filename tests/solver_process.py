"""The solver's side of its tests. OR-Tools crashes in a process that has loaded TensorFlow, as other tests do."""

import importlib
import math
from collections.abc import Generator
from contextlib import ExitStack
from unittest.mock import patch

from shapcircuits.queries.solver.climbing import Climber

_CLIMB = Climber.climb
_PROGRAM = "shapcircuits.queries.solver.program"


def load_solver():
    importlib.import_module(_PROGRAM)


def run(function, arguments, climbs=True, most_bits=None, lies=False):
    """A task's result. A solver that `lies` calls every model infeasible."""
    from ortools.sat.python import cp_model

    with ExitStack() as stack:
        if most_bits:
            stack.enter_context(patch(f"{_PROGRAM}._MOST_BITS", most_bits))
        if not climbs:
            stack.enter_context(patch.object(Climber, "climb", try_single_changes))
        if lies:
            stack.enter_context(patch.object(cp_model.CpSolver, "solve", return_value=cp_model.INFEASIBLE))
        result = function(*arguments, lambda stage, share: None)
        return list(result) if isinstance(result, Generator) else result


def try_single_changes(climber, question, deadline):
    return _CLIMB(climber, question, -math.inf)


def largest_constraint(function, argument):
    """Of all the linear constraints that the solver gets in a call, the largest total of the sizes of one's terms."""
    from ortools.sat.python import cp_model

    solve = cp_model.CpSolver.solve
    totals = []

    def measure_and_solve(solver, model):
        tops = [max(variable.domain) for variable in model.proto.variables]
        for constraint in model.proto.constraints:
            if constraint.has_linear():
                terms = zip(constraint.linear.coeffs, constraint.linear.vars, strict=True)
                totals.append(sum(abs(weight) * tops[variable] for weight, variable in terms))
        return solve(solver, model)

    with patch.object(cp_model.CpSolver, "solve", measure_and_solve):
        function(argument)
    return max(totals)
