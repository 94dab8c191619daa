"""Rows of a saved explanation, computed again in exact rationals."""

import tempfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction
from numbers import Integral, Rational
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from shapcircuits.checking.claim import Claim, require_same_bits, same_variables
from shapcircuits.checking.verdict import NO_PROOF, PROVED, REFUTED, UNKNOWN, Check
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.gates import Gates
from shapcircuits.circuit.polynomial import exact_shap
from shapcircuits.circuit.roots import Roots
from shapcircuits.errors import BudgetError, InputError, WorkerError, located, quoted
from shapcircuits.explanation_file import REGRESSOR_LABEL, SavedExplanation, read_explanation
from shapcircuits.features.distribution import Distribution
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, PROBABILITY, SCORE, exact_score
from shapcircuits.reference.coalitions import enumerated_shap
from shapcircuits.reference.question import Answer, ShapQuestion
from shapcircuits.reference.roots import shap_by_roots
from shapcircuits.reference.units import shap_by_units
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import Report, run_here, run_in_child

NAME = "explanation"
_METHOD = "exact rationals"
_DEFAULT_ROWS = 3
_QUICK_STEPS = 100_000
_TOLERANCE = 1e-10
_PLAIN_RANGE = 100  # A score with a wider range than this gets a wider tolerance, in proportion.
_SHOWN_DENOMINATOR = 10**60  # A message gives a fraction below this, and else a float.

GivenExplanation: TypeAlias = Any
"""An `Explanation`, a `SavedExplanation` or the path of one. The checkers may not import the first of these."""

Positions: TypeAlias = Iterable[int] | int | None
"""Which rows of an explanation to check, from 0. None stands for the first, the middle and the last."""


class _RowTask(NamedTuple):
    """`function(*arguments, report)` computes one row again. A quick one needs no child process to stop it."""

    function: Callable[..., Answer]
    arguments: tuple[object, ...]
    is_quick: bool


class Chosen(NamedTuple):
    """An explanation, and a task for each row to check, by position. Floats may be off by `tolerance`."""

    saved: SavedExplanation
    tasks: dict[int, _RowTask]
    method: str = _METHOD
    tolerance: float = _TOLERANCE
    needs_gates: bool = False


def read(explanation: GivenExplanation) -> SavedExplanation:
    """An explanation as its file has it. One that is still in memory is saved first, so that both are checked alike."""
    if isinstance(explanation, SavedExplanation):
        return explanation
    is_in_memory = hasattr(explanation, "base_values") and hasattr(explanation, "save")
    if not is_in_memory:
        return read_explanation(explanation)
    if explanation.kind != "SHAP":
        raise InputError(f"only SHAP values can be computed again, not {explanation.kind} values")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "explanation.json")
        explanation.save(path)
        return read_explanation(path)


def is_of_a_circuit(saved: SavedExplanation) -> bool:
    """Whether the gates of a class's circuit can give these values again."""
    return saved.output == CLASS and saved.players is None and saved.intervals is None


def from_gates(saved: SavedExplanation, rows: Positions, claim: Claim, classes: dict[str, int]) -> Chosen:
    """The rows from the circuit's gates. Refuses an explanation that they cannot give. `classes` numbers the names."""
    _require_same_features(saved, claim)
    is_quick = _steps_a_row(claim.gates, saved.distribution) < _QUICK_STEPS
    tasks = {}
    for row in _positions(rows, len(saved.index)):
        with located(place=f"row {row}"):
            label = _label(saved, row, classes, "circuit")
            _require_inside(claim.region, saved.distribution, saved.levels[row])
        arguments = (claim.gates, saved.distribution, saved.levels[row].tolist(), label)
        tasks[row] = _RowTask(function=_of_gates, arguments=arguments, is_quick=is_quick)
    return Chosen(saved=saved, tasks=tasks, needs_gates=True)


