"""From cells of any shape to simplices that fit together."""

from collections.abc import Sequence

import numpy as np

from dolfinx_fosls.mesh.cells.polygons import Diagonals, clip_ears, edge_keys
from dolfinx_fosls.mesh.cells.shapes import HEXAHEDRON, QUADRILATERAL, Shape
from dolfinx_fosls.mesh.cells.simplices import (
    are_proper,
    bad_cell,
    batches,
    edge_lengths,
    lowest_linked,
    marks,
)
from dolfinx_fosls.mesh.cells.solids import CENTRE, FLAT, cones, mend

type Cells = Sequence[tuple[Shape, np.ndarray]]  # Shapes, each with rows of corners.

_SHORT = 0.5  # Of a cell's median edge.
_SLIVER = 1e-4  # The quality of a cone below which other diagonals are sought.
_ROUNDS = 30  # Of mending, which may pass the trouble on to a neighbour.
_BATCH = 1024


class Splitter:
    """The simplices of one mesh's cells, and a way to split its facets to match.

    Attributes:
        points: The coordinates, followed by the centres of the cells that needed one.
        simplices: For each shape of the cells, the result of `split`.
    """

    def __init__(self, points: np.ndarray, cells: Cells) -> None:
        self.points = points
        self._diagonals = Diagonals(points, _ranks(points, cells), _given_edges(points, cells))
        self._poor: list[tuple[Shape, np.ndarray]] = []
        self.simplices = [self.split(shape, corners) for shape, corners in cells]
        if self._poor:
            self._mend([(shape, rows) for shape, rows in cells if not shape.is_simplex])
            self.points = points
            self.simplices = [self.split(shape, corners) for shape, corners in cells]

    def split(self, shape: Shape, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The simplices, and for each the row of `corners` that it comes from, ascending.

        An element that repeated corners leave without volume gives none.
        """
        if shape.is_simplex:
            return corners, np.arange(len(corners))
        if shape.dim == 3:
            return self._split_solids(shape, corners)
        if shape == QUADRILATERAL:
            triangles = self._diagonals.turned(corners).take([[0, 1, 2], [2, 3, 0]], axis=1)
        else:
            triangles = clip_ears(self.points, corners)
        proper = are_proper(triangles)
        return triangles[proper], np.nonzero(proper)[0]

    def _split_solids(self, shape: Shape, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        simplices, parents = [], []
        for rows in batches(len(corners), _BATCH):
            tetrahedra, own = self._split_batch(shape, corners[rows])
            simplices.append(tetrahedra.astype(np.int32))
            parents.append((rows.start + own).astype(np.int32))
        tetrahedra = np.concatenate(simplices, out=np.empty((sum(map(len, parents)), 4), np.int64))
        own = np.concatenate(parents)
        centred = np.flatnonzero(tetrahedra[:, 0] == CENTRE)
        cells, which = np.unique(own[centred], return_inverse=True)
        tetrahedra[centred, 0] = len(self.points) + which
        self.points = np.concatenate([self.points, self.points[corners[cells]].mean(axis=1)])
        return tetrahedra, own

    def _split_batch(self, shape: Shape, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ordered, is_new = _different(corners)
        counts = is_new.sum(axis=1)
        # Programs repeat the corners of a tetrahedron in ways that leave the faces meaningless.
        four, more = np.flatnonzero(counts == 4), np.flatnonzero(counts > 4)
        plain = ordered[four][is_new[four]].reshape(-1, 4)
        if not len(more):
            return plain, four
        tetrahedra, own, quality = cones(shape, corners[more], self._diagonals)
        if (quality < _SLIVER).any():
            self._poor.append((shape, corners[more[quality < _SLIVER]]))
        if not len(four):
            return tetrahedra, more[own]
        parents = np.concatenate([four, more[own]])
        order = np.argsort(parents, kind="stable")
        return np.concatenate([plain, tetrahedra])[order], parents[order]

    def _mend(self, solids: Cells) -> None:
        """Change diagonals until every cell has a cone."""
        diagonals, todo = self._diagonals, self._poor
        for attempt in range(_ROUNDS):
            changed = marks(len(self.points), *(cells for _, cells in todo))
            for shape, cells in todo:
                for rows in batches(len(cells), 64):
                    mend(shape, cells[rows], diagonals, attempt)
            todo = []
            for shape, corners in solids:
                near = corners[changed[corners].sum(axis=1) >= 4]
                near = near[_different(near)[1].sum(axis=1) > 4]
                if len(near):
                    lost = cones(shape, near, diagonals)[2] < (_SLIVER if attempt < 3 else FLAT)
                    todo += [(shape, near[lost])] if lost.any() else []
            if not todo:
                return
        raise bad_cell(self.points, todo[0][1][0])


def _different(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row sorted, and which of its entries differ from the one before."""
    ordered = np.sort(corners, axis=1)
    return ordered, np.diff(ordered, axis=1, prepend=-1) != 0


def _ranks(points: np.ndarray, cells: Cells) -> np.ndarray:
    """The points' numbers, but with those that lie across a stack of thin cells in a row.

    The two large faces of a thin cell then get parallel diagonals. Crossed ones would pierce each
    other where the faces are warped, as in a curved shell or a boundary layer.
    """
    short = [np.empty((0, 2), np.int64)]
    for shape, corners in cells:
        if shape.dim == 3 and not shape.is_simplex:
            for rows in batches(len(corners), _BATCH):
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
