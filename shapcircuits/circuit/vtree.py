"""A vtree as a list of entries, children first, as in the files of the SDD package.

A node's position is its place from left to right. So the leaves have the even positions, and each inner node lies
between the last leaf of its left side and the first of its right.
"""

from collections.abc import Iterator, Sequence

# A leaf is (position, bit counted from 1). An inner node is (position, left child's position, right child's position).
VtreeEntry = tuple[int, ...]


def is_leaf(entry: VtreeEntry) -> bool:
    return len(entry) == 2


def right_linear(bits: Sequence[int], leaves_before: int = 0) -> list[VtreeEntry]:
    """A vtree over these bits in which every left child is a leaf. As a subtree, it has other leaves to its left."""
    first = 2 * leaves_before
    last = first + 2 * (len(bits) - 1)
    entries: list[VtreeEntry] = [(first + 2 * rank, bit + 1) for rank, bit in enumerate(bits)]
    for position in range(last - 1, first, -2):
        right = min(position + 2, last)
        entries.append((position, position - 1, right))
    return entries


def vtree_lines(vtree: Sequence[VtreeEntry]) -> Iterator[str]:
    """The lines of a .vtree file."""
    yield f"vtree {len(vtree)}"
    for entry in vtree:
        kind = "L" if is_leaf(entry) else "I"
        yield " ".join([kind, *map(str, entry)])
