"""The command `demo`."""

from __future__ import annotations

import logging
import time

from typer import Exit

import shapcircuits as sc
from shapcircuits.aliases import pd
from shapcircuits.cli.building import stage_table
from shapcircuits.cli.output import show

_CHECKED_ROWS = 200
_TOLERANCE = 1e-12
_SHOWN_RULES = 3
_SHOWN_FEATURES = 3


def demo() -> None:
    """Explain two networks about incomes.

    A wide one is explained unit by unit. A narrow one is compiled, as in León's thesis, and its values are checked by
    enumeration.
    """
    # The demo prints the stages of compiling itself.
    logging.getLogger("shapcircuits").addFilter(lambda record: "Compiled" not in record.msg)
    _explain_wide()
    is_right = _explain_narrow()
    raise Exit(0 if is_right else 1)


def _explain_wide() -> None:
    network, rows = sc.datasets.load_wide_demo()
    predictions = network.predict(rows)
    earns_more = rows["income"] == network.classes[1]
    accuracy = (predictions == earns_more).mean()
    n_units = network.widths[1]
    print(f"A wide binarized network of {n_units} units tells whether someone earns over $50,000 (UCI Adult).")
    print(f"It is right for {accuracy:.1%} of {len(rows):,} people whom it never saw. Each unit is a rule, such as:\n")
    show(sc.rules(network)[:_SHOWN_RULES])

    background = sc.datasets.load_adult()
    explainer = sc.Explainer(network, background=background)
    result, milliseconds = _timed(explainer, rows)
    print(f"Exact SHAP values for them, against all {len(background):,} training rows, took {milliseconds:.0f} ms.\n")
    person = rows.index[predictions.argmax()]
    row = rows.loc[[person]]
    chance = network.probabilities(row)[0, 1]
    print(f"Person {person} earns {network.classes[1]} with a probability of {chance:.1%}. What mattered most:")
    values = result.values.loc[person]
    for name in _most_important(values):
        print(f"  {name}: {rows.loc[person, name]}. That adds {values[name]:+.2f} to the log odds.")
    changes = sc.robustness(network, row)["changes"].item()
    print(f"The fewest changes that alter this: {changes}.\n")


def _timed(explainer: sc.Explainer, rows: pd.DataFrame) -> tuple[sc.Explanation, float]:
    """The rows' values, and the milliseconds that they take once the kernels are loaded."""
    explainer(rows[:1])
    start = time.perf_counter()
    result = explainer(rows)
    return result, 1000 * (time.perf_counter() - start)


def _explain_narrow() -> bool:
    """Whether the values pass their check."""
    network, rows = sc.datasets.load_demo()
    shape = ":".join(map(str, network.widths))
    print(f"A narrow network, {shape}, tells the same from yes/no answers.\n")
    circuit = sc.compile(network, route="cnf")
    print("It compiles to a circuit in four stages:\n")
    show(stage_table(circuit))

    explainer = sc.Explainer(circuit)
    result, milliseconds = _timed(explainer, rows)
    print(f"Exact SHAP values for {len(rows):,} people took {milliseconds:.1f} ms.")
    print(f"They start from {result.base_values.iloc[0]:.0%}: the chance of {network.classes[1]}", end=" ")
    print("for answers drawn one by one, as often as in the training rows.\n")
    high = result.predictions.index[result.predictions == 1]
    low = result.predictions.index[result.predictions == 0]
    for person in (high[0], low[0], high[1]):
        _tell_about(person, result)
    return _check(network, explainer, rows)


def _check(network: sc.Network, explainer: sc.Explainer, rows: pd.DataFrame) -> bool:
    """Whether plain enumeration gives the explainer's values for some of the rows."""
    sample = rows.drop_duplicates()[:_CHECKED_ROWS]
    differences = sc.black_box_shap(network, sample) - explainer(sample).values
    error = differences.abs().max(axis=None)
    is_right = error < _TOLERANCE
    print(f"Check: enumerating all {2 ** len(network.encoder):,} coalitions for {len(sample)} people", end=" ")
    print(f"gives {'the same' if is_right else 'OTHER'} values (largest difference {error:.1e}).")
    return is_right


def _tell_about(person: int, result: sc.Explanation) -> None:
    prediction = result.classes[result.predictions[person]]
    print(f"Person {person} is predicted {prediction}. What mattered most:")
    values = result.values.loc[person]
    for name in _most_important(values):
        answer = "yes" if result.rows.loc[person, name] else "no"
        way = "raises" if values[name] > 0 else "lowers"
        print(f"  {name}: {answer}. That {way} the chance by {abs(values[name]) * 100:.1f} points.")
    print()


def _most_important(values: pd.Series) -> pd.Index:
    return values.abs().nlargest(_SHOWN_FEATURES).index
