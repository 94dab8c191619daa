"""A diagram for each root of a logic-gate network, by Bryant's apply in one kernel.

There are thousands of roots, each on a few bits. No one order of the bits suits them all, so each root has its own:
that in which a walk down from the root meets them, when it takes the earlier of a gate's operands first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.netlist import Netlist
from shapcircuits.circuit.roots import BIT_GROUPS, Scope
from shapcircuits.features.regions import Region
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel, subroutine
from shapcircuits.runtime.progress import progress

FALSE, TRUE, _OUTSIDE, TERMINALS = range(4)
_UNKNOWN = -1
_FREE = -1  # For a feature that the region does not hold.
_DEEPEST = 2**30  # The terminals' depth, until the root's own is known.

_DEPTH, _LOW, _HIGH = range(3)  # The columns of nodes.
_STAMP, _TAG, _LEFT, _RIGHT, _RESULT = range(5)  # The columns of the hash table.
_ROOT, _N_NODES, _N_ENTRIES, _N_DEPTHS = range(4)  # The counters of the root in hand.

_FIRST_ENTRIES = 2**12
_GROWTH = 4
_MOST_ENTRIES = 2**22
_ENTRIES_A_CALL = 2**20
_BYTES_AN_ENTRY = 80


class Forest(NamedTuple):
    """Root r has the features from `feature_starts[r]` on, top down, and the nodes from `node_starts[r]` on.

    A root's nodes are numbered as a `Diagram`'s: the terminals, and then the others, deepest first.
    """

    feature_starts: np.ndarray
    features: np.ndarray
    node_starts: np.ndarray
    depths: np.ndarray  # per node
    children: np.ndarray  # two for each node, the terminals included
    tops: np.ndarray  # per root

    def scope(self, root: int) -> Scope:
        features = self.features[self.feature_starts[root] : self.feature_starts[root + 1]]
        return Scope(features, [BIT_GROUPS] * len(features))

    def diagram(self, root: int) -> Diagram:
        """Over the variables of the root's scope."""
        n_features = self.feature_starts[root + 1] - self.feature_starts[root]
        start = self.node_starts[root] + TERMINALS
        stop = self.node_starts[root + 1]
        return Diagram(
            sizes=np.full(n_features, 2, np.int32),
            order=np.arange(n_features, dtype=np.int32),
            widths=np.bincount(self.depths[start:stop], minlength=n_features),
            children=self.children[2 * start : 2 * stop],
            terminals=TERMINALS,
            root=int(self.tops[root]),
        )


class _Workshop(NamedTuple):
    """Room to build one root. An entry of the hash table, or a mark, counts only if it has that root's stamp."""

    counters: np.ndarray
    table: np.ndarray  # a node by (depth, low, high), or a result by (-1 - the gate's truth table, operands)
    nodes: np.ndarray
    numbers: np.ndarray  # per node: 1 if the root reaches it, and then its number in the forest
    pairs: np.ndarray  # the stack of `_apply`
    variables: np.ndarray  # per depth
    by_depth: np.ndarray  # (depths, 2) how many nodes it has, then the next one's number; and its place in the forest
    marks: np.ndarray  # per signal
    functions: np.ndarray  # per signal, its node
    waiting: np.ndarray  # the stack of `_build`


def grow_forest(netlist: Netlist, region: Region, meter: Meter) -> Forest:
    """The roots' diagrams in a subcube. The netlist must read only the literals of level 1, of bits."""
    held = np.array(region.centre, np.int32)
    held[list(region.free)] = _FREE
    n_roots = len(netlist.roots)
    parts: list[Forest] = []
    n_done = 0
    entries = _FIRST_ENTRIES
    with progress("Compiling the gates", n_roots) as update:
        while n_done < n_roots:
            meter.stage = f"compiling summed gate {n_done + 1:,} of {n_roots:,}"
            meter.reserve(_BYTES_AN_ENTRY * (entries + _ENTRIES_A_CALL))
            part = _empty_forest(n_roots - n_done, entries + _ENTRIES_A_CALL)
            n_grown = _grow(netlist, held, netlist.roots[n_done:], _new_workshop(netlist, entries), part)
            if n_grown:
                parts.append(_trimmed(part, n_grown))
            elif entries < _MOST_ENTRIES:
                entries *= _GROWTH
            else:
                raise meter.exceeded(f"one summed gate's diagram passed the limit of {_MOST_ENTRIES:,} steps")
            n_done += n_grown
            update(n_done)
    return _joined(parts)


def _new_workshop(netlist: Netlist, entries: int) -> _Workshop:
    n_features = len(netlist.offsets) - 1
    n_signals = netlist.offsets[-1] + len(netlist.tables)
    nodes = np.empty((entries + 2 * TERMINALS, 3), np.int32)
    nodes[:TERMINALS] = _DEEPEST, FALSE, FALSE
    return _Workshop(
        counters=np.zeros(4, np.int64),
        table=np.zeros((2 * entries, 5), np.int32),
        nodes=nodes,
        numbers=np.empty(len(nodes), np.int32),
        pairs=np.empty((n_features + 1, 2), np.int32),
        variables=np.empty(n_features, np.int32),
        by_depth=np.empty((n_features, 2), np.int32),
        marks=np.zeros(n_signals, np.int32),
        functions=np.empty(n_signals, np.int32),
        waiting=np.empty(n_signals, np.int32),
    )


