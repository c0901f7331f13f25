"""Splitting pyramids, prisms and hexahedra into tetrahedra.

Once its faces are triangles, a cell is the cone from one point to the triangles that do not hold
that point. The corner of the lowest rank serves for every convex cell, since the diagonals of its
faces start there. A distorted cell may need another corner, its centre, or other diagonals.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from dolfinx_fosls.mesh.cells.polygons import Diagonals
from dolfinx_fosls.mesh.cells.shapes import Shape
from dolfinx_fosls.mesh.cells.simplices import bad_cell

# The quality of a cone is the share of its smallest tetrahedron in its volume.
_POOR = 0.01  # Below this, other apexes are tried.
FLAT = 1e-9  # Below this, the cone is no splitting.
CENTRE = -1  # As an apex, the mean of the corners.


def cones(
    shape: Shape, cells: np.ndarray, diagonals: Diagonals
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tetrahedra with their apex first, the cell of each, and each cell's quality."""
    points = diagonals.points
    skin = _Skin.of(points, _faces(shape, cells, 3), diagonals.turned(_faces(shape, cells, 4)))
    apex = cells[np.arange(len(cells)), diagonals.ranks.take(cells).argmin(axis=1)]
    bases, parents, quality = skin.cones(apex, points.take(apex, axis=0))
    if len(poor := np.flatnonzero(quality < _POOR)):
        apex[poor], quality[poor] = skin.take(poor).best_cones(cells[poor])
        bases, parents, _ = skin.cones(apex, points[apex])
    return np.vstack([apex.take(parents), bases]).T, parents, quality


def mend(shape: Shape, cells: np.ndarray, diagonals: Diagonals, seed: int) -> None:
    """Fix diagonals with which `cells` split well."""
    faces = diagonals.turned(_faces(shape, cells, 4))
    flips = np.array(list(product([False, True], repeat=faces.shape[1])))
    tried = np.where(flips[:, :, None], np.roll(faces, -1, axis=2)[:, None], faces[:, None])
    copies = cells.repeat(len(flips), axis=0)
    skin = _Skin.of(diagonals.points, _faces(shape, copies, 3), tried.reshape(len(copies), -1, 4))
    quality = skin.best_cones(copies)[1].reshape(len(cells), -1)
    if (hopeless := quality.max(axis=1) < FLAT).any():
        raise bad_cell(diagonals.points, cells[hopeless.argmax()])
    # Each flip troubles a neighbour, most of all a mended one. Chance ends quarrels between them.
    trouble = 0.5 + 3 * diagonals.is_fixed(faces[:, :, 0], faces[:, :, 2])
    trouble *= np.random.default_rng(seed).uniform(0.2, 1, trouble.shape)
    merit = np.where(quality < FLAT, -np.inf, np.log(quality.clip(FLAT)) - trouble @ flips.T)
    flipped = flips[merit.argmax(axis=1)]
    diagonals.fix(faces[~flipped], faces[flipped])


def _faces(shape: Shape, cells: np.ndarray, corners: int) -> np.ndarray:
    sides = [side for side in shape.sides if len(side) == corners]
    return cells.take(np.array(sides, int).reshape(-1, corners), axis=1)


@dataclass
class _Skin:
    """The triangles around cells.

    Attributes:
        points: The coordinates.
        corners: Shape (4, cells, triangles): three corners, and the fourth of the triangle's face.
    """

    points: np.ndarray
    corners: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, triangles: np.ndarray, turned: np.ndarray) -> "_Skin":
        three, four = triangles.transpose(2, 0, 1), turned.transpose(2, 0, 1)
        return cls(points, np.concatenate([three[[0, 1, 2, 0]], four, four[[2, 3, 0, 1]]], axis=2))

    def take(self, rows: np.ndarray) -> "_Skin":
        return _Skin(self.points, self.corners[:, rows])

    def facing(self, apex: np.ndarray) -> np.ndarray:
        """The flat indices of the proper triangles that do not hold their cell's apex."""
        (a, b, c, _), apex = self.corners, apex[:, None]
        return np.flatnonzero(
            (a != b) & (b != c) & (c != a) & (a != apex) & (b != apex) & (c != apex)
        )

    def cones(self, apex: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """The bases (3, n) of each cell's cone, their cells, and the quality of each cone."""
        facing = self.facing(apex)
        corners, cells = (
            self.corners.reshape(4, -1).take(facing, 1),
            facing // self.corners.shape[2],
        )
        a, b, c = self.points.take(corners[:3], axis=0)
        (u, v, w), (x, y, z), (p, q, r) = (b - a).T, (c - a).T, (a - positions.take(cells, 0)).T
        volumes = p * (v * z - w * y) + q * (w * x - u * z) + r * (u * y - v * x)
        # An apex that is off its face's diagonal would cut that face the other way.
        volumes[corners[3] == apex.take(cells)] = 0
        total = np.bincount(cells, volumes, len(apex))
        least = (total != 0).astype(float)
        np.minimum.at(least, cells, volumes / np.where(total == 0, np.inf, total).take(cells))
        return corners[:3], cells, least

    def best_cones(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's best apex, and the quality of its cone."""
        qualities = np.array([self.cones(corner, self.points[corner])[2] for corner in cells.T])
        apex, quality = cells[np.arange(len(cells)), qualities.argmax(axis=0)], qualities.max(0)
        centred = self.cones(np.full(len(cells), CENTRE), self.points[cells].mean(axis=1))[2]
        better = (quality < _POOR) & (centred > 2 * quality)
        return np.where(better, CENTRE, apex), np.where(better, centred, quality)
