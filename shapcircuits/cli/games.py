"""The options that say what is explained, and against what."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from shapcircuits.cli.options import Label, Seed, TableFile
from shapcircuits.cli.parsing import assignments, feature_names, features_of, label_of
from shapcircuits.errors import InputError, note, quoted

if TYPE_CHECKING:
    from pandas import DataFrame

    from shapcircuits import Circuit, Network
    from shapcircuits.features.encoder import Encoder
    from shapcircuits.features.players import PlayersArgument

_LOOKS_LIKE_NUMBERS = r"[-+\d.,eE ]+"


@dataclass(frozen=True)
class GameOptions:
    """What is explained, who the players are, and what stands in for an absent one."""

    of: Annotated[
        str | None, Option(help="class, score or probability. By default the class; for a wide network, the score.")
    ] = None
    marginals: Annotated[
        str | None,
        Option(help="Independent features: 'uniform', probabilities such as 0.2,0.5,0.9, or a table of rows."),
    ] = None
    background: Annotated[str | None, Option(help="A table whose rows, all of them, stand in for absent features.")] = (
        None
    )
    group: Annotated[
        list[str] | None, Option(help="One-hot columns as one feature: NAME=a,b,c. End in a comma if one was dropped.")
    ] = None
    patches: Annotated[
        int | None, Option(min=1, help="Square patches of this side are the players, each present or absent whole.")
    ] = None
    player: Annotated[
        list[str] | None, Option(help="Features as one player: NAME=a,b,10-19. Any that are left are one each.")
    ] = None
    label: Label = None

    def shape_for(self, encoder: "Encoder", given: list[int] | None) -> list[int] | None:
        """The image's shape: as given, or the square that patches of a dense model are cut from."""
        if given or self.patches is None or encoder.shape:
            return given
        side = math.isqrt(len(encoder))
        if side * side != len(encoder):
            raise InputError(f"--patches needs the shape of the model's {len(encoder):,} inputs: pass --shape")
        note(
            f"The model's inputs have no shape, and were taken for an image of {side} by {side}. --shape sets another."
        )
        return [side, side]

    def arguments(
        self, model: "Network | Circuit", table_file: TableFile, shape: list[int] | None, rows: "DataFrame | None"
    ) -> dict[str, Any]:
        """The keyword arguments of `Explainer` and `compare`. Some `rows` lend their names to a model without any."""
        return {
            "marginals": self._marginals(model, table_file),
            "groups": self._groups(),
            "background": None if self.background is None else table_file.rows(self.background, model),
            "label": label_of(self.label, model),
            "output": self.of,
            "players": self._players(model.encoder, shape, rows),
        }

    def _marginals(
        self, model: "Network | Circuit", table_file: TableFile
    ) -> "str | float | list[float] | DataFrame | None":
        if self.marginals is None or self.marginals == "uniform":
            return self.marginals
        if re.fullmatch(_LOOKS_LIKE_NUMBERS, self.marginals):
            return _probabilities(self.marginals)
        return table_file.rows(self.marginals, model)

    def _groups(self) -> dict[str, list[str | None]] | None:
        groups = {}
        for name, text in assignments(self.group, "--group"):
            # An empty name, as after a last comma, stands for the category that was dropped.
            groups[name] = [column.strip() or None for column in text.split(",")]
        return groups or None

    def _players(
        self, encoder: "Encoder", shape: list[int] | None, rows: "DataFrame | None"
    ) -> "PlayersArgument | None":
        if self.patches is None and not self.player:
            return None
        if self.group or (self.patches and self.player):
            raise InputError("give only one of --patches, --player and --group")
        if self.patches:
            from shapcircuits.features.players import patches

            return patches(shape or encoder.shape, self.patches).ravel()
        return self._named_players(encoder, rows)

    def _named_players(self, encoder: "Encoder", rows: "DataFrame | None") -> dict[str, list[int]]:
        """The features of each --player, and then each feature that is left as a player of its own."""
        given = list(assignments(self.player, "--player"))
        named = {name: features_of([text], encoder, rows) for name, text in given}
        taken = {feature for features in named.values() for feature in features}
        names = feature_names(encoder, rows)
        left = {name: [feature] for feature, name in enumerate(names) if feature not in taken}
        players = named | left
        if len(players) < len(given) + len(left):
            raise InputError("each --player needs a name of its own, which no feature that is left has")
        return players


@dataclass(frozen=True)
class Estimating:
    """Whether to estimate, and how closely."""

    estimate: Annotated[bool, Option("--estimate", help="Estimate with intervals, where no exact method fits.")] = False
    error: Annotated[
        float | None, Option(help="With --estimate: the largest half-width, in the output's units. Default: 0.01.")
    ] = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.error is not None and not self.estimate:
            raise InputError("--error goes with --estimate")

    def arguments(self) -> dict[str, Any]:
        from shapcircuits.shapley.estimate.sampling import DEFAULT_ERROR

        error = DEFAULT_ERROR if self.error is None else self.error
        return {"error": error, "seed": self.seed}


def _probabilities(text: str) -> float | list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError as error:
        raise InputError(f"--marginals takes numbers separated by commas, not {quoted([text])}") from error
    return numbers if len(numbers) > 1 else numbers[0]
