"""Exact attributions for the rows of a table."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from shapcircuits._compat import explainer_state
from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import Model, unwrapped
from shapcircuits.errors import InputError
from shapcircuits.features.distribution import Distribution, Probabilities
from shapcircuits.features.players import PlayersArgument
from shapcircuits.features.regions import Subcube
from shapcircuits.network.outputs import PROBABILITY
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.progress import progress
from shapcircuits.shapley.choice import AUTO, Choice
from shapcircuits.shapley.function import RowFunction
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.methods import Method
from shapcircuits.shapley.recipe import Groups, Recipe
from shapcircuits.shapley.result import BANZHAF, INTERACTION, SHAP, Explanation
from shapcircuits.shapley.rules import ValueRule

if TYPE_CHECKING:
    from pysat.formula import CNF

    from shapcircuits.shapley.partitions import DaskFrame

_PICKLE_VERSION = 1
_FEWER_ROWS = "Pass fewer rows at a time, or raise the budget."
_SMALLER_BACKGROUND = "Pass a smaller background, or raise the budget."


class _ExplainerSettings(NamedTuple):
    """How a recipe's game is explained. The last two spare a copy the work that its original has done."""

    exact: bool
    method: str
    route: str
    circuit: Circuit | None = None
    is_prepared: bool = False


