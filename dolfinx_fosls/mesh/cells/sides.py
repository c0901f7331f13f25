"""Matching the sides of simplices, which shows the boundary and the cells that overlap."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells.simplices import ordered_keys, orientations, places


@dataclass
class Sides:
    """How cells meet. Side `i * len(cells) + c` of the mesh lies opposite corner i of cell c.

    Attributes:
        cells: The cells, each with its corners ascending.
        lone: The sides that belong to one cell.
        paired: The two sides of each inner facet, (2, n).
    """

    cells: np.ndarray
    lone: np.ndarray
    paired: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, cells: np.ndarray) -> "Sides":
        """Match the sides. Refuses cells that are flat or that overlap at a facet."""
        cells = np.sort(cells, axis=1)
        size, positive = cells.shape[1], orientations(points, cells)
        columns = cells.T.astype(np.int32 if len(points) < 2**31 else np.int64, order="C")
        facets = columns[_others(size).T].reshape(size - 1, -1)
        above = np.concatenate([positive ^ bool(corner % 2) for corner in range(size)])
        return cls(cells, *_match(points, facets, above))

    def rows(self, sides: np.ndarray) -> np.ndarray:
        """The corners of each side, ascending, and then the remaining corner of its cell."""
        corner, cell = np.divmod(sides, max(len(self.cells), 1))
        size = self.cells.shape[1]
        return self.cells[cell[:, None], np.column_stack([_others(size), range(size)])[corner]]


def unmatched(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of some `Sides.rows`, in any numbering, that meet no other. Refuses overlaps."""
    rows = np.column_stack([np.sort(rows[:, :-1], axis=1), rows[:, -1]])
    return rows[_match(points, rows[:, :-1].T, orientations(points, rows))[0]]


def _others(size: int) -> np.ndarray:
    return np.array([np.delete(np.arange(size), corner) for corner in range(size)])


def _match(
    points: np.ndarray, facets: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lone and the paired among `facets` (d, n), whose cells lie `above` them or below."""
    keys = ordered_keys(facets, len(points))
    order = np.argsort(keys)
    keys = keys[order]
    same = keys[1:] == keys[:-1]

    def where(sides: np.ndarray) -> str:
        return places(points[facets[:, sides], : len(facets)].mean(axis=0))

    if (crowded := same[1:] & same[:-1]).any():
        at = where(order[:-2][crowded])
        raise MeshError(f"the cells overlap: more than two share a facet, as at {at}")
    paired = np.array([order[:-1][same], order[1:][same]])
    if (folded := above[paired[0]] == above[paired[1]]).any():
        raise MeshError(
            f"the cells overlap: they are folded across {folded.sum()} of their "
            f"{'edges' if len(facets) == 2 else 'faces'}, as at {where(paired[0][folded])}"
        )
    lone = np.ones(len(keys), bool)
    lone[1:] &= ~same
    lone[:-1] &= ~same
    return order[lone], paired
