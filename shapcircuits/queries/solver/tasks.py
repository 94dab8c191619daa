"""What the child process runs: the nearest other class, and reasons, for many rows within one span of time.

`end` is a reading of `time.time`, which all processes share. Work stops there, and returns what it has.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from shapcircuits.network.network import Network
from shapcircuits.queries.shortest import by_length, row_ticker
from shapcircuits.queries.solver.oracle import Oracle
from shapcircuits.queries.solver.question import Outcome, Question
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import Report

_WORKING_SHARE = 0.85  # The rest of the time is for the solver to stop, and for the answers to come back.
_FAIR_SHARES = 3  # Most turns end early, so one may take this many equal shares of the time that is left.


class Reason(NamedTuple):
    """The `held` features are proved to force the class. Unless `is_minimal`, some of them may be to spare."""

    held: np.ndarray
    is_minimal: bool


def end_of(meter: Meter) -> float:
    """The `end` that lets a task return before the meter's budget runs out."""
    return time.time() + _WORKING_SHARE * meter.seconds_left


def _is_proved(question: Question, outcome: Outcome) -> bool:
    """Whether the outcome has the nearest answer, or proves that there is none."""
    if outcome.found is None:
        return math.isinf(outcome.least)
    return outcome.least >= question.distance(outcome.found)


def nearest_answers(
    network: Network, questions: Sequence[Question], known: Sequence[int], end: float, report: Report
) -> Iterator[tuple[int, Outcome]]:
    """Ever better outcomes, with their questions' numbers. Each answer is `known` to need at least so many changes."""
    oracle = Oracle(network)
    deadline = _on_own_clock(end)
    # Climbing is quick, so every row has its climb before the solver gets any. Each is half of the progress shown.
    outcomes = []
    for index, (question, least) in enumerate(zip(questions, known, strict=True)):
        report(f"trying changes of distinct row {index + 1:,} of {len(questions):,}", index / len(questions) / 2)
        climbed = oracle.climbed(question, deadline)
        outcomes.append(climbed._replace(least=max(climbed.least, least)))
        yield index, outcomes[index]

    def is_done(index: int) -> bool:
        return _is_proved(questions[index], outcomes[index])

    for index, until in _turns(len(questions), is_done, deadline):
        stage = f"solving for distinct row {index + 1:,}, whose distance is at least {outcomes[index].least}"
        report(stage, (1 + index / len(questions)) / 2)
        outcome = oracle.improved(questions[index], outcomes[index], until)
        if outcome.least > outcomes[index].least:
            oracle.challenge(questions[index], outcome.least)
        outcomes[index] = outcome
        yield index, outcome


def minimal_reasons(network: Network, questions: Sequence[Question], end: float, report: Report) -> list[Reason]:
    """For each question, a set of its free features that leaves it no answer when held."""
    oracle = Oracle(network)
    weakest_first = np.argsort(oracle.arithmetic.influences(), kind="stable")
    searches = [_Release(oracle, question, weakest_first) for question in questions]

    def is_done(index: int) -> bool:
        return not searches[index].unsure

    for index, until in _turns(len(searches), is_done, _on_own_clock(end)):
        report(f"finding a reason for distinct row {index + 1:,} of {len(searches):,}", index / len(searches))
        searches[index].run(until)
    return [Reason(held=search.held, is_minimal=not search.unsure) for search in searches]


def shortest_reasons(
    network: Network, questions: Sequence[Question], count: int, report: Report
) -> Iterator[list[np.ndarray]]:
    """Up to `count` reasons for each question, shortest first. They come only once they are proved."""
    oracle = Oracle(network)
    for index, question in enumerate(questions):
        escape_from = partial(_escape, oracle, question)
        tick = row_ticker(report, index, len(questions))
        reasons = by_length(escape_from, len(question.row), tick)
        yield list(islice(reasons, count))


def _escape(oracle: Oracle, question: Question, held: np.ndarray) -> list[int] | None:
    """An `Escape` for `by_length`. It has no deadline, since an open outcome would pass for a proof."""
    narrowed = question._replace(free=question.free & ~held)
    found = oracle.any_answer(narrowed, math.inf).found
    if found is None:
        oracle.challenge(narrowed, math.inf)
        return None
    return np.flatnonzero(found != question.row).tolist()


class _Release:
    """Lets go of a row's features for as long as that is proved to keep its class. `unsure` are those yet to try."""

    def __init__(self, oracle: Oracle, question: Question, order: np.ndarray) -> None:
        self.held = question.free.copy()
        self.unsure: list[int] = order[question.free[order]].tolist()
        self._oracle = oracle
        self._question = question

    def run(self, deadline: float) -> None:
        """Try each unsure feature once. After a success it tries twice as many together, which saves proofs."""
        n_held = self.held.sum()
        waiting = self.unsure
        self.unsure = []
        size = 1
        while waiting and time.monotonic() < deadline:
            trial = waiting[:size]
            free = self._question.free & ~self.held
            free[trial] = True
            until = _fair_deadline(deadline, len(waiting) / len(trial))
            outcome = self._oracle.any_answer(self._question._replace(free=free), until)
            if math.isinf(outcome.least):  # The class is forced without them.
                self.held[trial] = False
                size *= 2
            elif len(trial) > 1:  # One of them may be needed.
                size = len(trial) // 2
                continue
            elif outcome.found is None:  # The time ran out. With an answer, the feature would be needed for good.
                self.unsure += trial
            waiting = waiting[len(trial) :]
        self.unsure += waiting
        # The last proof implies all earlier ones, so only it is tested.
        if self.held.sum() < n_held:
            self._oracle.challenge(self._question._replace(free=self._question.free & ~self.held), math.inf)


def _turns(count: int, is_done: Callable[[int], bool], deadline: float) -> Iterator[tuple[int, float]]:
    """Jobs by number, each with the end of its turn, round after round. So one hard row cannot starve the others."""
    while True:
        pending = [index for index in range(count) if not is_done(index)]
        if not pending:
            return
        for place, index in enumerate(pending):
            if time.monotonic() >= deadline:
                return
            yield index, _fair_deadline(deadline, len(pending) - place)


def _fair_deadline(deadline: float, jobs_left: float) -> float:
    """The end of the next job's turn. The last job gets all the time that is left."""
    now = time.monotonic()
    return now + (deadline - now) * _FAIR_SHARES / (jobs_left + _FAIR_SHARES - 1)


def _on_own_clock(end: float) -> float:
    """A reading of `time.time` as one of this process's `time.monotonic`."""
    return time.monotonic() + end - time.time()
