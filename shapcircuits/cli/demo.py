"""The command `demo`."""

import logging
import time
from typing import Any

from typer import Exit

import shapcircuits as sc
from shapcircuits.cli.building import stage_table
from shapcircuits.cli.output import show

_CHECKED_ROWS, _TOLERANCE = 200, 1e-12


def demo() -> None:
    """Explain a small network about incomes.

    It is compiled, a few people are explained in words, and the values are checked by enumeration.
    """
    logging.getLogger("shapcircuits").addFilter(lambda record: "Compiled" not in record.msg)
    network, rows = sc.datasets.load_demo()
    shape = ":".join(map(str, network.widths))
    print(f"A {shape} binarized network tells from yes/no answers whether someone earns over $50,000 (UCI Adult).\n")
    circuit = sc.compile(network, route="cnf")
    print("It compiles to a circuit in four stages:\n")
    show(stage_table(circuit))

    explainer = sc.Explainer(circuit)
    explainer(rows[:1])
    start = time.perf_counter()
    result = explainer(rows)
    print(f"Exact SHAP values for {len(rows):,} people took {1000 * (time.perf_counter() - start):.1f} ms.")
    print(f"They start from {result.base_values.iloc[0]:.0%}: the chance of {network.classes[1]}", end=" ")
    print("for answers drawn one by one, as often as in the training rows.\n")
    high, low = (result.predictions.index[result.predictions == label] for label in (1, 0))
    for person in (high[0], low[0], high[1]):
        print(_in_words(result, person, network.classes[result.predictions[person]]))

    sample = rows.drop_duplicates()[:_CHECKED_ROWS]
    error = (sc.black_box_shap(network, sample) - explainer(sample).values).abs().max(axis=None)
    print(f"Check: enumerating all {2 ** len(network.encoder):,} coalitions for {len(sample)} people", end=" ")
    print(f"gives {'the same' if error < _TOLERANCE else 'OTHER'} values (largest difference {error:.1e}).")
    raise Exit(0 if error < _TOLERANCE else 1)


def _in_words(result: Any, person: int, prediction: str) -> str:
    lines, values = [f"Person {person} is predicted {prediction}. What mattered most:"], result.values.loc[person]
    for name in values.abs().nlargest(3).index:
        answer, way = "yes" if result.rows.loc[person, name] else "no", "raises" if values[name] > 0 else "lowers"
        lines.append(f"  {name}: {answer}. That {way} the chance by {abs(values[name]) * 100:.1f} points.")
    return "\n".join([*lines, ""])
