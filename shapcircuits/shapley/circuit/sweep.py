"""The SHAP kernel: attributions under independent features, by a forward and a backward pass over a circuit's plan.

**What is integrated.** Give each literal "variable j has level v" a probability q[j, v]. Let F(q) be the chance that
the circuit is true when the variables are drawn independently by q. With p the marginals and x the row, the path

    q[j, v] = (1 - t) * p[j, v] + t * (v == x[j])

makes each variable present, at the row's level, with probability t. F is linear in each variable's probabilities, so
the expected gain from making j present is a difference of derivatives. SHAP is that gain's integral (Owen 1972):

    gain[j](t) = dF/dq[j, x[j]] - sum over v of p[j, v] * dF/dq[j, v]
    SHAP[j]    = integral of gain[j](t) over t in [0, 1]  =  sum over i of w[i] * gain[j](t[i])

The sum is exact: with at most n variables in a product, the gain is a polynomial of degree below n, and a `ValueRule`
gives n / 2 Gauss-Legendre points t[i] on [0, 1], rounded up, with weights w[i]. Banzhaf values take only t = 1/2.
For an interaction, the variable `pin` keeps t = `pinned`: 1 for present, and 0 for absent. Its own column is not read.

**Forward.** The circuit is deterministic and decomposable, so an OR is a sum and an AND is a product. A `SweepPlan`
writes that as steps over *slots*, and its docstring gives the arrays. The first slots hold 0, 1 and -1, so that a sum
can also negate a gate. The literals' slots hold q, each step fills one more, and the root's then holds F:

    a sum:       value[step] = sum over its terms of value[left] * value[right]
    a decision:  value[step] = value[low] + q * (value[high] - value[low]),  where q is its bit's chance of level 1

**Backward.** A slot's *adjoint* is w[i] * dF / d value[slot]. The root's is w[i]. From the last step to the first, the
chain rule hands a step's adjoint a on to the slots that it read:

    a sum:       adjoint[left] += a * value[right];  adjoint[right] += a * value[left],  for each term
    a decision:  adjoint[low] += a * (1 - q);  adjoint[high] += a * q;  adjoint[q] += a * (value[high] - value[low])

**Reading off.** The literals' adjoints are now the derivatives in the gain, of all variables at once. So the point adds

    adjoint[j, x[j]] - sum over v of p[j, v] * adjoint[j, v]

to SHAP[j]. A variable's q sum to 1, and a plan uses that twice: it drops the gates that only *smooth*, which are ORs of
all of a variable's levels, and a decision reads 1 - q for level 0. Each shifts all of a variable's derivatives alike,
and so leaves this difference as it is. The base value is F at t = 0.

A *task* is one pair of a row and a point. Each SIMD lane takes one task, so one row fills the lanes as well as many.
"""

import math
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import Gates
from shapcircuits.features.distribution import Distribution, Marginals
from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import of_width, store
from shapcircuits.runtime.threads import thread_count
from shapcircuits.shapley.circuit.plan import FIRST_LITERAL, MINUS_ONE, ONE, SUMS, SweepPlan, plan_diagram, plan_gates
from shapcircuits.shapley.methods import per_thread, sum_of_tasks
from shapcircuits.shapley.rules import NO_PIN, ValueRule

LANES = 16
load, splat = of_width(LANES)

# Where the three vectors of `_SweepScratch.lanes` start.
_POINTS = 0
_WEIGHTS = LANES
_SPARE = 2 * LANES  # A vector is stored here to be read lane by lane.

_BYTES_A_SLOT = 2 * 8 * LANES  # A value and an adjoint in each lane.
_TERM_NANOSECONDS = 0.3
_LITERAL_NANOSECONDS = 2


class _SweepScratch(NamedTuple):
    """One thread's memory. Slot s of lane l is at s * LANES + l."""

    values: np.ndarray  # (slots * LANES,)
    adjoints: np.ndarray  # (slots * LANES,) the steps' are zero between passes
    lanes: np.ndarray  # (3 * LANES,) each lane's t, its weight, and a spare number
    rows: np.ndarray  # (LANES,) each lane's row