class Explainer:
    """Exact SHAP values of a network, a circuit or a function. Make one for a model, and then call it with rows.

    A feature's SHAP value is its average contribution to a row's *explained value*, over all orders in which the
    features could be revealed. `output` and `label` say what that value is. `marginals` or `background` says what
    stands in for the features that are not yet revealed.

    An explainer takes the cheapest exact method, which `result.method` names. It never estimates: where nothing fits
    the budget it raises `BudgetError`, and says what would fit. What it compiles serves all later calls. It may be
    shared by threads, or pickled. A pickle holds the model, the arguments, and the circuit if there is one.

    Args:
        model: A `Network`, a `Circuit`, a pysat CNF, or a fitted estimator of this package. Or any callable, as
            for `estimate`: it needs a `background`, and is run on every coalition of the players that differ.
        marginals: Makes absent features independent: "uniform", a probability for each column, or a table to take
            frequencies from. With no background either, a trained model uses its training frequencies, and any other
            is uniform.
        background: A table whose rows, all of them, stand in for absent features. Unlike `marginals`, it keeps the
            correlations among them. Pass at most one of the two. A network that takes real numbers needs this one.
        groups: Makes each list of one-hot columns one feature, as in `{"colour": ["red", "blue"]}`.
        label: The class that the output is about, by number or name: by default class 1 of two, or each row's own of
            more.
        output: "class" (1 where the class is `label`, else 0), "score" or "probability". The default is the class; but
            for a regressor, a network that was trained wide, logic gates or a score's circuit, it is the score.
        players: Sets of features that are present or absent as a whole: a dict of feature lists, or an integer array
            with a label for each feature, such as `patches` or a segmenter gives.
        region: A `Subcube`, whose free features are explained with the rest held. Held features get 0.
        bits: Explains a trained model's bits, not its columns.
        exact: Gives SHAP values as Fractions, by the slow reference methods. Without it they are floats, whose only
            error is rounding.
        method: "circuit", "units" or "enumeration", to leave no choice.
        route: How the circuit is compiled, as in `compile`. With a route, a score too is explained from its circuit.
        budget: Limits on compiling, and on each call. The default is `Budget()`.

    Raises:
        InputError: An argument does not fit the model, or does not go with another.
        BudgetError: No exact method applies, or the only one does not compile within the budget. Where the choice
            depends on the rows, the call raises it instead.
        WorkerError: A child process that was compiling ended without an answer.

    Examples:
        With uniform bits, an AND is true a quarter of the time. Each row's values lead from there to its class:

        >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
        >>> explainer = sc.Explainer(both)
        >>> result = explainer([[1, 1], [0, 1]])
        >>> result.base_values.tolist()
        [0.25, 0.25]
        >>> result.values
               a      b
        0  0.375  0.375
        1 -0.375  0.125

        The score a + b - 1 reads bits as -1 and +1. It rises from -3 at a background row to 1:

        >>> result = sc.Explainer(both, background=[[0, 0]], output="score")([[1, 1]])
        >>> result.method
        'units'
        >>> result.values
             a    b
        0  2.0  2.0
    """

    def __init__(
        self,
        model: Model | CNF | RowFunction,
        marginals: Probabilities | Rows = None,
        background: Rows = None,
        groups: Groups | None = None,
        label: object = None,
        *,
        output: str | None = None,
        players: PlayersArgument | None = None,
        region: Subcube | None = None,
        bits: bool = False,
        exact: bool = False,
        method: str = AUTO,
        route: str = "auto",
        budget: Budget | None = None,
    ) -> None:
        self._recipe = Recipe(
            unwrapped(model), marginals, background, groups, label, output, players, region, bits, budget
        )
        self._settings = _ExplainerSettings(exact=exact, method=method, route=route)
        self._choice: Choice | None = None
        self._lock = threading.Lock()
        if self._recipe.waits_for_rows:
            self._recipe = self._recipe.detached()
        else:
            self.choice_for(None)

    @property
    def circuit(self) -> Circuit:
        """The circuit that is explained: the class's or a score's. Where none is, the class's is compiled now."""
        choice = self.choice_for(None)
        meter = choice.meter()
        return choice.circuit(meter).normalized(meter)

    @property
    def distribution(self) -> Distribution:
        """What absent features are drawn from. It prints as words."""
        return self.game_for(None).distribution.for_user()

    def __call__(self, rows: Rows, *, exact: bool | None = None) -> Explanation | DaskFrame:
        """The rows' SHAP values. Equal rows are computed once.

        Args:
            rows: A DataFrame or another table, an array, lists, images, or one row. Columns are matched by name if the
                model has names, and else by position.
            exact: Whether to give Fractions, by the slow reference methods. The default is the explainer's own.

        Returns:
            An `Explanation`. For a Dask DataFrame, a lazy Dask DataFrame of the values.

        Raises:
            InputError: The rows do not fit the model or lie outside the region, or `exact` is asked of a probability
                or a function. Or a function's answers are not sound, as `estimate` lists.
            BudgetError: No exact method explains these rows within the budget.

        Examples:
            >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
            >>> explainer = sc.Explainer(both)
            >>> explainer(pd.DataFrame({"b": [1], "a": [0]}, index=["Ann"])).values
                     a      b
            Ann -0.375  0.125
            >>> explainer([0, 1], exact=True).values.iloc[0].tolist()
            [Fraction(-3, 8), Fraction(1, 8)]
        """
        if exact is None:
            exact = self._settings.exact
        if hasattr(rows, "map_partitions"):
            from shapcircuits.shapley.partitions import explain_lazily

            return explain_lazily(self, rows, exact=exact)
        return self._explain(rows, SHAP, exact=exact)

    def banzhaf(self, rows: Rows) -> Explanation:
        """Banzhaf values, which weigh all coalitions equally. Unlike SHAP values, they need not add up.

        Args:
            rows: The rows to explain, as for a call.

        Returns:
            An `Explanation` of the kind "Banzhaf", in floats.

        Raises:
            InputError: The rows do not fit the model, or lie outside the region.
            BudgetError: No exact method explains these rows within the budget.

        Examples:
            In a vote of three, a voter adds 1/4 to three of the others' four coalitions, and nothing to the last:

            >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
            >>> sc.Explainer(majority).banzhaf([[1, 1, 1]]).values
                    a       b       c
            0  0.1875  0.1875  0.1875
        """
        return self._explain(rows, BANZHAF)

    def interactions(self, rows: Rows) -> Explanation:
        """Pairwise Shapley interactions, as shap's `TreeExplainer` defines them.

        A pair's interaction is halved between its two cells. The diagonal holds the rest, so that each line adds up to
        its player's SHAP value. A row costs about two SHAP calls for each player.

        Args:
            rows: The rows to explain, as for a call.

        Returns:
            An `Explanation` of the kind "interaction", in floats. Its `values` has a line for each row and player.

        Raises:
            InputError: The rows do not fit the model, or lie outside the region.
            BudgetError: The tables do not fit in memory, or no exact method explains these rows within the budget.

        Examples:
            >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
            >>> pairs = sc.Explainer(both).interactions([[1, 1]])
            >>> pairs.values.loc[0].to_numpy().tolist()
            [[0.25, 0.125], [0.125, 0.25]]
        """
        return self._explain(rows, INTERACTION)

    def game_for(self, rows: Rows) -> Game:
        """The model, features and distribution that these rows, and all later ones, are explained with.

        `rows` may be None. They are read only if `groups` or `players` name columns, the model has no feature names,
        and no earlier table has lent them. Only a function has a new game for each table, and None gives its latest.
        """
        return self.choice_for(rows).game

    def choice_for(self, rows: Rows) -> Choice:
        """The game with its exact methods, among which a call chooses."""
        settings = self._settings
        with self._lock:
            is_of_function = self._recipe.is_of_function
            if self._choice is None or (is_of_function and rows is not None):
                budget = self._recipe.budget
                meter = Meter(budget, _SMALLER_BACKGROUND)
                game = self._recipe.game(rows, meter)
                choice = Choice(game, settings.method, settings.route, budget, settings.circuit)
                meter.advice = choice.advice
                choice.prepare(meter, however_long=settings.is_prepared)
                if not is_of_function:
                    self._recipe = Recipe.of_game(game, budget)
                self._choice = choice
            return self._choice

    def prepare_for_many(self, rows: Rows) -> None:
        """Compile now. Copies that go to workers then take the same method, and bring any circuit along."""
        choice = self.choice_for(rows)
        choice.prepare(choice.meter(), however_long=True)

    def __getstate__(self) -> dict[str, Any]:
        settings = self._settings
        if self._choice is not None:
            settings = settings._replace(circuit=self._choice.compiled, is_prepared=self._choice.is_prepared)
        return {"version": _PICKLE_VERSION, "recipe": self._recipe._asdict(), "settings": settings._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            state = explainer_state(state)
        if state["version"] > _PICKLE_VERSION:
            raise InputError("this explainer was pickled by a later release of shapcircuits; upgrade to load it")
        self._recipe = Recipe(**state["recipe"])
        self._settings = _ExplainerSettings(**state["settings"])
        self._choice = None
        self._lock = threading.Lock()

    def _explain(self, rows: Rows, kind: str, *, exact: bool = False) -> Explanation:
        choice = self.choice_for(rows)
        game = choice.game
        if exact and game.output == PROBABILITY:
            raise InputError("a probability is not a rational number: leave out exact=True (--exact)")
        if exact and game.is_of_function:
            raise InputError("a function gives floats, not rational numbers: leave out exact=True")
        meter = Meter(self._recipe.budget, _FEWER_ROWS)
        lines_a_row = game.n_players if kind == INTERACTION else 1
        table = game.read_labelled(rows, meter, numbers_a_row=lines_a_row * game.n_players)
        passes = 1 + game.n_players if kind == INTERACTION else 1
        meter.advice = f"{_FEWER_ROWS} {choice.advice}"
        method = choice.method_for(table.distinct, passes, meter)
        meter.stage = f"explaining {len(table.distinct):,} distinct rows"
        outcomes = choice.outcomes(table.distinct, meter)
        labels = game.labels(outcomes.predictions)
        values, bases = _values_and_bases(game, method, table.distinct, labels, kind, meter, exact=exact)
        result = Explanation.of(
            game, kind, method.name, table.frame, table.levels, table.inverse, outcomes, values, bases
        )
        return replace(result, targets=table.targets)


def _values_and_bases(
    game: Game, method: Method, levels: np.ndarray, labels: np.ndarray, kind: str, meter: Meter, *, exact: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's attributions and base value. A method takes one label at a time, and a batch of its rows."""
    shape = [len(levels), game.n_players]
    if kind == INTERACTION:
        shape.append(game.n_players)
    values = np.zeros(shape, object if exact else np.float64)
    bases = np.zeros(len(levels), values.dtype)
    n_done = 0
    with progress("Explaining", len(levels)) as update:
        for label in np.unique(labels).tolist():
            positions = np.flatnonzero(labels == label)
            for batch in meter.batches(len(positions), len(game.encoder)):
                if batch.start:
                    update(n_done)  # Up to one batch, the method's own bar says more.
                rows = positions[batch] if game.label is None else batch  # A slice spares a copy of the rows.
                if exact:
                    values[rows], bases[rows] = _exact_answers(method, levels[rows], label, meter)
                elif kind == INTERACTION:
                    _fill_interactions(game, method, levels[rows], label, meter, values, rows)
                else:
                    values[rows] = method.values(levels[rows], label, ValueRule(banzhaf=kind == BANZHAF), meter)
                n_done += len(positions[batch])
            if not exact:
                bases[positions] = method.base_value(label)
    return values, bases


def _fill_interactions(
    game: Game, method: Method, levels: np.ndarray, label: int, meter: Meter, out: np.ndarray, rows: np.ndarray | slice
) -> None:
    """Player j's SHAP value with i always present, minus that with i always absent, is their interaction."""
    n_players = game.n_players
    free_players = np.unique(game.free_owners).tolist()
    with progress("Explaining pairs", n_players) as update:
        # Interactions are symmetric. So a pin serves the players after it, and the last player needs none.
        for pin in free_players[:-1]:
            present = method.values(levels, label, ValueRule(pin=pin, pinned=1), meter)
            absent = method.values(levels, label, ValueRule(pin=pin, pinned=0), meter)
            later = slice(pin + 1, None)
            halves = (present - absent)[:, later] / 2
            out[rows, pin, later] = halves
            out[rows, later, pin] = halves
            update(pin + 1)
    shap_values = method.values(levels, label, ValueRule(), meter)
    for player in range(n_players):
        out[rows, player, player] = shap_values[:, player] - out[rows, player].sum(axis=1)


def _exact_answers(method: Method, levels: np.ndarray, label: int, meter: Meter) -> tuple[list[object], list[object]]:
    """Each row's values, and each row's base value."""
    answers = []
    with progress("Explaining in rationals", len(levels)) as update:
        for row in levels:
            meter.check_time()
            answers.append(method.exact(row, label))
            update(len(answers))
    return [values for values, _ in answers], [base for _, base in answers]
