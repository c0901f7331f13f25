"""Splitting pyramids, prisms and hexahedra into tetrahedra.

Once its faces are triangles, a cell is the cone from one point to the triangles that do not hold
that point. The corner of the lowest rank serves for every convex cell, since the diagonals of its
faces start there. A distorted cell may need another corner, or a new point inside.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells.polygons import Diagonals
from dolfinx_fosls.mesh.cells.shapes import Shape
from dolfinx_fosls.mesh.cells.simplices import degenerate

# Shares of a cell's volume that its smallest tetrahedron has:
_POOR = 0.01  # below this, other cones are tried,
_FLAT = 1e-9  # and below this it counts as none.
INSIDE = -1  # Stands for the new point of a cell.


def split_solids(
    shape: Shape, cells: np.ndarray, diagonals: Diagonals
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tetrahedra, the cell of each, and the new points in the order of their cells.

    A new point is the first corner of its tetrahedra, as `INSIDE`.
    """
    points, row = diagonals.points, np.arange(len(cells))
    skin = _Skin.of(shape, cells, diagonals)
    apex = cells[row, diagonals.ranks.take(cells).argmin(axis=1)]
    quality = skin.quality(apex, points.take(apex, axis=0))
    centres = np.empty((0, 3))
    if len(poor := np.flatnonzero(quality < _POOR)):
        apex[poor], centres = _better_cones(skin.take(poor), cells[poor])
    parents, faces = np.nonzero(skin.facing(apex))
    return np.column_stack([apex[parents], skin.triangles[parents, faces]]), parents, centres


@dataclass
class _Skin:
    """The triangles (cells, n, 3) around cells, and the fourth corner of each one's face."""

    points: np.ndarray
    triangles: np.ndarray
    fourth: np.ndarray

    @classmethod
    def of(cls, shape: Shape, cells: np.ndarray, diagonals: Diagonals) -> "_Skin":
        three, four = (
            cells[:, np.array([side for side in shape.sides if len(side) == n], int).reshape(-1, n)]
            for n in (3, 4)
        )
        halves = diagonals.halves(four.reshape(-1, 4))
        return cls(
            diagonals.points,
            np.concatenate([three, halves.reshape(len(cells), -1, 3)], axis=1),
            np.concatenate([three[:, :, 0], halves[:, ::-1, 1].reshape(len(cells), -1)], axis=1),
        )

    def take(self, rows: np.ndarray) -> "_Skin":
        return _Skin(self.points, self.triangles[rows], self.fourth[rows])

    def facing(self, apex: np.ndarray) -> np.ndarray:
        """Which triangles have three different corners, none of which is the cell's apex."""
        (a, b, c), apex = self.triangles.transpose(2, 0, 1), apex[:, None]
        return (a != b) & (b != c) & (c != a) & (a != apex) & (b != apex) & (c != apex)

    def planes(self, origins: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some triangles' normals, and six times their cones' volumes from each cell's origin."""
        a, b, c = self.points.take(self.triangles[which].T, axis=0)
        normals = np.cross(b - a, c - a)
        return normals, np.einsum("td,td->t", normals, a - origins.repeat(which.sum(axis=1), 0))

    def quality(self, apex: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The least share of a tetrahedron in each cone; not positive if it is no splitting."""
        facing = self.facing(apex)
        volumes = np.zeros(facing.shape)
        volumes[facing] = self.planes(positions, facing)[1]
        total = volumes.sum(axis=1, keepdims=True)
        shares = np.divide(volumes, total, out=np.zeros_like(volumes), where=total != 0)
        shares[self.fourth == apex[:, None]] = 0  # It would lie in a face, and cut that otherwise.
        return shares.min(axis=1, where=facing, initial=1) * facing.any(axis=1)


def _better_cones(skin: _Skin, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best apex of each cell, and the positions of those that are `INSIDE`."""
    points, inside = skin.points, np.full(len(cells), INSIDE)
    qualities = np.array([skin.quality(corner, points[corner]) for corner in cells.T])
    apex, quality = cells[np.arange(len(cells)), qualities.argmax(axis=0)], qualities.max(axis=0)
    centres = points[cells].mean(axis=1)
    centred = skin.quality(inside, centres)
    if (hard := np.maximum(quality, centred) < _POOR / 10).any():
        some = skin.take(np.flatnonzero(hard))
        centres[hard] = _deepest_points(some, points[cells[hard]])
        centred[hard] = some.quality(inside[hard], centres[hard])
    if (lost := np.maximum(quality, centred) < _FLAT).any():
        raise _unsplittable(points[cells[lost.argmax()]])
    apex[(quality < _FLAT) | ((quality < _POOR) & (centred > 2 * quality))] = INSIDE
    return apex, centres[apex == INSIDE]


def _deepest_points(skin: _Skin, corners: np.ndarray) -> np.ndarray:
    """The points whose cones have the best quality, from one linear program for all cells."""
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    count, centres = len(corners), corners.mean(axis=1)
    facing = skin.facing(np.full(count, INSIDE))
    cell = np.nonzero(facing)[0]
    normals, volumes = skin.planes(centres, facing)
    total = np.bincount(cell, volumes, count)[cell]
    scale = np.divide(1, total, out=np.zeros_like(total), where=total != 0)
    # Along each cell's own axes, so that thin cells are scaled well.
    _, extents, axes = np.linalg.svd(corners - centres[:, None], full_matrices=False)
    axes *= extents[:, :, None]
    slopes = np.einsum("tad,td->ta", axes[cell], normals) * scale[:, None]
    entries = np.column_stack([slopes, np.ones(len(cell))]).ravel()
    columns = (4 * cell[:, None] + np.arange(4)).ravel()
    starts = 4 * np.arange(len(cell) + 1)
    matrix = sparse.csr_array((entries, columns, starts), shape=(len(cell), 4 * count))
    bounds = np.tile([(-1, 1), (-1, 1), (-1, 1), (-np.inf, 1)], (count, 1))
    best = linprog(np.tile([0, 0, 0, -1], count), matrix, volumes * scale, bounds=bounds)
    if best.x is None:
        return centres
    return centres + np.einsum("ca,cad->cd", best.x.reshape(count, 4)[:, :3], axes)


def _unsplittable(corners: np.ndarray) -> MeshError:
    extents = np.linalg.svdvals(corners - corners[0])
    if extents[2] <= 1e-12 * extents[0]:
        return degenerate(corners)
    hint = ""
    if len(np.unique(corners.round(12), axis=0)) < len(corners):
        hint = "; if nodes coincide in it, join them with merge=True (--merge)"
    return MeshError(
        f"the cell {corners.tolist()} is folded, or too twisted to split into tetrahedra{hint}"
    )
