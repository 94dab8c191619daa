"""How enumeration and estimates get the worths of coalitions. `choosing.py` says which `Evaluator` a game has.

Against one background row, only the players that differ from it matter: the *active* ones. Their coalitions come in
*blocks* of 1,024, each in a *lane*. A player's bits in the lanes of a block are its *slice*.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

BLOCK_BITS = 10
BLOCK = 2**BLOCK_BITS
WORDS = BLOCK // 64  # Of a slice.
MOST_PLAYERS = 48  # To enumerate. It is far past any budget, and block numbers still fit 64 bits.
# In enumeration, the low players are those that vary within a block. Lane i has low player k if bit k of i is set.
LANE_PLAYERS = np.arange(BLOCK) >> np.arange(BLOCK_BITS)[:, None] & 1
LANE_SIZES = LANE_PLAYERS.sum(axis=0)

Task = TypeVar("Task")
Result = TypeVar("Result")


class Costs(NamedTuple):
    """Nanoseconds on one core: to start a pair of rows, for a block in full, and for one after one player changed."""

    pair: float
    full_block: float
    next_block: float
    fewest_lanes: int = BLOCK  # A block with fewer coalitions costs as much as one with these.

    def of_lanes(self, lanes: np.ndarray | float) -> np.ndarray:
        """The cost of a pair of rows with so many coalitions, of any kind."""
        return self.pair + self.full_block * np.maximum(lanes, self.fewest_lanes) / BLOCK

    def of_pairs(self, players: np.ndarray) -> np.ndarray:
        """The cost of enumerating pairs of rows in which so many players differ."""
        first_block = self.of_lanes(np.exp2(np.minimum(players, BLOCK_BITS)))
        later_blocks = np.exp2(np.clip(players - BLOCK_BITS, 0, 500)) - 1
        return np.where(players > 0, first_block + later_blocks * self.next_block, 0)


class Deals(NamedTuple):
    """One list of coalitions of *places*, for several samples of one row. Each deals its active players to places."""

    row: np.ndarray
    others: np.ndarray  # (samples, features)
    places: np.ndarray  # (samples, places): those of the active players come first, in the players' order
    slices: np.ndarray  # (blocks, places, WORDS) of int64
    lanes: int  # the coalitions, which fill the blocks in order

    def of_samples(self, samples: np.ndarray) -> "Deals":
        return self._replace(others=self.others[samples], places=self.places[samples])


class EnumerationJob(NamedTuple):
    """Pair i is row i // len(others) against background row i % len(others). Blocks are numbered through all pairs.

    Within a pair, the high players of block b are the bits of b's Gray code.
    """

    rows: np.ndarray
    others: np.ndarray
    shares: np.ndarray
    ends: np.ndarray  # per pair, the block after its last
    weights: np.ndarray  # from `ValueRule.by_size`
    pin: int
    pinned: int


class Evaluator(Protocol):
    """A game's model, run on coalitions. It is bit-sliced (`sliced.py`) or plain (`plain.py`)."""

    @property
    def costs(self) -> Costs:
        """What the work will take."""

    def seconds(self, nanoseconds: float) -> float:
        """About how long `run` will take for tasks that cost so much together."""

    def for_rows(self, levels: np.ndarray) -> "Evaluator":
        """The evaluator that may be asked about these rows."""

    def run(self, work: Callable[[Task], Result], tasks: Sequence[Task], title: str) -> Generator[Result, None, None]:
        """`map(work, tasks)`, for work that calls the two methods below."""

    def worths(self, deals: Deals, label: int) -> np.ndarray:
        """Floats of shape (samples, lanes)."""

    def add_blocks(
        self, job: EnumerationJob, label: int, start: int, stop: int, first_row: int, out: np.ndarray
    ) -> None:
        """Add what a range of the job's blocks gives to the values. `out` has those of the rows from `first_row` on."""