class Sweeper:
    """Attributions of a dDBCSFi(2) or a diagram on bits, for a distribution taken as a sum of independent ones.

    Marginals are one such *product*, and a background has one for each distinct row. `labels` are the classes that may
    be asked for, and `free` is the number of variables that a region does not hold at one level.
    """

    def __init__(
        self, source: Gates | Diagram, distribution: Distribution, labels: list[int], free: int, meter: Meter
    ) -> None:
        self._source = source
        self._free = free
        self._two_classes = _has_two_classes(source)
        self._products = []
        for weight, marginals in distribution.products(source.sizes):
            shares = _by_slot(marginals)
            meter.reserve(shares.nbytes)
            self._products.append((float(weight), shares))
        # Each root's plan and base value. Two classes share root 0, which is true for class 1. More have a root each.
        self._plans: dict[int, SweepPlan] = {}
        self._bases: dict[int, float] = {}
        # Of many classes, a few rows need only some. Each is planned when it is first asked for.
        if self._two_classes or len(labels) == 1:
            self.plan_for(labels[0], meter)

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        """The attributions of "the class is `label`" for rows of levels, of shape (rows, features)."""
        plan, sign = self.plan_for(label, meter)
        points, weights = rule.points(min(plan.degree, self._free))
        signed_weights = sign * weights
        scratch = per_thread(lambda: new_scratch(plan))

        def work(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
            part = np.zeros(rows.shape)
            for product_weight, shares in self._products:
                scaled = signed_weights * product_weight
                _sweep(plan, scratch(), shares, rows, points, scaled, rule.pin, rule.pinned, start, stop, part)
            return part

        one_pass = _TERM_NANOSECONDS * len(plan.terms) + _LITERAL_NANOSECONDS * plan.offsets[-1]
        nanoseconds = len(self._products) * one_pass
        return sum_of_tasks(work, levels, meter, tasks_a_row=len(points), nanoseconds=nanoseconds, lanes=LANES)

    def base_value(self, label: int) -> float:
        plan, sign = self.plan_for(label)
        root = 0 if self._two_classes else label
        if root not in self._bases:
            self._bases[root] = self._expectation(plan)
        if sign < 0:
            return 1 - self._bases[root]
        return self._bases[root]

    def plan_for(self, label: int, meter: Meter | None = None) -> tuple[SweepPlan, int]:
        """A label's plan and the sign of its values: of two classes, class 0 is the opposite of class 1."""
        root = 0 if self._two_classes else label
        if root not in self._plans:
            meter = meter or Meter(None)
            stage = meter.stage
            meter.stage = f"planning SHAP over {len(self._source):,} nodes"
            if isinstance(self._source, Gates):
                plan = plan_gates(self._source, root, meter)
            else:
                plan = plan_diagram(self._source, 1 if self._two_classes else label, meter)
            meter.reserve(_BYTES_A_SLOT * thread_count() * _n_slots(plan))
            meter.stage = stage
            self._plans[root] = plan
        is_opposite = self._two_classes and label == 0
        return self._plans[root], -1 if is_opposite else 1

    def _expectation(self, plan: SweepPlan) -> float:
        """F at t = 0, where the row does not matter: one task, of no weight, for each product."""
        n_variables = len(plan.offsets) - 1
        any_row = np.zeros((1, n_variables), np.uint8)
        zero = np.zeros(1)
        unread = np.zeros(any_row.shape)
        scratch = new_scratch(plan)
        chances = []
        for weight, shares in self._products:
            chances.append(weight * _sweep(plan, scratch, shares, any_row, zero, zero, NO_PIN, 0, 0, 1, unread))
        return math.fsum(chances)


def _has_two_classes(source: Gates | Diagram) -> bool:
    if isinstance(source, Gates):
        return len(source.roots) == 1
    return source.outside == 2  # The terminal for "outside the region" is numbered after the classes.


def _by_slot(marginals: Marginals) -> np.ndarray:
    """Each literal's probability p, at the position of its slot."""
    shares = [share for marginal in marginals for share in marginal]
    return np.array([0] * FIRST_LITERAL + shares, np.float64)


def _n_slots(plan: SweepPlan) -> int:
    return int(plan.offsets[-1]) + len(plan.starts)


def new_scratch(plan: SweepPlan) -> _SweepScratch:
    """A thread's memory for this plan, with the constants in their slots."""
    size = _n_slots(plan) * LANES
    values = aligned_zeros(size)
    by_slot = values.reshape(-1, LANES)
    by_slot[ONE] = 1
    by_slot[MINUS_ONE] = -1
    return _SweepScratch(
        values=values, adjoints=aligned_zeros(size), lanes=aligned_zeros(3 * LANES), rows=np.zeros(LANES, np.uint64)
    )


# In the kernels, an index is made unsigned where that spares numba's test for a negative one.


@kernel
def _sweep(
    plan: SweepPlan,
    scratch: _SweepScratch,
    shares: np.ndarray,
    levels: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    pin: int,
    pinned: int,
    start: int,
    stop: int,
    out: np.ndarray,
) -> float:
    # Adds the tasks from `start` to `stop` to `out`, of shape (rows, variables). Task i is row i // len(points) at
    # point i % len(points). `shares` is p, by slot. Returns F at the last block's first task.
    values = scratch.values
    adjoints = scratch.adjoints
    lanes = scratch.lanes
    rows = scratch.rows
    zero = splat(values, 0)
    for block in range(start, stop, LANES):
        # Give each lane its task. Lanes past the end repeat the last task, with no weight.
        for lane in range(LANES):
            task = min(block + lane, stop - 1)
            row, point = divmod(task, len(points))
            rows[lane] = row
            lanes[_POINTS + lane] = points[point]
            lanes[_WEIGHTS + lane] = weights[point] if block + lane < stop else 0.0

        # Set the literals to q: (1 - t) * p at every level, and t more at the row's own.
        for variable in range(levels.shape[1]):
            first = plan.offsets[variable]
            t = splat(values, pinned) if variable == pin else load(lanes, _POINTS)
            store(lanes, _SPARE, t)
            for slot in range(first, plan.offsets[variable + 1]):
                store(values, slot * LANES, (1.0 - t) * shares[slot])
                store(adjoints, slot * LANES, zero)
            for lane in range(LANES):
                own_slot = first + levels[rows[lane], variable]
                values[np.uint64(own_slot * LANES + lane)] += lanes[_SPARE + lane]

        forward(plan, values)
        store(adjoints, plan.root * LANES, load(lanes, _WEIGHTS))
        _backward(plan, values, adjoints)

        # Read off each variable's gain: the adjoint of the row's own level, less the mean adjoint under p.
        for variable in range(levels.shape[1]):
            first = plan.offsets[variable]
            mean = zero
            for slot in range(first, plan.offsets[variable + 1]):
                mean += load(adjoints, slot * LANES) * shares[slot]
            store(lanes, _SPARE, mean)
            for lane in range(LANES):
                own_slot = first + levels[rows[lane], variable]
                own_adjoint = adjoints[np.uint64(own_slot * LANES + lane)]
                out[rows[lane], variable] += own_adjoint - lanes[_SPARE + lane]
    return values[plan.root * LANES]


@kernel
def forward(plan: SweepPlan, values: np.ndarray) -> None:
    # Fills the steps' slots from the literals'. Step s has the slot `base + s`.
    base = np.int64(plan.offsets[-1])
    terms = plan.terms
    for run in range(len(plan.runs) - 1):
        kind = plan.runs[run, 0]
        start = plan.runs[run, 1]
        stop = plan.runs[run + 1, 1]
        if kind == SUMS:
            for step in range(start, stop):
                value = splat(values, 0)
                for term in range(plan.starts[np.uint64(step)], plan.starts[np.uint64(step + 1)]):
                    left = load(values, terms[term, 0] * LANES)
                    right = load(values, terms[term, 1] * LANES)
                    value += left * right
                store(values, (base + step) * LANES, value)
        else:
            # Decisions on one bit, whose q is in the slot `kind`. Each has one term, so terms keep pace with steps.
            q = load(values, kind * LANES)
            step_to_term = plan.starts[start] - start
            for step in range(start, stop):
                decision = np.uint64(step + step_to_term)
                low = load(values, terms[decision, 0] * LANES)
                high = load(values, terms[decision, 1] * LANES)
                store(values, (base + step) * LANES, low + q * (high - low))


@kernel
def _backward(plan: SweepPlan, values: np.ndarray, adjoints: np.ndarray) -> None:
    # Hands the root's adjoint down to the literals. A step's adjoint is cleared once it is read, for the next pass.
    base = np.int64(plan.offsets[-1])
    terms = plan.terms
    zero = splat(values, 0)
    for run in range(len(plan.runs) - 2, -1, -1):
        kind = plan.runs[run, 0]
        start = plan.runs[run, 1]
        stop = plan.runs[run + 1, 1]
        if kind == SUMS:
            for step in range(stop - 1, start - 1, -1):
                adjoint = load(adjoints, (base + step) * LANES)
                store(adjoints, (base + step) * LANES, zero)
                for term in range(plan.starts[np.uint64(step)], plan.starts[np.uint64(step + 1)]):
                    left = terms[term, 0] * LANES
                    right = terms[term, 1] * LANES
                    store(adjoints, left, load(adjoints, left) + adjoint * load(values, right))
                    store(adjoints, right, load(adjoints, right) + adjoint * load(values, left))
        else:
            q = load(values, kind * LANES)
            q_adjoint = zero  # The run's decisions share q, so its adjoint is summed here and stored once.
            step_to_term = plan.starts[start] - start
            one_minus_q = 1.0 - q
            for step in range(stop - 1, start - 1, -1):
                adjoint = load(adjoints, (base + step) * LANES)
                store(adjoints, (base + step) * LANES, zero)
                decision = np.uint64(step + step_to_term)
                low = terms[decision, 0] * LANES
                high = terms[decision, 1] * LANES
                q_adjoint += adjoint * (load(values, high) - load(values, low))
                store(adjoints, low, load(adjoints, low) + adjoint * one_minus_q)
                store(adjoints, high, load(adjoints, high) + adjoint * q)
            store(adjoints, kind * LANES, load(adjoints, kind * LANES) + q_adjoint)
