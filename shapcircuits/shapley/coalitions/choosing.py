"""Which evaluator runs a game's model, for enumeration and for estimates alike."""

from shapcircuits.network.layer import MAX_CONNECTIONS
from shapcircuits.network.network import Network
from shapcircuits.shapley.coalitions.evaluator import Evaluator
from shapcircuits.shapley.coalitions.plain import FunctionEvaluator
from shapcircuits.shapley.game import Game

# A bit-sliced layer has a connection for each step of a unit and of its source, so it loses from 3 bits on.
_MOST_SLICED_VALUES = 4


def evaluator_for(game: Game) -> Evaluator:
    """The evaluator of `game.centred`. The choice must follow from the game alone, or a seed would not fix values."""
    if game.is_of_function:
        return FunctionEvaluator(game)
    # Kernels take half a second to load.
    if _suits_forward(game.network):
        from shapcircuits.shapley.coalitions.forward import ForwardEvaluator

        return ForwardEvaluator(game.centred)
    from shapcircuits.shapley.coalitions.sliced import SlicedEvaluator

    return SlicedEvaluator(game.centred)


def _suits_forward(network: Network) -> bool:
    """Whether a forward pass is quicker than the bit-sliced kernel, or that cannot take the network at all."""
    return network.most_values > _MOST_SLICED_VALUES or any(
        layer.n_connections > MAX_CONNECTIONS for layer in network.layers
    )
