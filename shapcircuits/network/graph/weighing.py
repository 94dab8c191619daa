"""Weights on signals, folded with the signals' own scales into one bank of integer filters."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.network.filter_bank import NO_INPUT, FilterBank
from shapcircuits.network.graph.numbers import Groups, Palette, grouped_by, grouped_rows, over_one_denominator
from shapcircuits.network.graph.signals import Signals
from shapcircuits.network.layer import check_connections, integer_dtype, longest, narrowest

_BITS_A_CONNECTION = 256  # A longer weight counts as several against the limit.
_PRODUCTS_A_CONNECTION = 32  # Of short integers, which are added up and not kept.
_CONSTANT = -1  # In the place of a slope's number, for the padding and for a signal of scale 0.


class _Slopes(NamedTuple):
    """A signal of kind k is `(moves[number[k]] . its inputs) / denominator`, plus its offset.

    The padding is one more kind, the last. The last of the moves is all 0.
    """

    number: np.ndarray
    moves: np.ndarray
    denominator: int

    @classmethod
    def of(cls, signals: Signals) -> _Slopes:
        bank = signals.bank
        cells = signals.cell_of_each_kind()
        scales = Palette.of(signals.scale)
        groups = grouped_by(bank.variants[cells // bank.channels], cells % bank.channels, scales.indices)
        numerators, denominator = over_one_denominator(signals.scale[groups.examples])
        moves = numerators[:, None] * bank.by_cell(bank.filters, cells[groups.examples]).astype(object)
        number = np.where(signals.scale == 0, _CONSTANT, groups.group_of)
        return cls(np.append(number, _CONSTANT), np.insert(moves, len(moves), 0, axis=0), denominator)


def weighed(
    signals: Signals, patches: np.ndarray, matrices: np.ndarray, pad_value: Fraction, spent: int
) -> tuple[Signals, int]:
    """Each patch of signals times each column of its group's matrix, and the connections spent by then.

    `patches` has the shape (places, groups, fan-in), with -1 for the padding. `matrices` has one for each group, or one
    for all. The new filters read the signals' own inputs. Patches whose signals have the same scales share a variant of
    them, whatever padding they meet.
    """
    slopes = _Slopes.of(signals)
    kinds = np.append(signals.kinds, len(signals.scale))[patches]
    inner_patches = (signals.cells // signals.bank.channels)[np.maximum(patches, 0)]
    matrix_of = np.broadcast_to(np.arange(len(matrices)), patches.shape[:2])
    # Groups that read the same inputs, as a pooling's do after a convolution, make one patch of the new bank.
    n_joined = patches.shape[1] if (inner_patches == inner_patches[:, :1]).all() else 1
    slope_of = slopes.number[kinds]
    is_unread = (slope_of == _CONSTANT).reshape(-1, n_joined, patches.shape[2]).all(axis=1)
    # Where nothing is read, any weight will do. That of other places saves a variant.
    usual = np.broadcast_to(slope_of.max(axis=0), patches.shape).reshape(-1, n_joined, patches.shape[2])
    slope_of = np.where(is_unread[:, None], usual, slope_of.reshape(usual.shape))
    matrix_of = matrix_of.reshape(-1, n_joined)
    kinds = kinds.reshape(slope_of.shape)
    variants = _grouped(slope_of, matrix_of)
    edges = _grouped(kinds, variants.group_of)  # Patches whose sums have the same offsets too.

    entries = Palette.of(matrices)
    numerators, denominator = over_one_denominator(entries.values)
    floors, floor_denominator = over_one_denominator(np.array([*signals.offset, pad_value], object))
    fan_in = patches.shape[2] * signals.bank.fan_in
    channels = n_joined * matrices.shape[2]
    weight_bits = longest(numerators) + longest(slopes.moves.ravel())
    offset_bits = longest(numerators) + longest(floors)
    dtype = integer_dtype(max(weight_bits, offset_bits) + fan_in.bit_length())

    # Count the result before it is made.
    n_products = len(edges.examples) * channels * patches.shape[2]
    spent += len(kinds) * (fan_in + channels)
    spent += len(variants.examples) * channels * fan_in * (weight_bits // _BITS_A_CONNECTION + 1)
    check_connections(spent)
    check_connections(n_products if dtype is object else n_products // _PRODUCTS_A_CONNECTION)

    integers = numerators.astype(dtype)[entries.indices]
    moves = slopes.moves.astype(dtype)[slope_of[variants.examples]]
    # The axes are variant, joined group, channel, signal of the patch, and input of that signal.
    filters = moves[:, :, None] * integers.transpose(0, 2, 1)[matrix_of[variants.examples]][..., None]
    sources = signals.bank.patches[inner_patches.reshape(kinds.shape)[:, 0]]
    sources[is_unread] = NO_INPUT
    bank = FilterBank(
        patches=sources.reshape(-1, fan_in),
        variants=variants.group_of,
        filters=narrowest(filters.reshape(-1, channels, fan_in)),
        reads=signals.bank.reads,
    )
    offset = _products(floors.astype(dtype)[kinds[edges.examples]], integers, matrix_of[edges.examples])
    sums = Signals(
        bank=bank,
        cells=np.arange(bank.n_cells),
        kinds=(edges.group_of[:, None] * channels + np.arange(channels)).ravel(),
        scale=np.full(len(offset), Fraction(1, denominator * slopes.denominator)),
        offset=offset * Fraction(1, denominator * floor_denominator),
    )
    return sums, spent


def _grouped(*arrays: np.ndarray) -> Groups:
    """Patches grouped by what some arrays hold for each."""
    return grouped_rows(np.hstack([array.reshape(len(array), -1) for array in arrays]))


def _products(vectors: np.ndarray, matrices: np.ndarray, matrix_of: np.ndarray) -> np.ndarray:
    """Each vector times its matrix, in one flat array of Python's integers."""
    products = np.empty((*matrix_of.shape, matrices.shape[2]), object)
    for number, matrix in enumerate(matrices):
        is_own = matrix_of == number
        products[is_own] = vectors[is_own] @ matrix
    return products.ravel()