def _empty_forest(n_roots: int, n_nodes: int) -> Forest:
    n_nodes += TERMINALS * n_roots
    return Forest(
        feature_starts=np.zeros(n_roots + 1, np.int64),
        features=np.empty(n_nodes, np.int32),
        node_starts=np.zeros(n_roots + 1, np.int64),
        depths=np.empty(n_nodes, np.int32),
        children=np.empty(2 * n_nodes, np.int32),
        tops=np.empty(n_roots, np.int32),
    )


def _trimmed(forest: Forest, n_roots: int) -> Forest:
    n_nodes = forest.node_starts[n_roots]
    return Forest(
        feature_starts=forest.feature_starts[: n_roots + 1].copy(),
        features=forest.features[: forest.feature_starts[n_roots]].copy(),
        node_starts=forest.node_starts[: n_roots + 1].copy(),
        depths=forest.depths[:n_nodes].copy(),
        children=forest.children[: 2 * n_nodes].copy(),
        tops=forest.tops[:n_roots].copy(),
    )


def _joined(parts: list[Forest]) -> Forest:
    feature_starts, features, node_starts, depths, children, tops = zip(*parts, strict=True)
    return Forest(
        feature_starts=np.cumsum(np.concatenate([[0], *map(np.diff, feature_starts)])),
        features=np.concatenate(features),
        node_starts=np.cumsum(np.concatenate([[0], *map(np.diff, node_starts)])),
        depths=np.concatenate(depths),
        children=np.concatenate(children),
        tops=np.concatenate(tops),
    )


@kernel
def _grow(netlist: Netlist, held: np.ndarray, roots: np.ndarray, shop: _Workshop, out: Forest) -> int:
    # Returns how many roots it has added. It stops at one that does not fit, or once the budget is due for a check.
    n_entries = 0
    for number in range(len(roots)):
        shop.counters[_ROOT] = number + 1
        shop.counters[_N_NODES] = TERMINALS
        shop.counters[_N_ENTRIES] = 0
        shop.counters[_N_DEPTHS] = 0
        top = _build(netlist, held, roots[number], shop)
        if top == _UNKNOWN:
            return number
        _add_root(shop, top, number, out)
        n_entries += shop.counters[_N_ENTRIES]
        if n_entries >= _ENTRIES_A_CALL - TERMINALS:
            return number + 1
    return len(roots)