def from_roots(saved: SavedExplanation, rows: Positions, claim: Claim, circuit: Circuit) -> Chosen:
    """The rows of a score's explanation, from the gates and the weights of a score's circuit."""
    _require_same_features(saved, claim)
    roots = Roots(claim.gates)
    tasks = {}
    for row in _positions(rows, len(saved.index)):
        with located(place=f"row {row}"):
            label = _label(saved, row, _class_numbers(circuit), "circuit")
            _require_inside(claim.region, saved.distribution, saved.levels[row])
        arguments = (roots, exact_score(circuit, label), saved.distribution, saved.levels[row], _owners(saved))
        tasks[row] = _RowTask(function=_of_roots, arguments=arguments, is_quick=False)
    method = f"{_METHOD}, root by root"
    return Chosen(saved=saved, tasks=tasks, method=method, tolerance=_tolerance(circuit, SCORE), needs_gates=True)


def _of_roots(
    roots: Roots,
    score: tuple[np.ndarray, Fraction, Fraction],
    distribution: Distribution,
    row: np.ndarray,
    owners: np.ndarray,
    report: Report,
) -> Answer:
    weights, scale, offset = score
    weighted = [(scale * weight, roots[number]) for number, weight in enumerate(weights.tolist()) if weight]
    values, base = shap_by_roots(weighted, distribution, row, owners, report)
    return values, base + offset


def _require_same_features(saved: SavedExplanation, claim: Claim) -> None:
    require_same_bits(claim.encoder, saved.encoder, "the explanation")
    if not same_variables(claim.encoder, saved.encoder):
        raise InputError(
            "the explanation groups the input bits into other features than the circuit does: compile "
            "network.grouped(...) or network.on_bits() to match it"
        )


def _class_numbers(model: Network | Circuit) -> dict[str, int]:
    return {name: number for number, name in enumerate(model.classes)} or {REGRESSOR_LABEL: 0}


def _owners(saved: SavedExplanation) -> np.ndarray:
    return np.arange(len(saved.encoder)) if saved.players is None else np.array(saved.players.owners)


def _steps_a_row(gates: Gates, distribution: Distribution) -> int:
    """A row takes a pass over the gates for each feature and each background row."""
    n_features = len(gates.sizes)
    n_products = 1 if distribution.rows is None else len(distribution.rows)
    return (len(gates) + n_features) * n_features * n_products


def _of_gates(gates: Gates, distribution: Distribution, row: list[int], label: int, report: Report) -> Answer:
    report("computing a row again", 0)
    return exact_shap(gates, distribution, row, label)


def from_network(saved: SavedExplanation, rows: Positions, network: Network) -> Chosen:
    """The rows by the reference methods, on the network with the explanation's features."""
    require_same_bits(network.encoder, saved.encoder, "the explanation", "the network")
    network = replace(network, encoder=saved.encoder)
    if saved.output != SCORE:
        network.require_classes()
    tolerance = _tolerance(network, saved.output)
    if saved.output == SCORE and len(network.layers) <= 2 and saved.method == "units":
        function: Callable[..., Answer] = shap_by_units
        method = f"{_METHOD}, unit by unit"
    elif saved.output == PROBABILITY:
        function = enumerated_shap
        method = "every coalition, with the last sigmoid or softmax in floats"
    else:
        function = enumerated_shap
        method = f"{_METHOD}, every coalition"
    tasks = {}
    for row in _positions(rows, len(saved.index)):
        with located(place=f"row {row}"):
            label = _label(saved, row, _class_numbers(network), "network")
        question = ShapQuestion(network, saved.output, label, _owners(saved), saved.distribution)
        tasks[row] = _RowTask(function=function, arguments=(question, saved.levels[row]), is_quick=False)
    return Chosen(saved=saved, tasks=tasks, method=method, tolerance=tolerance)


def _tolerance(model: Network | Circuit, output: str) -> float:
    """How far a float may be off. Refuses any output but the class, if the model has no scores."""
    if output == CLASS:
        return _TOLERANCE
    weights, scales, offsets = model.require_readout().floats
    if output != SCORE:
        return _TOLERANCE
    # Rounding grows with the size of the numbers, as with prices in dollars.
    ranges = np.abs(weights * scales).sum(axis=0) + np.abs(offsets)
    return _TOLERANCE * max(1, ranges.max() / _PLAIN_RANGE)


