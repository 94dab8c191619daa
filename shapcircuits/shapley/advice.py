"""What to try when no exact method fits. Each suggestion is made only for a game that it can help."""

from shapcircuits.compilers.advice import explaining_instead
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import SCORE
from shapcircuits.shapley.game import Game

_BUDGET = "a larger budget (Budget; --seconds, --gigabytes)"


def ways_forward(game: Game) -> str:
    """A sentence for the end of a `BudgetError`."""
    if not isinstance(game.model, Network):
        return f"Try fewer players, the network that this circuit came from, or {_BUDGET}."
    has_background = game.distribution.rows is not None
    ways = explaining_instead(game.model, is_score=game.output == SCORE, has_background=has_background)
    return f"Try {'; or '.join(ways)}."


def no_method(game: Game) -> str:
    """The message for a game that no exact method can take, whatever the budget."""
    return (
        f"no exact method gives the {game.output} of this network under independent features: enumeration needs "
        f"background rows. {ways_forward(game)}"
    )
