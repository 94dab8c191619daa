"""`verify`: check a circuit's gates against a network, without the compilers and without floating point."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace

from shapcircuits.checking import values
from shapcircuits.checking.claim import Claim, require_same_bits, require_same_classes, same_variables, wanted_classes
from shapcircuits.checking.roots import check_roots, check_weights
from shapcircuits.checking.searches import Searches
from shapcircuits.checking.values import GivenExplanation, Positions
from shapcircuits.checking.verdict import PROVED, REFUTED, STRUCTURE, UNKNOWN, Check, Verdict
from shapcircuits.circuit import properties
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.gates import Gates
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.explanation_file import SavedExplanation
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import SCORE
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

    A score's circuit is compared root by root with the network's last hidden units, and weight by weight.

    It can also compute rows of an explanation again, in rationals. A network alone can do that, for any output and
    players, from its own weights. So can a circuit alone, from its gates. An estimate is never proved.

    Args:
        circuit: The circuit to check; with an `explanation`, it or a network may come alone.
        network: The network that the circuit should equal. The two may be given in either order.
        explanation: An `Explanation` of SHAP values, or the path of a saved one.
        rows: The positions, from 0, of the explanation's rows to compute again. By default, the first, middle and last.
        label: The network's class that a circuit from another tool describes. By default it is class 1 of two.
        budget: The limits on time and memory. A check that passes them is unknown, and raises no error.

    Returns:
        A verdict, which is true only if every check is proved. Its `status` is "proved", "refuted" or "unknown", and
            its `counterexample` is an input at which the circuit and the network disagree, if one was found.

    Raises:
        InputError: The arguments are neither a circuit with a network nor one of them with an explanation; their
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
    is_alone = network is None and explanation is not None
    if not isinstance(circuit, Circuit) or not (isinstance(network, Network) or is_alone):
        raise InputError(
            "verify takes one Circuit and one Network, or either with an explanation; load_circuit and load_network "
            "read files"
        )
    if explanation is None and rows is not None:
        raise InputError("rows are positions in an explanation, and none was given")
    assert not isinstance(network, Circuit)

    claim = _claim(circuit, network, label)
    words = _words(claim, circuit, network)
    validity = _validity(claim, _n_roots(claim, circuit))
    if validity.status != PROVED:  # Every other check would index these arrays.
        return Verdict(words, (validity,))

    # An explanation that does not fit is refused before any time is spent on searches.
    chosen = None
    if explanation is not None:
        saved = values.read(explanation)
        with located(_file_of(explanation)):
            chosen = _chosen(saved, rows, claim, circuit, network)
    return Verdict(words, (validity, *_checks(claim, circuit, network, chosen, meter)))


def _claim(circuit: Circuit, network: Network | None, label: object) -> Claim:
    """What is claimed of the roots' classes. Nothing is, of a score's circuit or without a network."""
    wanted: tuple[int, ...] = ()
    if label is not None and (network is None or circuit.is_of_a_score):
        raise InputError("a label names the network's class for a circuit's lone root, so here leave it out")
    if network is not None:
        require_same_bits(circuit.encoder, network.encoder, "the network")
        if circuit.is_of_a_score:
            require_same_classes(circuit, network)
        else:
            wanted = wanted_classes(circuit, network, label)
    gates = replace(circuit.gates)  # A copy has nothing cached from before.
    layers = () if network is None else network.layers
    return Claim(gates=gates, encoder=circuit.encoder, region=circuit.region, layers=layers, wanted=wanted)


def _n_roots(claim: Claim, circuit: Circuit) -> set[int]:
    """How many roots the circuit must have: by its weights, by the network's units, or by its classes."""
    if circuit.readout is None:
        return {len(circuit.classes) if len(circuit.classes) > 2 else 1}
    return {circuit.readout.layer.n_inputs, *(layer.n_inputs for layer in claim.layers[-1:])}