def _label(saved: SavedExplanation, row: int, classes: dict[str, int], owner: str) -> int:
    name = saved.labels[row]
    if name not in classes:
        raise InputError(f"it explains class {quoted([name])}, which the {owner} does not have")
    return classes[name]


def _positions(rows: Positions, count: int) -> list[int]:
    """The positions asked for, checked against the explanation's `count` rows."""
    if rows is None:
        rows = np.linspace(0, count - 1, min(count, _DEFAULT_ROWS)).astype(int)
    if not isinstance(rows, Iterable):
        rows = [rows]
    positions = []
    for row in rows:
        is_whole = isinstance(row, Integral) and not isinstance(row, bool)
        if not is_whole or not 0 <= int(row) < count:
            raise InputError(f"there is no row {quoted([row])}: give positions from 0, among its {count:,} rows")
        positions.append(int(row))
    if not positions:
        raise InputError("there are no rows to check")
    return positions


def _require_inside(region: Region, distribution: Distribution, row: np.ndarray) -> None:
    """The circuit equals the network only in its region, so every mix of the row with other values must lie there."""
    centre = np.array(region.centre)
    # The features that can leave the centre: a line for each background row, or one for the marginals.
    if distribution.rows is not None:
        varies = distribution.rows != centre
    else:
        marginals = distribution.marginals or ()
        varies = np.array([[shares[level] != 1 for shares, level in zip(marginals, centre, strict=True)]])
    varies |= row != centre
    most_changes = region.radius or len(centre)
    if varies[:, region.held].any() or varies.sum(axis=1).max() > most_changes:
        raise InputError(f"its values depend on inputs outside the circuit's region ({region})")


def check_values(chosen: Chosen, meter: Meter) -> Check:
    """Compute the chosen rows again, and compare. Gates in the tasks must be smooth, decomposable and deterministic."""
    saved = chosen.saved
    if saved.intervals is not None:
        return Check(NAME, UNKNOWN, "not tried", NO_PROOF)
    done: list[str] = []
    for row, task in chosen.tasks.items():
        meter.stage = f"computing row {row} again"
        run = run_here if task.is_quick else run_in_child
        try:
            answer = run(task.function, task.arguments, meter, f"Computing row {row} in rationals")
        except (BudgetError, WorkerError) as error:
            reason = error.cause.strip()
            if done:
                reason += f" Positions that agree: {', '.join(done)}."
            return Check(NAME, UNKNOWN, chosen.method, reason)
        mismatch = _first_mismatch(saved, row, answer, chosen.tolerance)
        if mismatch is not None:
            return Check(NAME, REFUTED, chosen.method, mismatch)
        done.append(str(row))
    reason = f"{len(done):,} of {len(saved.index):,} rows agree under the saved distribution, at positions "
    return Check(NAME, PROVED, chosen.method, reason + ", ".join(done))


def _first_mismatch(saved: SavedExplanation, row: int, answer: Answer, tolerance: float) -> str | None:
    """In words, the first of a row's saved numbers that is not the exact one; None if all are."""
    values, base = answer
    names = ["the base value", *(f"the value of {quoted([name])}" for name in saved.names)]
    given_numbers = [saved.base_values[row], *saved.values[row]]
    for name, given, exact in zip(names, given_numbers, [base, *values], strict=True):
        if _agrees(given, exact, tolerance):
            continue
        is_shown_exactly = isinstance(given, Rational) and exact.denominator < _SHOWN_DENOMINATOR
        due = exact if is_shown_exactly else float(exact)
        place = f"position {row} (row {quoted([saved.index[row]])})"
        return f"at {place}, {name} is {due}, not {quoted([given])}"
    return None


def _agrees(given: Fraction | float, exact: Fraction, tolerance: float) -> bool:
    """A fraction must be equal, and a float close. NaN is neither."""
    if isinstance(given, Rational):
        return given == exact
    return abs(given - exact) <= tolerance
