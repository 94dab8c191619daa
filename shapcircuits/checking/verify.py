"""`verify`: check a circuit's gates against a network, without the compilers and without floating point."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace

from shapcircuits.checking import values
from shapcircuits.checking.claim import Claim, require_same_bits, same_variables, wanted_classes
from shapcircuits.checking.searches import Searches
from shapcircuits.checking.values import GivenExplanation, Positions
from shapcircuits.checking.verdict import PROVED, REFUTED, STRUCTURE, UNKNOWN, Check, Verdict
from shapcircuits.circuit import properties
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.gates import Gates
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.files import PathLike

_VALID = "valid arrays"

# Shares of the time that is left, so that a check that cannot finish leaves some for those after it.
_GATES_SHARE = 0.5
_EQUALITY_SHARE = 0.7


def verify(
    circuit: Circuit | Network,
    network: Network | Circuit | None = None,
    *,
    explanation: GivenExplanation | None = None,
    rows: Iterable[int] | int | None = None,
    label: object = None,
    budget: Budget | None = None,
) -> Verdict:
    """Prove that a circuit is a dDBCSFi(2), equal to the network in its region and false outside it.

    It can also compute rows of an explanation again, in rationals. A network alone can do that, for any output and
    players, from its own weights. An estimate is never proved.

    Args:
        circuit: The circuit to check; or a network alone, with an `explanation`.
        network: The network that the circuit should equal. The two may be given in either order.
        explanation: An `Explanation` of SHAP values, or the path of a saved one.
        rows: The positions, from 0, of the explanation's rows to compute again. By default, the first, middle and last.
        label: The network's class that a circuit from another tool describes. By default it is class 1 of two.
        budget: The limits on time and memory. A check that passes them is unknown, and raises no error.

    Returns:
        A verdict, which is true only if every check is proved. Its `status` is "proved", "refuted" or "unknown", and
            its `counterexample` is an input at which the circuit and the network disagree, if one was found.

    Raises:
        InputError: The arguments are neither a circuit with a network nor a network with an explanation; their
            features or classes do not correspond; or the explanation cannot be read, is not of SHAP values, lacks one
            of the `rows`, or depends on inputs outside the circuit's region.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> circuit = sc.compile(majority)
        >>> explanation = sc.Explainer(circuit)([1, 0, 1])
        >>> sc.verify(circuit, majority, explanation=explanation).status
        'proved'

        A network that needs all three votes differs from the circuit where there are two:

        >>> unanimous = sc.Network.from_dense([([[1], [1], [1]], [-2])], ["a", "b", "c"])
        >>> verdict = sc.verify(circuit, unanimous)
        >>> verdict.status, sorted(verdict.counterexample)
        ('refuted', [0, 1, 1])
    """
    meter = Meter(budget, advice="")
    if isinstance(circuit, Network) and network is None and explanation is not None:
        return _of_explanation(circuit, explanation, rows, label, meter)
    if isinstance(circuit, Network) and network is not None:
        circuit, network = network, circuit
    if not isinstance(circuit, Circuit) or not isinstance(network, Network):
        raise InputError(
            "verify takes one Circuit and one Network, or a Network and an explanation; load_circuit and load_network "
            "read files"
        )
    if explanation is None and rows is not None:
        raise InputError("rows are positions in an explanation, and none was given")

    require_same_bits(circuit.encoder, network.encoder, "the network")
    wanted = wanted_classes(circuit, network, label)
    gates = replace(circuit.gates)  # A copy has nothing cached from before.
    claim = Claim(gates=gates, encoder=circuit.encoder, region=circuit.region, layers=network.layers, wanted=wanted)
    words = _words(claim, network)
    validity = _validity(claim)
    if validity.status != PROVED:  # Every other check would index these arrays.
        return Verdict(words, (validity,))

    # An explanation that does not fit is refused before any time is spent on searches.
    chosen = None
    if explanation is not None:
        saved = values.read(explanation)
        with located(_file_of(explanation)):
            if values.is_of_a_circuit(saved):
                chosen = values.from_gates(saved, rows, claim, _classes(circuit, network, wanted))
            else:
                chosen = values.from_network(saved, rows, network)
    return Verdict(words, (validity, *_checks(claim, network, chosen, meter)))


def _checks(claim: Claim, network: Network, chosen: values.Chosen | None, meter: Meter) -> list[Check]:
    """Every check of a circuit whose arrays are valid, and of the `chosen` rows of an explanation."""
    gates = claim.gates
    searches = Searches(claim, network, meter)
    # The three properties that SHAP values from gates rely on.
    shape = [
        _structural("decomposable", properties.undecomposable_gate, "is an AND whose children share a variable", gates),
        _structural("smooth", properties.unsmooth_gate, "is an OR whose children mention different variables", gates),
    ]
    with meter.share(_GATES_SHARE):
        shape.append(searches.determinism())
    checks = [_structural("fan-in 2", properties.wide_gate, "has more than two children", gates), *shape]
    if not claim.region.is_whole:
        with meter.share(_GATES_SHARE):
            checks.append(searches.confinement())
    with meter.share(1 if chosen is None else _EQUALITY_SHARE):
        checks.append(searches.equality())
    if chosen is None:
        return checks
    if values.is_of_a_circuit(chosen.saved) and any(check.status != PROVED for check in shape):
        reason = "it needs a circuit that is proved decomposable, smooth and deterministic"
        return [*checks, Check(values.NAME, UNKNOWN, "not tried", reason)]
    return [*checks, values.check_values(chosen, meter)]


def _of_explanation(
    network: Network, explanation: GivenExplanation, rows: Positions, label: object, meter: Meter
) -> Verdict:
    if label is not None:
        raise InputError("a label names a circuit's class. An explanation records its own")
    saved = values.read(explanation)
    with located(_file_of(explanation)):
        chosen = values.from_network(saved, rows, network)
    words = f"Compared with the network's {saved.output}. The values were found by the method {saved.method!r}."
    return Verdict(words, (values.check_values(chosen, meter),))


def _file_of(explanation: object) -> PathLike | None:
    return explanation if isinstance(explanation, str | os.PathLike) else None


def _validity(claim: Claim) -> Check:
    """The arrays are a circuit at all, with the variables and the roots that the claim needs."""
    try:
        if claim.gates.sizes.tolist() != claim.encoder.sizes.tolist():
            raise InputError("the gates' variables are not the circuit's features")
        if len(claim.gates.roots) != len(claim.wanted):
            raise InputError(f"there are {len(claim.gates.roots)} roots, and its classes need {len(claim.wanted)}")
        claim.gates.validate()
    except InputError as error:
        return Check(_VALID, REFUTED, STRUCTURE, str(error))
    return Check(_VALID, PROVED, STRUCTURE, f"{len(claim.gates):,} gates")


def _structural(name: str, first_lacking: Callable[[Gates], int | None], fault: str, gates: Gates) -> Check:
    """A property of each single gate. `fault` says what is wrong with the first that lacks it."""
    gate = first_lacking(gates)
    if gate is None:
        return Check(name, PROVED, STRUCTURE)
    return Check(name, REFUTED, STRUCTURE, f"gate {gate} {fault}")


def _classes(circuit: Circuit, network: Network, wanted: tuple[int, ...]) -> dict[str, int]:
    """The circuit's class for each name that an explanation may use. The network's names take precedence."""
    numbers = {name: number for number, name in enumerate(circuit.classes)}
    for number, name in enumerate(network.classes):
        if len(wanted) > 1:
            numbers[name] = number
        elif number in wanted or len(network.classes) == 2:
            # A lone root is the circuit's class 1. Its class 0 has a name only if the network has just one other.
            numbers[name] = int(number in wanted)
    return numbers


def _words(claim: Claim, network: Network) -> str:
    """The claim as a verdict states it."""
    names = [network.classes[number] for number in claim.wanted]
    noun = "classes" if len(names) > 1 else "class"
    text = f"Compared with the network's {noun} {quoted(names)} on {claim.region}."
    if not same_variables(claim.encoder, network.encoder):
        text += (
            " The two group the input bits into different features: the inputs are those that the circuit's features "
            "can spell, fed to the network as bits."
        )
    if claim.encoder.named != network.encoder.named:
        text += " Only one of the two has feature names, so the bits were matched by position."
    return text
