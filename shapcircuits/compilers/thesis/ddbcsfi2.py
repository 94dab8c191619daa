"""Step 4: a circuit made smooth, with fan-in 2. `circuit/smoothing.py` does that, for circuits from files too."""

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.errors import InputError
from shapcircuits.runtime.budget import Budget, Meter


def to_ddbcsfi2(circuit: Circuit, *, budget: Budget | None = None) -> Circuit:
    """Algorithm 1 of León (2023): rewrite a dDBC so that it is smooth with fan-in 2, a dDBCSFi(2).

    Args:
        circuit: A deterministic, decomposable circuit. NOT gates are allowed.
        budget: Limits on time and memory; by default `Budget()`.

    Returns:
        An equal circuit that is smooth with fan-in 2. That is the very same one, if it is so already.

    Raises:
        InputError: This is no circuit, or it is not decomposable.
        BudgetError: The rewriting would pass the budget.

    Examples:
        In "a, or else not a and b", the first child lacks b. It becomes "a and (b or not b)":

        >>> builder = sc.GateBuilder([2, 2])
        >>> only_b = builder.conjoin([builder.leaf(0, 0), builder.leaf(1, 1)])
        >>> either = builder.disjoin([builder.leaf(0, 1), only_b])
        >>> ddbc = sc.Circuit.from_gates(builder.finish([either]))
        >>> smooth = sc.to_ddbcsfi2(ddbc)
        >>> smooth.is_smooth(), smooth.size - ddbc.size
        (True, 3)
    """
    if not isinstance(circuit, Circuit):
        raise InputError(f"to_ddbcsfi2 takes a Circuit, not {type(circuit).__name__}")
    return circuit.normalized(Meter(budget))
