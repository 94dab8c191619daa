"""Shapley values of the game "the players add `need` or more", by counting coalitions in integers.

A present player adds 0, and an absent one adds a random amount. Players that add the same amounts with the same chances
are of one *kind*, and share a value.

As in `circuit/polynomial.py`, z marks a player that is present, and a polynomial in z is held as one integer: its value
at a large power of two. `Amounts` map each amount that some players can add to such a polynomial, whose coefficient s
sums the chances of that amount over the coalitions of s of them. For the union of two sets of players,

    union[amount] = the sum over a + b = amount of first[a] * second[b].
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from gmpy2 import mpq, mpz

Amounts = dict[int, int]
Outcomes = tuple[tuple[int, int], ...]
"""Pairs of an amount and its chance, a whole number out of their sum, in order of amount."""

_KEPT_PLAYERS = 128
_WORD_BITS = 64


class PlayerKind(NamedTuple):
    """What a player adds when it is absent."""

    outcomes: Outcomes

    @property
    def scale(self) -> int:
        """What the chances are out of."""
        return sum(chance for _, chance in self.outcomes)

    def amounts(self, z: int) -> Amounts:
        """For one player, absent or present. With a `z` of 0 it is absent."""
        amounts = {step: mpz(chance) for step, chance in self.outcomes}
        if z:
            amounts[0] = amounts.get(0, 0) + z * self.scale
        return amounts


def shapley_values(counts: dict[PlayerKind, int], need: int, watch: Callable[[], None]) -> tuple[list[mpq], mpq]:
    """Each kind's value, and the chance of reaching `need` with all absent. `counts` has each kind's players.

    `watch` is called often, and may raise to stop the work.
    """
    n_players = sum(counts.values())
    scale = math.prod(kind.scale**count for kind, count in counts.items())
    # A coefficient is below scale * 2**n_players. Whole words give few sizes, so that powers repeat.
    digit_bits = _WORD_BITS * ((n_players + scale.bit_length()) // _WORD_BITS + 1)

    all_absent = {0: 1}
    all_but_one = []  # per kind, the amounts of its players but one
    whole = []  # per kind, the amounts of all its players
    for kind, count in counts.items():
        watch()
        all_absent = product(all_absent, _power(kind.amounts(0), count))
        is_worth_keeping = len(kind.outcomes) == 1 and count <= _KEPT_PLAYERS
        power = _kept_power if is_worth_keeping else _kind_power
        all_but_one.append(power(kind, count - 1, digit_bits))
        whole.append(power(kind, count, digit_bits))

    # A player's others are the kinds before its own, the rest of its own, and the kinds after.
    after = [{0: 1}]
    for amounts in reversed(whole[1:]):
        watch()
        after.append(product(after[-1], amounts))
    values = []
    before = {0: 1}
    for number, kind in enumerate(counts):
        watch()
        if number:
            before = product(before, whole[number - 1])
        # The largest part is never multiplied out: only its tails are needed.
        small, middle, large = sorted([before, all_but_one[number], after.pop()], key=len)
        gains = _gains(kind, product(small, middle), large, need)
        values.append(_weighted(gains, n_players, digit_bits) / scale)

    reaching = sum(chance for amount, chance in all_absent.items() if amount >= need)
    return values, mpq(reaching, scale)


def _gains(kind: PlayerKind, some: Amounts, rest: Amounts, need: int) -> int:
    """Coefficient s sums, over the coalitions of s other players, what a player of this kind adds by joining."""
    amounts = sorted(rest)
    from_the_top = accumulate((rest[amount] for amount in reversed(amounts)), initial=0)
    tails = list(from_the_top)[::-1]

    def reaching(amount: int) -> int:
        """The ways in which the rest add this much or more."""
        return tails[bisect.bisect_left(amounts, amount)]

    gains = 0
    for amount, ways in some.items():
        lacking = need - amount
        present = reaching(lacking)
        gains += ways * sum(chance * (present - reaching(lacking - step)) for step, chance in kind.outcomes)
    return gains


def _weighted(packed: int, n_players: int, digit_bits: int) -> mpq:
    """The sum of a packed polynomial's signed coefficients, each times the Shapley weight of its size."""
    half = 1 << (digit_bits - 1)
    mask = 2 * half - 1
    total = 0
    for weight in _joining(n_players):
        # Adding a half makes the lowest digit positive, so that it borrows nothing from the next.
        packed += half
        coefficient = (packed & mask) - half
        total += weight * coefficient
        packed >>= digit_bits
    return mpq(total, math.factorial(n_players))


def joining_weights(n_players: int) -> list[int]:
    """For each s, the Shapley weight of joining a coalition of s others, times n!: that is s! (n - 1 - s)!."""
    return [math.factorial(size) * math.factorial(n_players - 1 - size) for size in range(n_players)]


@lru_cache(maxsize=256)
def _joining(n_players: int) -> list[int]:
    return [mpz(weight) for weight in joining_weights(n_players)]


def product(first: Amounts, second: Amounts) -> Amounts:
    """The amounts that two independent sets add together."""
    if first == {0: 1}:
        return second
    union: Amounts = defaultdict(int)
    for amount, ways in first.items():
        for more, more_ways in second.items():
            if more_ways:
                union[amount + more] += ways * more_ways
    return union


def _kind_power(kind: PlayerKind, count: int, digit_bits: int) -> Amounts:
    """The amounts of `count` players of one kind."""
    return _power(kind.amounts(1 << digit_bits), count)


# Against background rows, the same few are asked for again and again.
_kept_power = lru_cache(maxsize=1024)(_kind_power)


def _power(amounts: Amounts, count: int) -> Amounts:
    if len(amounts) == 2:
        return _binomial_power(amounts, count)
    power = {0: 1}
    for _ in range(count):
        power = product(power, amounts)
    return power


def _binomial_power(amounts: Amounts, count: int) -> Amounts:
    """The power of just two amounts by the binomial theorem, which wide units need."""
    (first, first_ways), (second, second_ways) = amounts.items()
    power = {}
    for n_second in range(count + 1):
        n_first = count - n_second
        amount = n_second * second + n_first * first
        power[amount] = math.comb(count, n_second) * second_ways**n_second * first_ways**n_first
    return power