def _chosen(
    saved: SavedExplanation, rows: Positions, claim: Claim, circuit: Circuit, network: Network | None
) -> values.Chosen:
    """The rows to compute again: from the gates if they can give these values, and else from the network."""
    if circuit.is_of_a_score and saved.output == SCORE:
        return values.from_roots(saved, rows, claim, circuit)
    if not circuit.is_of_a_score and values.is_of_a_circuit(saved):
        return values.from_gates(saved, rows, claim, _classes(circuit, network, claim.wanted))
    if network is None:
        raise InputError(f"this circuit's gates cannot give these values of the {saved.output}: pass the network")
    return values.from_network(saved, rows, network)


def _checks(
    claim: Claim, circuit: Circuit, network: Network | None, chosen: values.Chosen | None, meter: Meter
) -> list[Check]:
    """Every check of a circuit whose arrays are valid, and of the `chosen` rows of an explanation."""
    gates = claim.gates
    theirs = network or circuit
    searches = Searches(claim, theirs.encoder, theirs.classes, meter)
    # The three properties that SHAP values from gates rely on.
    shape = [
        _structural("decomposable", properties.undecomposable_gate, "is an AND whose children share a variable", gates),
        _structural("smooth", properties.unsmooth_gate, "is an OR whose children mention different variables", gates),
    ]
    with meter.share(_GATES_SHARE):
        shape.append(searches.determinism())
    checks = [_structural("fan-in 2", properties.wide_gate, "has more than two children", gates), *shape]
    if not claim.region.is_whole and not circuit.is_of_a_score:
        with meter.share(_GATES_SHARE):
            checks.append(searches.confinement())
    with meter.share(1 if chosen is None else _EQUALITY_SHARE):
        if network is not None and circuit.is_of_a_score:
            checks += [check_weights(circuit, network), check_roots(claim, network, meter)]
        elif network is not None:
            checks.append(searches.equality())
    if chosen is None:
        return checks
    if chosen.needs_gates and any(check.status != PROVED for check in shape):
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


def _validity(claim: Claim, n_roots: set[int]) -> Check:
    """The arrays are a circuit at all, with the variables and the roots that the claim needs."""
    try:
        if claim.gates.sizes.tolist() != claim.encoder.sizes.tolist():
            raise InputError("the gates' variables are not the circuit's features")
        for needed in n_roots - {len(claim.gates.roots)}:
            raise InputError(f"there are {len(claim.gates.roots):,} roots, and its classes or units need {needed:,}")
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


def _classes(circuit: Circuit, network: Network | None, wanted: tuple[int, ...]) -> dict[str, int]:
    """The circuit's class for each name that an explanation may use. The network's names take precedence."""
    numbers = {name: number for number, name in enumerate(circuit.classes)}
    if network is None:
        return numbers
    for number, name in enumerate(network.classes):
        if len(wanted) > 1:
            numbers[name] = number
        elif number in wanted or len(network.classes) == 2:
            # A lone root is the circuit's class 1. Its class 0 has a name only if the network has just one other.
            numbers[name] = int(number in wanted)
    return numbers


def _words(claim: Claim, circuit: Circuit, network: Network | None) -> str:
    """The claim as a verdict states it."""
    if network is None:
        return "The explanation was compared with the circuit's gates, and those with no network."
    names = [network.classes[number] for number in claim.wanted]
    noun = "classes" if len(names) > 1 else "class"
    compared = "last hidden units and their weights" if circuit.is_of_a_score else f"{noun} {quoted(names)}"
    text = f"Compared with the network's {compared} on {claim.region}."
    if not same_variables(claim.encoder, network.encoder):
        text += (
            " The two group the input bits into different features: the inputs are those that the circuit's features "
            "can spell, fed to the network as bits."
        )
    if claim.encoder.named != network.encoder.named:
        text += " Only one of the two has feature names, so the bits were matched by position."
    return text
