"""Answers to questions about one network: by climbing where that serves, and by the solver where it does not."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING

from shapcircuits.errors import WorkerError
from shapcircuits.network.network import Network
from shapcircuits.queries.solver.arithmetic import Arithmetic
from shapcircuits.queries.solver.climbing import Climber
from shapcircuits.queries.solver.question import NO_ANSWER, Outcome, Question

if TYPE_CHECKING:
    from shapcircuits.queries.solver.program import Program

_BEYOND_ONE_CHANGE = 2


class Oracle:
    """Every answer that it gives has been run through the network. Deadlines are readings of `time.monotonic`."""

    def __init__(self, network: Network) -> None:
        self.arithmetic = Arithmetic.of(network)
        self._network = network
        self._climber = Climber(network, self.arithmetic)

    def any_answer(self, question: Question, deadline: float) -> Outcome:
        """An answer with few changes, or a proof that there is none, or neither if the time runs out."""
        climbed = self.climbed(question, deadline)
        if climbed.found is not None or math.isinf(climbed.least) or time.monotonic() > deadline:
            return climbed
        solved = self._program(question).any_answer(deadline)
        return self._tidied(question, solved)

    def climbed(self, question: Question, deadline: float) -> Outcome:
        """What is known without the solver. Climbing tries every single change, so it proves distances of 1 and 2."""
        if question.goal == question.own:
            return Outcome(found=question.row, least=0)
        found = self._climber.climb(question, deadline)
        if found is not None:
            return Outcome(found=found, least=min(question.distance(found), _BEYOND_ONE_CHANGE))
        if question.free.sum() > 1:
            return Outcome(found=None, least=_BEYOND_ONE_CHANGE)
        return NO_ANSWER

    def improved(self, question: Question, known: Outcome, deadline: float) -> Outcome:
        """A nearer answer than the known one, or a higher bound, as far as the solver gets."""
        to_beat = math.inf if known.found is None else question.distance(known.found)
        most = int(min(to_beat - 1, question.free.sum()))
        solved = self._program(question).nearest_answer(deadline, int(known.least), most)
        nearer = self._tidied(question, solved)
        best = known.found if nearer.found is None else nearer.found
        # A proof that nothing is nearer makes the known distance the least.
        return Outcome(found=best, least=min(nearer.least, to_beat))

    def challenge(self, question: Question, least: float) -> None:
        """Try to refute that an answer needs `least` changes. A solver that is caught once is not believed at all."""
        most = int(min(least - 1, question.free.sum()))
        if most < _BEYOND_ONE_CHANGE:  # Climbing has tried every single change.
            return
        found = self._climber.stumble_on(question, most)
        if found is not None:
            raise WorkerError(
                f"the solver OR-Tools gave a false proof: it ruled out a change of {question.distance(found)} features "
                "that does alter the class, so none of its answers is returned. Please report this. A region that is "
                "small enough to compile needs no solver"
            )

    def _program(self, question: Question) -> Program:
        # Only a child may load OR-Tools: it crashes beside TensorFlow. It also takes longer to load than most climbs.
        from shapcircuits.queries.solver.program import Program

        return Program(self._network, self.arithmetic, question)

    def _tidied(self, question: Question, outcome: Outcome) -> Outcome:
        if outcome.found is None:
            return outcome
        return outcome._replace(found=self._climber.tidied(question, outcome.found))
