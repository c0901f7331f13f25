"""Matching the sides of simplices, which shows the boundary and the cells that overlap.

A side is a row of nodes: its corners ascending, and then the remaining corner of its cell.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells.simplices import (
    batches,
    ordered_keys,
    orientations,
    places,
    positions_of,
)


def lone_sides(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The sides that belong to one cell. Refuses cells that are flat or overlap at a side."""
    size = cells.shape[1]
    orders = np.array([[*np.delete(range(size), corner), corner] for corner in range(size)])
    keys = np.empty(cells.shape, np.uint64)
    # Keys that would overflow are renumbered, which must be done for all at once.
    for rows in batches(len(cells)) if len(points) ** (size - 1) < 2**63 else [slice(None)]:
        columns = cells[rows].T.astype(np.int64, order="C")
        for i, j in combinations(range(size), 2):  # Quicker than sorting short rows.
            a, b = columns[i], columns[j]
            columns[i], columns[j] = np.minimum(a, b), np.maximum(a, b)
        above = orientations(points, columns.T) ^ (np.arange(size) % 2 == 1)[:, None]
        keys[rows] = _keys(columns[orders.T[:-1]], above, len(points)).T

    def sides(numbers: np.ndarray) -> np.ndarray:
        ascending = np.sort(cells.take(numbers // size, axis=0), axis=1).astype(np.int64)
        return np.take_along_axis(ascending, orders[numbers % size], axis=1)

    return _lone(points, keys.ravel(), sides)


def unmatched(points: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Those of some sides, in any numbering, that meet no other. Refuses overlaps."""
    sides = np.column_stack([np.sort(sides[:, :-1], axis=1), sides[:, -1]])
    keys = _keys(sides[:, :-1].T, orientations(points, sides), len(points))
    return _lone(points, keys, lambda numbers: sides[numbers])


def _keys(corners: np.ndarray, above: np.ndarray, count: int) -> np.ndarray:
    """A number for each facet, with a last bit that tells on which side its cell lies."""
    return ordered_keys(corners, count).view(np.uint64) << 1 | above


def _lone(
    points: np.ndarray, keys: np.ndarray, sides: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    ordered = np.sort(keys)
    twice = ordered[1:] == ordered[:-1]
    ordered >>= 1
    same = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    keys >>= 1
    if not twice.any():
        return sides(positions_of(ordered[~(same[1:] | same[:-1])[: len(keys)]], keys))
    crowded = twice & (same[:-2] | same[2:])
    wrong = ordered[1:][crowded if crowded.any() else twice]
    facets = np.unique(sides(positions_of(wrong, keys))[:, :-1], axis=0)
    dim = facets.shape[1]
    what = f"they are folded across {len(facets)} of their {'edges' if dim == 2 else 'faces'}"
    raise MeshError(
        f"the cells overlap: {'more than two share a facet' if crowded.any() else what}, "
        f"as at {places(points[facets, :dim].mean(axis=1))}"
    )
