"""Step 3: an SDD read as a circuit. `Sdd.to_gates` does that, for SDDs from files too."""

from shapcircuits.circuit.circuit import Circuit, Meaning
from shapcircuits.circuit.sdd import Sdd
from shapcircuits.errors import InputError
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.regions import Region


def to_ddbc(sdd: Sdd, feature_names: list[str] | None = None) -> Circuit:
    """An SDD as a deterministic, decomposable Boolean circuit (a dDBC): a decision is an OR, and an element an AND.

    Args:
        sdd: An SDD of one function of bits, as `to_sdd` returns.
        feature_names: A name for each variable; by default x0, x1, and so on.

    Returns:
        A circuit that need not be smooth or of fan-in 2. `to_ddbcsfi2` makes it so.

    Raises:
        InputError: This is no such SDD, or the names do not fit its variables.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> ddbc = sc.to_ddbc(sc.to_sdd(sc.to_cnf(network)), network.feature_names)
        >>> ddbc.is_decomposable(), ddbc.is_smooth(), ddbc.count()
        (True, False, 4)
    """
    if not isinstance(sdd, Sdd):
        raise InputError(f"to_ddbc takes the Sdd that to_sdd returns, not {type(sdd).__name__}")
    if len(sdd.roots) != 1 or max(sdd.coding.sizes) > 2:
        raise InputError("to_ddbc takes an SDD of one Boolean function of bits; compile gives the circuit of any other")
    encoder = Encoder.of_bits(len(sdd.coding.sizes), feature_names)
    meaning = Meaning(encoder=encoder, classes=("0", "1"), region=Region.whole(encoder), route="cnf")
    return sdd_to_ddbc(sdd, meaning)


def sdd_to_ddbc(sdd: Sdd, meaning: Meaning) -> Circuit:
    """`to_ddbc` for any SDD."""
    circuit = Circuit(sdd.to_gates(), **meaning)
    circuit.sdd = sdd
    return circuit
