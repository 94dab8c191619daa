"""Which evaluator runs a game's model, for enumeration and for estimates alike."""

from shapcircuits.shapley.coalitions.evaluator import Evaluator
from shapcircuits.shapley.coalitions.forward import ForwardEvaluator, suits_forward
from shapcircuits.shapley.coalitions.plain import FunctionEvaluator
from shapcircuits.shapley.game import Game


def evaluator_for(game: Game) -> Evaluator:
    """The evaluator of `game.centred`. The choice must follow from the game alone, or a seed would not fix values."""
    if game.is_of_function:
        return FunctionEvaluator(game)
    if suits_forward(game.network):
        return ForwardEvaluator(game.centred)
    from shapcircuits.shapley.coalitions.sliced import SlicedEvaluator  # Kernels take half a second to load.

    return SlicedEvaluator(game.centred)