@kernel
def _build(netlist: Netlist, held: np.ndarray, root: int, shop: _Workshop) -> int:
    # The root's node, or _UNKNOWN if the table fills up. A gate waits on the stack until its operands have theirs.
    n_literals = netlist.offsets[-1]
    stamp = shop.counters[_ROOT]
    shop.waiting[0] = root
    height = 1
    while height:
        signal = shop.waiting[height - 1]
        if signal < n_literals:
            function = np.int64(held[signal // 2])
            if function == _FREE:
                depth = shop.counters[_N_DEPTHS]
                shop.counters[_N_DEPTHS] += 1
                shop.variables[depth] = signal // 2
                function = _node(shop, depth, np.int64(FALSE), np.int64(TRUE))
        else:
            left = netlist.operands[signal - n_literals, 0]
            right = netlist.operands[signal - n_literals, 1]
            operand = min(left, right) if shop.marks[min(left, right)] != stamp else max(left, right)
            if shop.marks[operand] != stamp:
                shop.waiting[height] = operand
                height += 1
                continue
            table = np.int64(netlist.tables[signal - n_literals])
            function = _apply(shop, table, shop.functions[left], shop.functions[right])
        if _is_full(shop):
            return _UNKNOWN
        shop.marks[signal] = stamp
        shop.functions[signal] = function
        height -= 1
    return shop.functions[root]


@kernel
def _is_full(shop: _Workshop) -> bool:
    return 2 * shop.counters[_N_ENTRIES] >= len(shop.table)


@kernel
def _apply(shop: _Workshop, table: int, left: int, right: int) -> int:
    # At the depth of the higher operand, each child of the result is the gate on the operands' children on that side.
    # An operand that lies deeper is its own child. A pair waits on the stack until both those results are known.
    nodes = shop.nodes
    shop.pairs[0, 0] = left
    shop.pairs[0, 1] = right
    height = 1
    result = _known(shop, table, np.int64(left), np.int64(right))
    if result != _UNKNOWN:
        return result
    while height and not _is_full(shop):
        first = np.int64(shop.pairs[height - 1, 0])
        second = np.int64(shop.pairs[height - 1, 1])
        depth = np.int64(min(nodes[first, _DEPTH], nodes[second, _DEPTH]))
        low = high = np.int64(_UNKNOWN)
        for side in range(_LOW, _HIGH + 1):
            first_child = np.int64(nodes[first, side]) if nodes[first, _DEPTH] == depth else first
            second_child = np.int64(nodes[second, side]) if nodes[second, _DEPTH] == depth else second
            low = high
            high = _known(shop, table, first_child, second_child)
            if high == _UNKNOWN:
                shop.pairs[height, 0] = first_child
                shop.pairs[height, 1] = second_child
                height += 1
                break
        else:
            result = low if low == high else _node(shop, depth, low, high)
            _enter(shop, _slot(shop.table, shop.counters[_ROOT], -1 - table, first, second), result)
            height -= 1
    return result


@kernel
def _known(shop: _Workshop, table: int, left: int, right: int) -> int:
    # The gate on two nodes if that needs no more work, else _UNKNOWN.
    if left <= TRUE or right <= TRUE or left == right:
        # One function at most is left, and the gate may ignore it or repeat it.
        if_false = table >> ((left == TRUE) + 2 * (right == TRUE)) & 1
        if_true = table >> ((left != FALSE) + 2 * (right != FALSE)) & 1
        if if_false == if_true:
            return if_true
        if if_true:
            return max(left, right)
    slot = _slot(shop.table, shop.counters[_ROOT], -1 - table, left, right)
    return shop.table[slot, _RESULT] if shop.table[slot, _STAMP] == shop.counters[_ROOT] else _UNKNOWN


@kernel
def _node(shop: _Workshop, depth: int, low: int, high: int) -> np.int64:
    # The one node with these children.
    slot = _slot(shop.table, shop.counters[_ROOT], depth, low, high)
    if shop.table[slot, _STAMP] != shop.counters[_ROOT]:
        node = shop.counters[_N_NODES]
        shop.counters[_N_NODES] += 1
        shop.nodes[node, _DEPTH] = depth
        shop.nodes[node, _LOW] = low
        shop.nodes[node, _HIGH] = high
        _enter(shop, slot, node)
    return np.int64(shop.table[slot, _RESULT])


@subroutine
def _slot(table: np.ndarray, stamp: int, tag: int, left: int, right: int) -> int:
    # Where this key is, or else a free slot, in which it is written. Multiplicative hashing, then linear probing.
    key = (tag * 0x2545F491 + left) * 0x2545F491 + right
    mask = len(table) - 1
    slot = (key * 0x1E3779B97F4A7C15 >> 31) & mask
    while table[slot, _STAMP] == stamp:
        if table[slot, _TAG] == tag and table[slot, _LEFT] == left and table[slot, _RIGHT] == right:
            return slot
        slot = (slot + 1) & mask
    table[slot, _TAG] = tag
    table[slot, _LEFT] = left
    table[slot, _RIGHT] = right
    return slot


@kernel
def _enter(shop: _Workshop, slot: int, result: int) -> None:
    shop.table[slot, _STAMP] = shop.counters[_ROOT]
    shop.table[slot, _RESULT] = result
    shop.counters[_N_ENTRIES] += 1


@kernel
def _add_root(shop: _Workshop, top: int, number: int, out: Forest) -> None:
    # Copies the nodes that the root reaches, sorted by depth, and the variables that have any.
    nodes = shop.nodes
    numbers = shop.numbers
    n_depths = shop.counters[_N_DEPTHS]
    for depth in range(n_depths):
        shop.by_depth[depth, 0] = 0
    for node in range(top + 1):
        numbers[node] = node == top
    for node in range(top, TERMINALS - 1, -1):  # A node is made after its children.
        if numbers[node]:
            numbers[nodes[node, _LOW]] = 1
            numbers[nodes[node, _HIGH]] = 1
            shop.by_depth[nodes[node, _DEPTH], 0] += 1

    n_features = 0
    for depth in range(n_depths):
        shop.by_depth[depth, 1] = n_features
        if shop.by_depth[depth, 0]:
            out.features[out.feature_starts[number] + n_features] = shop.variables[depth]
            n_features += 1
    n_nodes = TERMINALS
    for depth in range(n_depths - 1, -1, -1):
        width = shop.by_depth[depth, 0]
        shop.by_depth[depth, 0] = n_nodes
        n_nodes += width

    start = out.node_starts[number]
    for node in range(TERMINALS):
        numbers[node] = node
        out.depths[start + node] = n_features
    for node in range(TERMINALS, top + 1):
        if numbers[node]:
            depth = nodes[node, _DEPTH]
            numbers[node] = shop.by_depth[depth, 0]
            shop.by_depth[depth, 0] += 1
            place = start + numbers[node]
            out.depths[place] = shop.by_depth[depth, 1]
            out.children[2 * place] = numbers[nodes[node, _LOW]]
            out.children[2 * place + 1] = numbers[nodes[node, _HIGH]]
    out.tops[number] = numbers[top]
    out.feature_starts[number + 1] = out.feature_starts[number] + n_features
    out.node_starts[number + 1] = start + n_nodes
