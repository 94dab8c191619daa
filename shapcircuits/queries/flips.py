"""For each row, the nearest input of another class, by the best way that the model allows."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import count

import numpy as np

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.compilers.diagram import obdd
from shapcircuits.compilers.models import diagram_of
from shapcircuits.errors import BudgetError
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.network.problem import Problem
from shapcircuits.queries.counts import census_of
from shapcircuits.queries.nearest import NONE, NearestSearch
from shapcircuits.queries.solver.oracle import Oracle
from shapcircuits.queries.solver.question import NO_ANSWER, Outcome, Question
from shapcircuits.queries.solver.tasks import end_of, nearest_answers
from shapcircuits.queries.subject import Subject
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import run_in_child
from shapcircuits.runtime.progress import progress
from shapcircuits.search.gates import is_small_ball

# Shares of the time that is left: for a diagram that growing balls can stand in for, and for the last try before the
# solver.
_WHOLE_SHARE = 0.2
_BEFORE_SOLVER_SHARE = 0.8
_CLIMBED_RADIUS = 3  # Smaller balls of gates are searched in less time than a climb takes.
_TITLE = "Searching for changes"


def find_flips(subject: Subject, questions: Sequence[Question], outcomes: list[Outcome], meter: Meter) -> None:
    """Settle each question's open outcome, in place, so that what is done is kept if the budget ends.

    An outcome without an answer then proves that there is none; others may be unproved. The ways are, in order: a
    diagram of the whole region, growing balls around each row, and the solver.
    """
    model = subject.model
    if isinstance(model, Circuit):
        _on_diagram(diagram_of(model, subject.region, meter), questions, outcomes, meter)
        return
    if not subject.is_wide:
        diagram = _diagram_if_small(model, subject.region, meter)
        if diagram is not None:
            _on_diagram(diagram, questions, outcomes, meter)
            return
    if subject.region.radius is None and not model.is_wide:
        with suppress(BudgetError), meter.share(_BEFORE_SOLVER_SHARE):
            _in_growing_balls(model, questions, outcomes, meter)
    _solve_open(model, questions, outcomes, meter)


def _diagram_if_small(network: Network, region: Region, meter: Meter) -> Diagram | None:
    """The region's diagram, or None if it looks too large or outlasts its share of the budget."""
    is_ball = region.radius is not None
    if not is_ball and obdd.looks_too_large(Problem.of(network, region, meter)):
        return None
    share = _BEFORE_SOLVER_SHARE if is_ball else _WHOLE_SHARE
    with suppress(BudgetError), meter.share(share):
        return diagram_of(network, region, meter)
    return None


def _on_diagram(diagram: Diagram, questions: Sequence[Question], outcomes: list[Outcome], meter: Meter) -> None:
    search = NearestSearch(diagram)
    with progress(_TITLE, len(questions)) as update:
        for index, question in enumerate(questions):
            meter.stage = f"searching from distinct row {index + 1:,} of {len(questions):,}"
            meter.check_time()
            outcomes[index] = _nearest(search, diagram.outside, question)
            update(index + 1)


def _nearest(search: NearestSearch, n_classes: int, question: Question) -> Outcome:
    wanted = np.append(question.is_wanted(np.arange(n_classes)), False)  # The last terminal is outside the region.
    terminal, changed = search(question.row, ~question.free, wanted)
    if terminal == NONE:
        return NO_ANSWER
    return Outcome(found=changed, least=question.distance(changed))


def _in_growing_balls(network: Network, questions: Sequence[Question], outcomes: list[Outcome], meter: Meter) -> None:
    """Raise each outcome's bound radius by radius, in place, so that it is kept if the time runs out.

    On dense layers and on gates, enumeration proves small distances far sooner than the solver does. Each radius is
    tried for all rows, since the next takes far longer.
    """
    oracle = cache(partial(Oracle, network))
    with progress(_TITLE, len(questions)) as update:
        for radius in count():
            pending = [index for index, outcome in enumerate(outcomes) if outcome.is_open]
            if not pending:
                return
            update(len(questions) - len(pending))
            for index in pending:
                question = questions[index]
                free = np.flatnonzero(question.free).tolist()
                ball = Region.around(question.row, free, radius)
                if network.is_of_gates and not is_small_ball(ball):
                    return
                found = None
                if network.is_of_gates and radius >= _CLIMBED_RADIUS:
                    found = _by_climbing(oracle(), question, radius, meter)
                if found is None:
                    found = _in_ball(network, question, ball, meter)
                if found is not None:
                    outcomes[index] = Outcome(found=found, least=radius)
                else:
                    outcomes[index] = Outcome(found=None, least=radius + 1) if radius < len(free) else NO_ANSWER


def _by_climbing(oracle: Oracle, question: Question, radius: int, meter: Meter) -> np.ndarray | None:
    """An answer within the radius, if a greedy search meets one. That spares the search of a whole ball."""
    found = oracle.climbed(question, time.monotonic() + meter.seconds_left).found
    return found if found is not None and question.distance(found) <= radius else None


def _in_ball(network: Network, question: Question, ball: Region, meter: Meter) -> np.ndarray | None:
    """Some answer within the ball, or None if it holds none."""
    census = census_of(network, ball, meter)
    if census is None:
        search = NearestSearch(diagram_of(network, ball, meter))
        return _nearest(search, len(network.classes), question).found
    is_wanted = question.is_wanted(np.arange(len(census.counts)))
    reached = np.flatnonzero(is_wanted & np.array(census.counts, bool))
    return census.examples[reached[0]] if len(reached) else None


def _solve_open(network: Network, questions: Sequence[Question], outcomes: list[Outcome], meter: Meter) -> None:
    """Replace each open outcome by the solver's, in place. Raises BudgetError if one stays open."""
    pending = [index for index, outcome in enumerate(outcomes) if outcome.is_open]
    if not pending:
        return
    meter.advice = "Hold more features, ask about fewer rows, or raise the budget."
    asked = [questions[index] for index in pending]
    known = [outcomes[index].least for index in pending]
    solved: list[tuple[int, Outcome]] = []
    try:
        run_in_child(nearest_answers, (network, asked, known, end_of(meter)), meter, _TITLE, solved)
    finally:
        for number, outcome in solved:
            outcomes[pending[number]] = outcome
    for outcome in outcomes:
        if outcome.is_open:
            meter.advice = f"A row's distance is at least {outcome.least}. {meter.advice}"
            raise meter.exceeded(f"the time budget of {meter.budget.seconds:g} s ran out")
