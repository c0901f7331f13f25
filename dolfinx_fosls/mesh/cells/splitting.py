"""From cells of any shape to simplices that fit together."""

from collections.abc import Sequence

import numpy as np

from dolfinx_fosls.mesh.cells.polygons import Diagonals, clip_ears, edge_keys
from dolfinx_fosls.mesh.cells.shapes import HEXAHEDRON, QUADRILATERAL, Shape
from dolfinx_fosls.mesh.cells.simplices import batches, edge_lengths, lowest_linked, marks
from dolfinx_fosls.mesh.cells.solids import INSIDE, split_solids

type Cells = Sequence[tuple[Shape, np.ndarray]]  # Shapes, each with rows of corners.

_SHORT = 0.5  # Of a cell's median edge.


class Splitter:
    """Splits the cells of one mesh, and its facets in the same way.

    Attributes:
        points: The coordinates, followed by those of the points that splitting has added.
    """

    def __init__(self, points: np.ndarray, cells: Cells) -> None:
        self.points = points
        self._diagonals = Diagonals(points, _ranks(points, cells), _given_edges(points, cells))

    def split(self, shape: Shape, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The simplices, and for each the row of `corners` that it comes from, ascending.

        An element that repeated corners leave without volume gives none.
        """
        if shape.is_simplex:
            return corners, np.arange(len(corners))
        if shape.dim == 3:
            return self._split_solids(shape, corners)
        if shape == QUADRILATERAL:
            triangles = self._diagonals.halves(corners)
        else:
            triangles = clip_ears(self.points, corners)
        a, b, c = triangles.transpose(2, 0, 1)
        proper = (a != b) & (b != c) & (c != a)
        return triangles[proper], np.nonzero(proper)[0]

    def _split_solids(self, shape: Shape, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ordered = np.sort(corners, axis=1)
        is_new = np.diff(ordered, axis=1, prepend=-1) != 0
        different = is_new.sum(axis=1)
        # Programs repeat the corners of a tetrahedron in ways that leave the faces meaningless.
        four, more = np.flatnonzero(different == 4), np.flatnonzero(different > 4)
        simplices, parents = [ordered[four][is_new[four]].reshape(-1, 4)], [four]
        points, count = [self.points], len(self.points)
        for rows in batches(len(more), 2048) if len(more) else ():
            cones, cells, centres = split_solids(shape, corners[more[rows]], self._diagonals)
            inside = cones[:, 0] == INSIDE
            cones[inside, 0] = count + np.unique(cells[inside], return_inverse=True)[1]
            count += len(centres)
            simplices.append(cones)
            parents.append(more[rows][cells])
            points.append(centres)
        self.points = np.concatenate(points)
        order = np.argsort(np.concatenate(parents), kind="stable") if len(four) else slice(None)
        return np.concatenate(simplices)[order], np.concatenate(parents)[order]


def _ranks(points: np.ndarray, cells: Cells) -> np.ndarray:
    """The points' numbers, but with those that lie across a stack of thin cells in a row.

    The two large faces of a thin cell then get parallel diagonals. Crossed ones would pierce each
    other where the faces are warped, as in a curved shell or a boundary layer.
    """
    short = [np.empty((0, 2), np.int64)]
    for shape, corners in cells:
        if shape.dim == 3 and not shape.is_simplex:
            for rows in batches(len(corners), 2048):
                lengths = edge_lengths(points, corners[rows], shape.edges)
                median = np.sort(lengths, axis=1)[:, len(shape.edges) // 2 - 1, None]
                cell, edge = np.nonzero(lengths < _SHORT * median)
                short.append(corners[rows][cell[:, None], np.array(shape.edges)[edge]])
    first, second = np.concatenate(short).T
    numbers = np.arange(len(points))
    return lowest_linked(first, second, len(points)) << 32 | numbers if len(first) else numbers


def _given_edges(points: np.ndarray, cells: Cells) -> np.ndarray:
    """The edges of triangular faces that may lie on a quadrilateral one, as its diagonal."""
    if points.shape[1] == 2:
        return np.empty(0, np.int64)
    on_quadrilateral = marks(len(points), *(rows for shape, rows in cells if not shape.is_simplex))
    keys = [np.empty(0, np.int64)]
    for shape, corners in cells if len(cells) > 1 else ():
        for first, second in (corners[:, edge].T for edge in shape.edges if shape != HEXAHEDRON):
            near = on_quadrilateral[first] & on_quadrilateral[second]
            keys.append(edge_keys(first[near], second[near]))
    return np.sort(np.concatenate(keys))
