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
_BLACK_BOX_ROWS = 5
_TOLERANCE = 1e-12
_SHOWN_RULES = 3
_SHOWN_FEATURES = 3


def demo() -> None:
    """Explain two networks about incomes.

    Both take the route of León's thesis to a circuit: a wide one for its score, and a narrow one for its class. Their
    exact values are checked by running the networks on every coalition.
    """
    # The demo prints the stages of compiling itself.
    logging.getLogger("shapcircuits").addFilter(lambda record: "Compiled" not in record.msg)
    are_right = [_explain_wide(), _explain_narrow()]
    raise Exit(0 if all(are_right) else 1)


def _explain_wide() -> bool:
    """Whether the circuit is proved, and its values pass their check."""
    network, rows = sc.datasets.load_wide_demo()
    predictions = network.predict(rows)
    earns_more = rows["income"] == network.classes[1]
    accuracy = (predictions == earns_more).mean()
    n_units = network.widths[1]
    print(f"A wide binarized network of {n_units} units tells whether someone earns over $50,000 (UCI Adult).")
    print(f"It is right for {accuracy:.1%} of {len(rows):,} people whom it never saw. Each unit is a rule, such as:\n")
    show(sc.rules(network)[:_SHOWN_RULES])

    circuit = sc.compile(network, output="score", route="cnf")
    print("Its score compiles to one circuit, with a root for each unit, in four stages:\n")
    show(stage_table(circuit))
    start = time.perf_counter()
    verdict = sc.verify(circuit, network)
    print("That the circuit equals the network on every input, root by root and weight by weight,", end=" ")
    print(f"is {verdict.status} ({time.perf_counter() - start:.1f} s).\n")

    background = sc.datasets.load_adult()
    explainer = sc.Explainer(circuit, background=background)
    result, milliseconds = _timed(explainer, rows)
    print(f"From the circuit alone, exact SHAP values for all {len(rows):,} people,", end=" ")
    print(f"against all {len(background):,} training rows, took {milliseconds:.0f} ms.\n")
    person = rows.index[predictions.argmax()]
    row = rows.loc[[person]]
    chance = circuit.probabilities(row)[0, 1]
    print(f"Person {person} earns {network.classes[1]} with a probability of {chance:.1%}. What mattered most:")
    values = result.values.loc[person]
    for name in _most_important(values):
        print(f"  {name}: {rows.loc[person, name]}. That adds {values[name]:+.2f} to the log odds.")
    changes = sc.robustness(network, row)["changes"].item()
    print(f"The fewest changes that alter this: {changes}.\n")
    is_same = _beside_black_box(network, circuit, row, background[:_BLACK_BOX_ROWS])
    return bool(verdict) and is_same


def _beside_black_box(network: sc.Network, circuit: sc.Circuit, row: pd.DataFrame, background: pd.DataFrame) -> bool:
    """Whether the network, run on every coalition, gives the circuit's values for one row."""
    result, milliseconds = _timed(sc.Explainer(circuit, background=background), row)
    start = time.perf_counter()
    by_definition = sc.black_box_shap(network, row, background=background)
    seconds = time.perf_counter() - start
    print(f"Black-box SHAP runs the network on all {2 ** len(network.encoder):,} coalitions for each background row.")
    print(f"For this person, against just {len(background)} rows, that took {seconds:.1f} s.", end=" ")
    print(f"The circuit took {milliseconds:.1f} ms.\n")
    both = pd.DataFrame({"circuit": result.values.iloc[0], "black box": by_definition.iloc[0]})
    show(both.loc[_most_important(both["circuit"])].rename_axis("feature"))
    error = (both["circuit"] - both["black box"]).abs().max()
    print(f"The largest difference, over all {len(both)} features, is {error:.1e}.\n")
    return error < _TOLERANCE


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
    print("Even its class, the decision itself, has a small circuit:\n")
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
