"""The commands that check: verify and check-proof."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import shapcircuits as sc
from shapcircuits.cli.options import Label, Limits, ModelFile, label_of
from shapcircuits.cli.output import printable

_EXIT_CODES = {"proved": 0, "refuted": 1, "unknown": 3}


def verify(
    model: Annotated[Path, Argument(help="The network; or with --explanation, a circuit alone.", show_default=False)],
    model_file: ModelFile,
    circuit: Annotated[
        Path | None, Argument(help="The circuit that should equal it. An explanation needs none.", show_default=False)
    ] = None,
    explanation: Annotated[
        Path | None, Option(help="A .json from explain, to compute again in exact rationals.")
    ] = None,
    row: Annotated[list[int] | None, Option(help="Which of its rows, counted from 0; by default a few.")] = None,
    label: Label = None,
) -> None:
    """Prove that a circuit equals a network, or that an explanation is right.

    Exits with 0 if proved, 1 if refuted and 3 if unknown.
    """
    # A circuit is checked as it was saved: rewriting it first could mend the very fault that is looked for.
    models = [model_file.load(path, rewritten=False) for path in (model, circuit) if path]
    chosen = label_of(label, models[0])
    verdict = sc.verify(*models, explanation=explanation, rows=row or None, label=chosen, budget=model_file.budget)
    print(printable(verdict))
    raise Exit(_EXIT_CODES[verdict.status])


def check_proof(
    file: Annotated[Path, Argument(help="A Marabou proof of UNSAT, as JSON, plain or compressed.", show_default=False)],
    limits: Limits,
    bounds: Annotated[Path | None, Option(help="Check the tree against these bounds, not the file's own.")] = None,
    trust_lemmas: Annotated[bool, Option("--trust-lemmas", help="Take each lemma's claim on trust.")] = False,
) -> None:
    """Check a Marabou proof in exact arithmetic. Exits with 0 if it holds and 1 if not."""
    verdict = sc.check_proof(file, bounds=bounds, trust_lemmas=trust_lemmas, budget=limits.budget)
    print(printable(verdict))
    raise Exit(0 if verdict.valid else 1)
