"""What to try when a network does not compile. Each suggestion is made only for a network that it can help."""

import numpy as np

from shapcircuits.network.network import Network
from shapcircuits.network.outputs import SCORE

_BUDGET = "a larger budget (Budget; --seconds, --gigabytes)"
_REGION = "a region around one row (Ball or Subcube; --radius or --free)"
_SUBCUBE = "fewer free features (Subcube; --free)"
_DIGITS = "shorter weights (digits=2; --digits)"
_BY_UNITS = 'Its score has a small circuit, with a root for each unit: compile with output="score" (--of score).'
_LONG_WEIGHT = 100  # Two digits reach 99.
_MANY_FEATURES = 30


def compiling_advice(model: object, route: str, output: str | None = None) -> str:
    if output == SCORE and isinstance(model, Network):
        return _score_advice(model, route)
    by_units = f" {_BY_UNITS}" if isinstance(model, Network) and _has_small_units(model) else ""
    if route == "cnf":
        return (
            "The CNF route suits about 20 inputs. Take the route 'obdd' or a Subcube, export with auxiliary variables, "
            f"or raise the budget.{by_units}"
        )
    if not isinstance(model, Network):
        return f"Try {_REGION}, or {_BUDGET}."
    ways = [_REGION]
    if _has_long_weights(model):
        ways.append(_DIGITS)
    instead = explaining_instead(model, is_score=False, has_background=False)[0]
    return f"Try {', '.join(ways)}, or {_BUDGET}.{by_units} SHAP values need no whole circuit: try {instead}."


def _score_advice(network: Network, route: str) -> str:
    ways = [_SUBCUBE] if route in ("auto", "obdd") else ["the route 'obdd'", _SUBCUBE]
    if _has_long_weights(network):
        ways.append(_DIGITS)
    instead = "; or ".join(explaining_instead(network, is_score=False, has_background=False))
    return (
        f"A score's circuit needs a small circuit for each last hidden unit. Try {', '.join(ways)}, or {_BUDGET}. "
        f"SHAP values need no circuit: on the network itself, explain with {instead}."
    )


def _has_small_units(network: Network) -> bool:
    """Whether its score surely compiles, or is very likely to."""
    if network.encoder.is_numeric or network.readout is None or len(network.layers) < 2:
        return False
    if network.is_wide or network.is_of_gates:
        return True
    return len(network.layers) == 2 and np.count_nonzero(network.layers[0].weights, axis=1).max() <= _MANY_FEATURES


def cnf_advice(*, is_minimized: bool) -> str:
    if is_minimized:
        return "The CNF is too large: raise the budget."
    # The commands that only read a CNF have no such flag, so the advice names the one that has.
    return (
        "The CNF is too large for this budget: raise it, or compile the clauses first with minimizing "
        "(compile(load_cnf(path), minimize=True); shapcircuits compile FILE --minimize -o FILE.circuit)."
    )


def explaining_instead(network: Network, *, is_score: bool, has_background: bool) -> list[str]:
    """Ways to an explanation that need no circuit of the whole network, the most exact and complete first."""
    ways = []
    is_shallow = len(network.layers) <= 2 and not network.encoder.is_numeric
    if network.is_of_gates and not is_score:
        ways.append('the score, which is exact for every feature (output="score"; --of score)')
    elif is_shallow and not is_score:
        has_short_units = len(network.layers) == 1 or not _is_long(network.layers[0].weights)
        if has_short_units or len(network.encoder) <= _MANY_FEATURES:
            again = "" if network.readout else ", once the original model file is loaded again"
            ways.append(f'the score, which is exact at any width (output="score"; --of score){again}')
    fewer = "fewer, larger players (players=; --patches N or --player NAME=a,b)"
    if has_background:
        ways.append(f"{fewer}, or fewer rows and background rows")
    elif len(network.encoder) > _MANY_FEATURES:
        ways.append(f"a few background rows (background=; --background FILE) with {fewer}")
    else:
        ways.append("a few background rows (background=; --background FILE)")
    return [*ways, "an estimate with intervals (sc.estimate; --estimate)"]


def _has_long_weights(network: Network) -> bool:
    # The weights of several outputs are multiplied by their number, to make room for the order among ties.
    # So the last layer counts only if it is the only one.
    layers = network.layers[:-1] or network.layers
    return any(_is_long(layer.weights) for layer in layers)


def _is_long(weights: np.ndarray) -> bool:
    return bool(np.abs(weights).max() >= _LONG_WEIGHT)
